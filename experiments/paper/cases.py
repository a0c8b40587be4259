"""The problems and schemes that are compared, and the sizes at which they run."""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torchspde as ts

REACTIONS = {"linear": ts.equations.linear, "trigonometric": ts.equations.trigonometric}
SCHEMES = {
    "exponential": ts.ExponentialEuler,
    "drift-exponential": ts.DriftExponentialEuler,
    "milstein": ts.Milstein,
}
COLOURED, WHITE = (0.25, 0.5), (0.0,)  # values of b; the paper has no white noise
NAMES = {
    "exponential": "exponential Euler",
    "drift-exponential": "drift-exponential",
    "milstein": "Milstein",
    0.0: "white noise",
    0.25: "b = 1/4",
    0.5: "b = 1/2",
}


class Case(NamedTuple):
    """One scheme on one problem."""

    reaction: str
    b: float
    scheme: str

    @property
    def regularity(self):
        return 1 / 4 + self.b

    @property
    def white(self):
        return self.b in WHITE

    @property
    def exponential(self):
        return self.scheme == "exponential"

    def build(self):
        return SCHEMES[self.scheme](REACTIONS[self.reaction](self.b))

    def plan(self, digits):
        """The a-priori plan for ε = 2^−digits."""
        return _plan(self, digits)

    def __str__(self):
        return f"{self.reaction} {self.b:g} {self.scheme}"


@cache
def _plan(case, digits):
    return ts.a_priori_plan(case.build(), 2.0**-digits, case.regularity)


def cases(bs=WHITE + COLOURED, reactions=REACTIONS, schemes=SCHEMES):
    return [Case(*case) for case in itertools.product(reactions, bs, schemes)]


def powers(first, last):
    return tuple(2**power for power in range(first, last + 1))


class Study(NamedTuple):
    """A study of the strong error: one resolution is varied, and the other is fixed."""

    varied: tuple[int, ...]
    fixed: int
    samples: int
    white_samples: int


@dataclass(frozen=True)
class Size:
    """How large each experiment is. A tolerance is given by its binary digits: ε = 2^−digits.

    Attributes:
        time: varies J, in the pairs (2J, J).
        space: varies the finer N, in the pairs (N, N/2).
        paths: the points of the plotted pairs, and their fine steps.
        linear_reference: points and steps.
        reference_digits: of the trigonometric references, for coloured and for white noise.
        white_digits, adaptive_digits: for exponential Euler, and for the other schemes.
        compared_digits: of the true error, and the sampling error, at which costs are compared.
        seeds: how often a run is repeated, if it takes less than `repeat_below` point-steps.
        piece: the most point-steps that are run before a result is saved.
    """

    name: str
    time: Study
    space: Study
    paths: tuple[int, tuple[int, ...]]
    linear_reference: tuple[int, int]
    reference_digits: tuple[int, int]
    digits: range
    white_digits: tuple[range, range]
    adaptive_digits: tuple[range, range]
    compared_digits: tuple[int, int]
    seeds: int
    repeat_below: float
    piece: float

    def plan_digits(self, case):
        return self.white_digits[not case.exponential] if case.white else self.digits

    def repeats(self, plan):
        return self.seeds if plan.work < self.repeat_below else 1


FULL = Size(
    name="full",
    time=Study(powers(3, 10), 1024, 10_000, 480),
    space=Study(powers(3, 7), 2**18, 250, 32),
    paths=(2**8, (2**6, 2**8, 2**10)),
    linear_reference=(2**13, 2**18),
    reference_digits=(11, 8),
    digits=range(4, 10),
    white_digits=(range(2, 7), range(2, 5)),
    adaptive_digits=(range(8, 13), range(8, 12)),
    compared_digits=(11, 13),
    seeds=20,
    repeat_below=1e10,
    piece=3e9,
)
QUICK = Size(
    name="quick",
    time=Study(powers(3, 8), 256, 512, 512),
    space=Study(powers(3, 6), 2**14, 64, 64),
    paths=FULL.paths,
    linear_reference=(2**7, 2**18),
    reference_digits=(8, 6),
    digits=range(2, 7),
    white_digits=(range(2, 5), range(1, 4)),
    adaptive_digits=(range(8, 11), range(8, 11)),
    compared_digits=(9, 10),
    seeds=5,
    repeat_below=5e8,
    piece=2e9,
)
TINY = Size(
    name="tiny",
    time=Study(powers(3, 5), 32, 256, 256),
    space=Study(powers(3, 4), 2**9, 64, 64),
    paths=(2**5, (2**4, 2**6)),
    linear_reference=(2**4, 2**12),
    reference_digits=(5, 4),
    digits=range(2, 4),
    white_digits=(range(1, 3), range(1, 3)),
    adaptive_digits=(range(5, 7), range(0)),
    compared_digits=(6, 7),
    seeds=2,
    repeat_below=1e6,
    piece=2e6,
)
