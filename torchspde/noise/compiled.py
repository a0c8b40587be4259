"""The normals of `reference` for CPU kernels, with a sample in each vector lane."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspde.noise.reference import MULTIPLIERS, ROUNDS, WORD, round_keys
from torchspde.simd import elementary
from torchspde.simd.compiler import KINDS, kernel, pack, unpack
from torchspde.simd.control import loop, subroutine, when
from torchspde.simd.memory import Array, ComplexArray, Index, integer
from torchspde.simd.values import (
    I32,
    I64,
    Complex,
    Value,
    bits_of,
    constant,
    halves,
    intrinsic,
    join,
    lanes_of,
    repeat,
    where,
)


@functools.lru_cache(maxsize=256)
def key_table(key: tuple[int, int]) -> Tensor:
    """The round keys, each repeated to fill a vector."""
    return torch.tensor(round_keys(key), device="cpu").flatten().repeat_interleave(lanes_of(I64))


def _philox(keys: Array, sample: Value, mode: Value, draw: Value) -> list[Value]:
    """Words live in 64-bit lanes, whose upper halves may hold anything: multiplies ignore them."""
    a, b, c, d = sample, (sample >> 32) | (mode << 8), draw, integer(0)
    for r in range(ROUNDS):
        first, second = (a & WORD) * MULTIPLIERS[0], (c & WORD) * MULTIPLIERS[1]
        key0, key1 = (repeat(keys[2 * r + i], sample.lanes) for i in (0, 1))
        a, b = (second >> 32) ^ (b ^ key0), second
        c, d = (first >> 32) ^ (d ^ key1), first
    return [word.to(I32) for word in (a, b, c, d)]


def _box_muller(first: Value, second: Value, kind: Any) -> Complex:
    """A complex normal with E|z|² = 1."""
    high = first >> 1
    f, e = elementary.split_binary(high.to(kind) * 2.0**-31 + 2.0**-32)
    # Just below 1, rounding the uniform would lose its distance from 1, which sets the radius.
    f = where(e == 0, (high | -(2**31)).to(kind) * 2.0**-31 + 2.0**-32, f)
    radius = intrinsic("sqrt", elementary.log_of_parts(f, e) * -1)
    # The angle, less the nearest multiple of π; an odd multiple turns the result round.
    sine, cosine = elementary.sincos_near_zero((second << 1).to(kind) * (math.pi * 2.0**-32), True)
    turned = (second + 2**30).to(I32 if bits_of(kind) == 32 else I64) << (bits_of(kind) - 32)
    radius = elementary.flip_sign(radius, turned)
    return Complex(radius * cosine, radius * sine)


@subroutine
def _draw(
    keys: Array,
    first: Value,
    last: Value,
    width: Value,
    first_mode: Value,
    modes: Value,
    draw: Value,
    early: ComplexArray,
    late: ComplexArray,
) -> None:
    """The two complex normals of one draw, for modes first_mode … modes − 1."""
    kind, lanes = early.parts.kind, early.parts.lanes

    def words(rows: ComplexArray, index: Value) -> list[Array]:
        return [((rows + index).parts + part).view(lanes, I32) for part in (0, 1)]

    # Two short loops overlap better in the processor than one long one.
    for w in loop(width):
        sample = constant(range(lanes), I64) + (first + w * lanes)
        sample = where(sample > last, last, sample)
        for mode in loop(first_mode, modes):
            slots = words(early, mode * width + w) + words(late, mode * width + w)
            for slot, word in zip(slots, _philox(keys, sample, mode, draw), strict=True):
                slot[0] = word
    for index in loop(first_mode * width, modes * width):
        radial, angular = (
            join(a[0], b[0]) for a, b in zip(words(early, index), words(late, index), strict=True)
        )
        z = _box_muller(radial, angular, kind)
        early[index], late[index] = map(Complex, halves(z.re), halves(z.im))


@dataclass
class TileNoise:
    """Inside a kernel: the noise of `width` vectors of samples, from `first` on.

    Lanes beyond the sample `last` repeat it, so they can fail only if a real sample does.
    `spare` is room for two rows, where mode 0 keeps the draw that serves four steps.
    """

    keys: Array
    first: Value
    last: Value
    width: Value
    spare: ComplexArray

    def fill(self, step: Value, modes: Index, early: ComplexArray, late: ComplexArray) -> None:
        """Write the normals, `[modes, width]`, of the even step `step` and the next one.

        Steps must come in order, from a multiple of four.
        """
        tile = (self.keys, self.first, self.last, self.width)
        _draw(*tile, 1, modes, step >> 1, early, late)
        with when(step & 2 == 0):
            _draw(*tile, 0, 1, step >> 2, self.spare, self.spare + self.width)
        for w in loop(self.width):
            both = self.spare[((step >> 1) & 1) * self.width + w] * math.sqrt(2)
            zero = both.re.like(0)
            early[w], late[w] = Complex(both.re, zero), Complex(both.im, zero)


@dataclass
class _Request:
    keys: Any
    first_sample: Any
    samples: Any
    first_step: Any
    stop_step: Any
    modes: Any
    width: Any


def _fill_normals(kind: Any, request: Value, scratch: Value, result: Value) -> None:
    job = unpack(_Request, request)
    lanes, rows = lanes_of(kind), job.modes * job.width
    normals = ComplexArray(Array.of_vectors(scratch, kind))
    out, tile = ComplexArray(Array(result, kind)), job.width * lanes
    keys, last = Array.of_vectors(job.keys, I64), job.first_sample + job.samples - 1
    for index in loop((job.samples + tile - 1) // tile):
        start = index * tile
        noise = TileNoise(keys, job.first_sample + start, last, job.width, normals + 2 * rows)
        for step in loop(job.first_step & ~3, job.stop_step):
            with when(step & 1 == 0):
                noise.fill(step, job.modes, normals, normals + rows)
            with when(step >= job.first_step):
                for sample in loop(where(job.samples - start < tile, job.samples - start, tile)):
                    source = (normals + (step & 1) * rows + sample // lanes).parts.view()
                    source = source + (sample & (lanes - 1))
                    row = (step - job.first_step) * job.samples + start + sample
                    target = out + row * (job.modes + 1)
                    for mode in loop(job.modes):
                        at = mode * tile * 2
                        target[mode] = Complex(source[at], source[at + lanes])
                    target[job.modes] = Complex(constant(0, kind), constant(0, kind))


def normals(
    key: tuple[int, int], samples: range, steps: range, points: int, dtype: torch.dtype
) -> Tensor:
    """What `reference.normals` gives on the CPU, to rounding, and many times faster."""
    modes, lanes = points // 2, lanes_of(KINDS[dtype])
    width = max(1, min(8, 64 // modes, len(samples) // lanes))
    result = torch.empty(
        len(steps), len(samples), modes + 1, dtype=dtype.to_complex(), device="cpu"
    )
    scratch = torch.empty(4 * (modes + 1) * width * lanes, dtype=dtype, device="cpu")
    job = _Request(
        key_table(key), samples.start, len(samples), steps.start, steps.stop, modes, width
    )
    kernel(_fill_normals, dtype)(pack(job), scratch, result)
    return result
