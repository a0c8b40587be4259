"""Between a path's modes and its grid, on a circle or between walls, by one real FFT.

Coefficients are exchanged through `read(mode, at)` and `write(mode, at, value)`, where `at` is the
entry's place in the tile. Both bases are orthonormal on a domain of length 1, and both analyses
give twice the sum over the grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchspde.engines.cpu.kernel.fft import Transform
from torchspde.engines.cpu.simd.control import when
from torchspde.engines.cpu.simd.memory import ComplexArray
from torchspde.engines.cpu.simd.values import Complex, Real, Value, where

Read = Callable[[Value, Value], Any]
Write = Callable[[Value, Value, Any], None]


@dataclass
class Circle:
    """Fourier modes. With `padded`, the grid has room for more than the path's `modes`."""

    transform: Transform
    modes: Value
    padded: bool

    def _read(self, read: Read, mode: Value, w: Value) -> Any:
        if not self.padded:
            return read(mode, mode * self.transform.width + w)
        kept = mode < self.modes
        mode = where(kept, mode, 0)
        value = read(mode, mode * self.transform.width + w)
        return type(value)(*(where(kept, part, 0) for part in value.parts))

    def _write(self, write: Write, mode: Value, w: Value, value: Any) -> None:
        if not self.padded:
            write(mode, mode * self.transform.width + w, value)
            return
        with when(mode < self.modes):
            write(mode, mode * self.transform.width + w, value)

    def synthesise(self, read: Read, out: ComplexArray) -> None:
        """Write the values of the field whose coefficients `read` gives."""
        self.transform.synthesise(lambda k, w: self._read(read, k, w), out)

    def coefficients(self, packed: ComplexArray, write: Write) -> None:
        """After `Transform.forward`: hand `write` each mode's coefficient."""
        self.transform.coefficients(packed, lambda k, w, z: self._write(write, k, w, z))


@dataclass
class Walls(Circle):
    """Cosines or sines, by Makhoul's reordering of the grid.

    With the even points first and the odd ones after them in reverse, the cosine modes k and N − k
    make one Fourier mode. The sine n is the cosine N − n with every other value negated.
    """

    phases: ComplexArray  # exp(iπk/2N)/√2
    sine: Value

    def _mode(self, cosine: Value) -> Value:
        return where(self.sine != 0, 2 * self.transform.modes - cosine, cosine)

    def synthesise(self, read: Read, out: ComplexArray) -> None:
        points = 2 * self.transform.modes

        def cosine(k: Value, w: Value) -> Value:
            return self._read(read, self._mode(k), w).re

        def wave(k: Value, w: Value) -> Complex:
            return self.phases[k] * Complex(cosine(k, w), -cosine(points - k, w))

        self.transform.synthesise(wave, out, ends=cosine)

    def coefficients(self, packed: ComplexArray, write: Write) -> None:
        points = 2 * self.transform.modes

        def cosine(k: Value, w: Value, value: Value) -> None:
            self._write(write, self._mode(k), w, Real(value))

        def wave(k: Value, w: Value, z: Complex) -> None:
            pair = (self.phases[k] * 2).conj() * z
            cosine(k, w, pair.re)
            cosine(points - k, w, -pair.im)

        self.transform.coefficients(packed, wave, ends=cosine)
