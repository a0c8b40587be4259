"""How many threads solve a sample, and where they keep it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torchspde.engines.cuda.geometry import LARGEST_BUTTERFLY

# In 32-bit registers. A member also needs about as many again, for a butterfly and its addresses.
_ALONE_WORDS, _MEMBER_WORDS, _MOST_WORDS = 96, 64, 128
_LARGEST_TEAM, _GLOBAL_TEAM, _THREADS = 512, 256, 128
_MEMBER_POSITIONS = 16  # more would make a step take long
_UNROLLED = 512  # operations times the positions that repeat them; more take long to build
_BANKS = 16  # of complex numbers: so many lanes never meet in one
_SHARED_BYTES = 2**16  # leaves room for several blocks on a multiprocessor
#: Those of `Staged` in kernels/layers.cuh.
STAGED_NUMBERS = 52


class Needs(NamedTuple):
    """What one sample takes.

    Attributes:
        owned: for each array that has a number for each mode, how many modes that is.
        coefficient_words, real_words: the 32-bit words of such a number, and of a real one.
        grids, positions: the complex arrays that the transforms work in, and their length.
        widest: the most grids that a program takes or gives.
        operations: those of the programs, at one point.
        dense: whether a transform has a dense pass, which takes one more grid.
        network, staged: whether a program has wide nodes, and whether it learns wide parameters.
    """

    owned: Sequence[int]
    coefficient_words: int
    real_words: int
    grids: int
    positions: int
    widest: int
    operations: int
    dense: bool
    network: bool
    staged: bool

    def words(self, team: int) -> int:
        """The registers of a member's modes."""
        return self.coefficient_words * sum(-(-modes // team) for modes in self.owned)


class Placement(NamedTuple):
    """A block has `lanes` teams of `team` threads. See kernels/team.cuh."""

    needs: Needs
    team: int
    lanes: int
    grids_in: Literal["registers", "shared", "global"]

    @property
    def threads(self) -> int:
        """Those of a block."""
        return self.team * self.lanes

    @property
    def grids(self) -> int:
        """How many there are."""
        return self.needs.grids + self.needs.dense

    @property
    def skewed(self) -> bool:
        """Whether the grids have gaps, which keep a pass's strides out of the same banks."""
        return self.grids_in == "shared" and self.lanes < _BANKS

    @property
    def room(self) -> int:
        """The positions that a grid takes, gaps included."""
        return self.needs.positions + self.skewed * (self.needs.positions // _BANKS)

    @property
    def grid_bytes(self) -> int:
        """Those of a block's grids in shared memory."""
        size = 8 * self.needs.real_words * self.grids * self.room * self.lanes
        return size + -size % 16 if self.grids_in == "shared" else 0

    @property
    def shared_bytes(self) -> int:
        """Those of a block: its grids, and then what its threads show to their warps."""
        staged = 4 * self.needs.real_words * STAGED_NUMBERS * self.threads
        return self.grid_bytes + self.needs.staged * staged

    @property
    def owned_in_registers(self) -> bool:
        """Whether a member's modes fit there."""
        most = _MEMBER_WORDS if self.team == _LARGEST_TEAM else _MOST_WORDS
        return self.grids_in != "global" and self.needs.words(self.team) <= most

    @property
    def least_blocks(self) -> int:
        """How many a multiprocessor must be able to hold, which bounds a thread's registers."""
        needs = self.needs
        in_registers = needs.words(self.team) * self.owned_in_registers
        roomy = needs.real_words > 1 or needs.widest > 1 or in_registers > _MEMBER_WORDS
        roomy = roomy or needs.network
        return max(1, _LARGEST_TEAM // (1 + roomy) // self.threads)

    def radix_limits(self, positions: int) -> tuple[int, int]:
        """The largest butterfly on a grid: in general, and in the pass that holds the program."""
        if self.grids_in == "registers":
            return LARGEST_BUTTERFLY, positions
        largest = LARGEST_BUTTERFLY // self.needs.real_words
        # A larger one would leave some of a multiprocessor's four schedulers without work.
        busy = positions * self.lanes // min(_THREADS, self.threads)
        needs = self.needs
        last = min(busy, largest // max(1, needs.widest), _UNROLLED // (1 + needs.operations))
        return min(largest, max(8, busy)), 1 if needs.network else max(1, last)


def _for_network(needs: Needs, shared_limit: int) -> Placement:
    """The program takes most of the time and the registers, so members have few points each."""
    team = min(_THREADS, 2 ** max(1, needs.positions.bit_length() - 2))
    found = Placement(needs, team, _THREADS // team, "shared")
    while found.lanes > 1 and found.shared_bytes > shared_limit:
        found = found._replace(team=2 * found.team, lanes=found.lanes // 2)
    return found if found.shared_bytes <= shared_limit else found._replace(grids_in="global")


def place(needs: Needs, shared_limit: int) -> Placement:
    """The placement on a GPU whose blocks can have so many bytes of shared memory."""
    if needs.network:
        return _for_network(needs, shared_limit)
    grid_words = 2 * needs.real_words * needs.grids * needs.positions
    brief = needs.operations * needs.positions <= _UNROLLED and not needs.dense
    if brief and needs.words(1) + grid_words <= _ALONE_WORDS:
        return Placement(needs, 1, _THREADS, "registers")
    if Placement(needs, 1, 1, "shared").shared_bytes > shared_limit:
        return Placement(needs, _GLOBAL_TEAM, 1, "global")
    team = 2
    while team < _LARGEST_TEAM and (
        (needs.words(team) > _MEMBER_WORDS and team < max(needs.owned))
        or team * _MEMBER_POSITIONS < needs.positions * (needs.grids > 0)
    ):
        team *= 2
    lanes = max(_THREADS // team, 32 if team <= 8 else _BANKS if team == 16 else 1)
    found = Placement(needs, team, lanes, "shared")
    while found.lanes > 1 and found.shared_bytes > min(_SHARED_BYTES, shared_limit):
        found = found._replace(lanes=found.lanes // 2)
    return found._replace(team=max(team, _THREADS // found.lanes))
