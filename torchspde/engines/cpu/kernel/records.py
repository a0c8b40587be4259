"""What Python tells a kernel. A field is an integer or a tensor outside, and a `Value` inside."""

from dataclasses import dataclass
from typing import Any, NamedTuple

#: The slots of a mode's table. The second normal's slot follows NOISE.
LINEAR, DRIFT, NOISE, MULTIPLIED, FORCING = 0, 1, 2, 4, 5


class Variant(NamedTuple):
    """What a kernel is compiled for. Everything else is a run-time value."""

    walls: bool  # coefficients are real
    padded: bool
    multiplied: bool

    @property
    def slots(self) -> int:
        """The length of a mode's table."""
        return 6 if self.walls or self.multiplied else 4


@dataclass
class PathRecord:
    """One of the coupled paths. Offsets and lengths count complex vectors of the scratch."""

    modes: Any  # the points between walls, and half of them on a circle
    pairs: Any  # half the points of the padded grid
    stride: Any  # steps of the finest path in one of this path's
    tables: Any  # [components, modes, slots]
    passes: Any  # the three parts of `fft.plan`
    factors: Any
    phases: Any
    profiles: Any  # each laid out like a tile's values
    start: Any  # [samples, components, modes], with these strides
    start_sample_stride: Any
    start_component_stride: Any
    start_mode_stride: Any
    saves: Any  # the steps whose states are wanted; the last is the segment's end
    save_count: Any
    state_offset: Any
    #: Forward: the saved states, [saves, components, entries, padded samples]. Reverse: the
    #: gradient of the start, as one save, or 0 if it is not wanted.
    result: Any = 0
    # The rest is for the reverse kernel.
    cotangent: Any = 0  # [samples, saves, components, modes], with these strides
    cotangent_sample_stride: Any = 0
    cotangent_save_stride: Any = 0
    cotangent_component_stride: Any = 0
    cotangent_mode_stride: Any = 0
    tape_offset: Any = 0  # for each step the inputs, then perhaps the outputs and the state
    tape_length: Any = 0  # that of one step
    sums_offset: Any = 0  # [components, modes, width, slots]: the tables' gradients, lane by lane
    program_sums_offset: Any = 0  # the same for the program's profiles and parameters
    totals_offset: Any = 0  # where both are added up, in float64 numbers from a thread's totals


@dataclass
class Job:
    """What the paths share."""

    paths: Any  # the records, finest first
    path_count: Any
    components: Any
    sine: Any
    keys: Any  # for each component
    first_sample: Any
    sample_step: Any
    samples: Any
    padded_samples: Any
    first_draw: Any  # the step from which normals are made; for Sobol points, that of a block
    first_step: Any
    stop_step: Any
    width: Any
    tiles: Any
    threads: Any
    program: Any  # the address of the pointwise terms, or 0
    reacts: Any  # whether they include a reaction
    parameters: Any
    work_offset: Any
    extra_offset: Any  # a component's multiplied noise
    spare_offset: Any
    noise_offset: Any  # for each component one draw's normals, or in reverse the whole segment's
    noise_length: Any
    # For Sobol points, as in `sobol.Lead`:
    lead: Any = 0  # the address of their generator, or 0
    lead_request: Any = 0
    lead_offset: Any = 0  # [blocks, rows, width] real vectors: what each block has yet to add up to
    lead_modes: Any = 0
    lead_entries: Any = 0
    block_length: Any = 0
    block_lag: Any = 0
    turns: Any = 0
    draws: Any = 1  # whether any Philox normal is needed
    # The rest is for the reverse kernel.
    pull_back: Any = 0
    learnt_parameters: Any = 0
    learnt_profiles: Any = 0
    learn_decay: Any = 0  # whether all the slots need gradients, which makes the tape longer
