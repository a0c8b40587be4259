"""Where the kernel of coupled paths finds their modes and grid points, and how it transforms them.

See kernels/transforms.cuh. The axis that is packed counts as the last.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchspde.engines.step.description import Basis
from torchspde.model.domain import Domain, Points, sizes
from torchspde.noise.addresses import addresses

#: A larger prime takes a dense pass.
LARGEST_BUTTERFLY = 16
_CPU = torch.device("cpu")


def is_circle(domain: Domain) -> bool:
    """Whether a mode's number is also its entry and its place, so that no table is needed."""
    return domain.ndim == 1 and domain.is_complex


@functools.cache
def radices(length: int, limit: int) -> tuple[int, ...]:
    """The fewest and most equal passes, largest first. Only a prime may exceed the limit."""
    if length == 1:
        return ()
    divisors = [n for n in range(2, min(length, limit) + 1) if length % n == 0]
    if not divisors:
        divisors = [next((n for n in range(2, math.isqrt(length) + 1) if length % n == 0), length)]
    choices = (sorted((n, *radices(length // n, limit)), reverse=True) for n in divisors)
    return tuple(min(choices, key=lambda choice: (len(choice), choice)))


def _last_passes(length: int, limit: int, last_limit: int) -> list[int]:
    """Those of the last axis. Its last pass holds the program, and may have the radix 1."""
    lasts = (n for n in range(1, last_limit + 1) if length % n == 0)
    choices = ([*radices(length // last, limit), last] for last in lasts)
    return min(choices, key=lambda choice: (len(choice), max(choice), choice[-1]))


class Packed(NamedTuple):
    """A padded grid as a complex array.

    Attributes:
        axes: those of the domain, in the array's order.
        halved: whether the last holds two values in a position. It cannot if it is odd.
    """

    axes: tuple[int, ...]
    points: tuple[int, ...]
    halved: bool

    @classmethod
    def of(cls, domain: Domain, padded: Points) -> "Packed":
        """The array for a grid."""
        counts = sizes(padded)
        last = max(range(domain.ndim), key=lambda n: (domain.axes[n].half, counts[n] % 2 == 0, n))
        axes = (*(n for n in range(domain.ndim) if n != last), last)
        return cls(axes, tuple(counts[n] for n in axes), counts[last] % 2 == 0)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array."""
        return (*self.points[:-1], self.points[-1] // (1 + self.halved))

    @property
    def dense(self) -> bool:
        """Whether its transform has a dense pass."""
        found = (radices(length, LARGEST_BUTTERFLY) for length in self.shape)
        return any(radix > LARGEST_BUTTERFLY for passes in found for radix in passes)


class Modes:
    """The modes that threads own, with those that coarser grids have too in front.

    Of a stored pair of conjugates, only the one that draws its normals is listed.

    Attributes:
        numbers: `[axes, modes]`, signed along a periodic axis.
        counts: for each grid, how far down the list its modes reach.
    """

    def __init__(self, domain: Domain, grids: tuple[Points, ...]) -> None:
        self.domain, entries = domain, domain.entries(grids[0])
        vectors = [axis.numbers(count, _CPU).numpy() for axis, _, count in domain.each(entries)]
        numbers = np.stack(np.meshgrid(*vectors, indexing="ij")).reshape(domain.ndim, -1)
        self._periodic = np.array([axis.periodic for axis in domain.axes])
        sign = np.zeros(numbers.shape[1], dtype=np.int64)
        for along in numbers[self._periodic]:
            sign = np.where(along != 0, np.sign(along), sign)
        self.numbers = numbers
        listed = np.flatnonzero((sign >= 0) & self.held_by(grids[0]))
        lacking = np.sum([~self.held_by(grid)[listed] for grid in grids], axis=0)
        self._entries = listed[np.argsort(lacking, kind="stable")]
        self.numbers, self._finest = numbers[:, self._entries], grids[0]
        self.counts = [int(np.flatnonzero(self.held_by(grid))[-1]) + 1 for grid in grids]

    def held_by(self, points: Points) -> np.ndarray:
        """Which of them a grid has."""
        needed = abs(self.numbers) * (1 + self._periodic[:, None])
        return np.asarray((needed < np.array(sizes(points))[:, None]).all(0))

    def entries(self, points: Points) -> np.ndarray:
        """Each one's place among a grid's coefficients, or −1."""
        return np.where(self.held_by(points), self._flat(self.numbers, points), -1)

    def mirrors(self, points: Points) -> np.ndarray:
        """The same for its conjugate, where that is another stored entry."""
        opposite = np.where(self._periodic[:, None], -self.numbers, self.numbers)
        half = [axis.half for axis in self.domain.axes]
        stored = (opposite != self.numbers).any(0) & (self.numbers[half] == 0).all(0)
        return np.where(stored & self.held_by(points), self._flat(opposite, points), -1)

    def _flat(self, numbers: np.ndarray, points: Points) -> np.ndarray:
        return np.asarray(np.ravel_multi_index((*numbers,), self.domain.entries(points), "wrap"))

    def addresses(self) -> np.ndarray:
        """The words of `Address` in kernels/philox.cuh, `[2, modes]`."""
        last, others, real, _ = (
            part.numpy().ravel()[self._entries]
            for part in addresses(self.domain, self._finest, _CPU)
        )
        return np.stack([last | real << 24, others])

    def places(self, points: Points, packed: Packed, basis: Basis) -> np.ndarray:
        """Each one's place in an array, or −1. Real coefficients lie two to a position."""
        held, index = self.held_by(points), []
        for axis, count in zip(packed.axes, packed.points, strict=True):
            n, sine = self.numbers[axis], basis[axis] == "sine"
            held &= (n > 0) | (not sine)
            index.append((count - n if sine else n) % count)
        if self.domain.is_complex:
            return np.where(held, np.ravel_multi_index((*index,), packed.shape, "wrap"), -1)
        half = packed.shape[-1]
        second = index[-1] >= half
        index[-1] = np.where(second, 2 * half - index[-1], index[-1])
        return np.where(
            held, 2 * np.ravel_multi_index((*index,), packed.shape, "wrap") + second, -1
        )


class Tables:
    """The integers and the complex numbers that a kernel looks up, and its grids' constants."""

    def __init__(self, modes: Modes, bases: Sequence[Basis]) -> None:
        self.modes, self.bases, self.domain = modes, bases, modes.domain
        self._integers: list[np.ndarray] = []
        self._twiddles: list[np.ndarray] = []
        if not is_circle(self.domain):
            self._add(modes.addresses())

    def _add(self, values: np.ndarray) -> int:
        """Append to one of the tables, and return where."""
        table = self._twiddles if np.iscomplexobj(values) else self._integers
        table.append(values.ravel())
        return sum(map(len, table[:-1]))

    @property
    def layout(self) -> np.ndarray:
        """The integers. The table is never empty."""
        return np.concatenate([*self._integers, [0]]).astype(np.uint32).view(np.int32)

    @property
    def twiddles(self) -> np.ndarray:
        """The complex numbers."""
        return np.concatenate([*self._twiddles, [0j]])

    def add_grid(
        self, points: Points, padded: Points, count: int, limits: tuple[int, int], profiles: bool
    ) -> tuple[dict[str, int], list[str]]:
        """Add a grid's tables. Returns its constants, and the C++ types of its synthesis.

        Args:
            count: how far down the list its modes reach.
            limits: the largest radix, in general and in the last pass.
            profiles: whether a program needs to know which point it is at.
        """
        domain, modes, packed = self.domain, self.modes, Packed.of(self.domain, padded)
        entries, mirrors = modes.entries(points)[:count], modes.mirrors(points)[:count]
        size, positions = math.prod(domain.entries(points)), math.prod(packed.shape)
        unused = _others(size, np.concatenate([entries, mirrors]))
        places = [modes.places(points, packed, basis)[:count] for basis in self.bases]
        gaps = [_others(positions * (1 if domain.is_complex else 2), own) for own in places]
        most = max(map(len, gaps), default=0)
        listed = {
            "ENTRY": [entries],
            "MIRRORS": [mirrors],
            "UNUSED": [unused],
            "PLACES": places,
            "GAPS": [np.pad(own, (0, most - len(own)), constant_values=-1) for own in gaps],
        }
        passes = [list(radices(n, limits[0])) for n in packed.shape[:-1]]
        passes.append(_last_passes(packed.shape[-1], *limits))
        constants = {
            "MODES": count,
            "NESTED": int((entries >= 0).all()),
            "ENTRIES": size,
            "POINTS": math.prod(packed.points),
            "POSITIONS": positions,
            "LAST_RADIX": passes[-1][-1],
            "UNUSED_COUNT": len(unused),
            "GAP_COUNT": most,
            "ORDER": self._add(self._order(packed, passes)) if profiles else 0,
        }
        for name, rows in listed.items():
            constants[name] = 0 if is_circle(domain) else self._add(np.array(rows, dtype=np.int64))
        return constants, self._synthesis(packed, passes) if self.bases else []

    def _walls(self, packed: Packed) -> list[bool]:
        return [not self.domain.axes[axis].periodic for axis in packed.axes]

    def _order(self, packed: Packed, passes: Sequence[Sequence[int]]) -> np.ndarray:
        """The grid's points, in the order in which the last pass meets them."""
        natural = [packed.points[packed.axes.index(n)] for n in range(len(packed.axes))]
        points = np.arange(math.prod(natural)).reshape(natural).transpose(packed.axes)
        for axis, (count, walls) in enumerate(zip(packed.points, self._walls(packed), strict=True)):
            along = np.arange(count)
            along = np.concatenate([along[::2], along[1::2][::-1]]) if walls else along
            length = packed.shape[axis]
            reversed_digits = np.arange(length).reshape(passes[axis][::-1]).T.ravel()
            points = points.take(along.reshape(length, -1)[reversed_digits].ravel(), axis)
        return points.reshape(-1, passes[-1][-1], 1 + packed.halved).swapaxes(0, 1)

    def _phases(self, points: int) -> int:
        return self._add(np.exp(0.5j * np.pi * np.arange(points // 2 + 1) / points) * 0.5**0.5)

    def _synthesis(self, packed: Packed, passes: Sequence[Sequence[int]]) -> list[str]:
        shape, walls = packed.shape, self._walls(packed)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        steps = [
            f"Cosines<{shape[axis]}, {strides[axis]}, {self._phases(shape[axis])}>"
            for axis in range(len(shape) - packed.halved)
            if walls[axis] and shape[axis] > 2
        ]
        if packed.halved:
            outer, inner, half = (1, 1, *shape)[-3:]
            factors = self._add(1j * np.exp(1j * np.pi * np.arange(half // 2 + 1) / half))
            phases = self._phases(2 * half) if walls[-1] else 0
            steps.append(f"Packing<{outer}, {inner}, {half}, {factors}, {phases}>")
        for span, stride, own in zip(shape, strides, [*passes[:-1], passes[-1][:-1]], strict=True):
            for radix in own:
                span //= radix
                turns = np.outer(np.arange(1, radix), np.arange(span)) / (radix * span)
                at, kind = self._add(np.exp(2j * np.pi * turns)), "Pass"
                if radix > LARGEST_BUTTERFLY:
                    self._add(np.exp(2j * np.pi * np.arange(radix) / radix))
                    kind = "DensePass"
                steps.append(f"{kind}<{radix}, {span}, {stride}, {at}>")
        return steps


def _others(count: int, taken: np.ndarray) -> np.ndarray:
    free = np.ones(count + 1, dtype=bool)  # the last stands for −1
    free[taken] = False
    return np.flatnonzero(free[:-1])
