"""What Python tells a kernel. A field is an integer or a tensor outside, and a `Value` inside."""

from dataclasses import dataclass
from typing import Any


@dataclass
class PathRecord:
    """One of the coupled paths. Offsets count complex vectors from the start of the scratch."""

    modes: Any  # points // 2
    stride: Any  # steps of the finest path in one of this path's
    tables: Any  # complex [modes, 4]: E − 1, the scaled P, and one or two noise weights
    passes: Any  # the two parts of `fft.plan`
    factors: Any
    start: Any  # complex [samples, modes], with these strides
    start_sample_stride: Any
    start_mode_stride: Any
    saves: Any  # the steps whose states are wanted; the last is the segment's end
    save_count: Any
    state_offset: Any
    #: Forward: the saved states, [saves, modes + 1, padded samples]. Reverse: the gradient of the
    #: start, [modes + 1, padded samples], or 0 if it is not wanted.
    result: Any
    # The rest is for the reverse kernel.
    cotangent: Any = 0  # complex [samples, saves, modes], with these strides
    cotangent_sample_stride: Any = 0
    cotangent_save_stride: Any = 0
    cotangent_mode_stride: Any = 0
    tape_offset: Any = 0  # for each step the values, then perhaps the state and the reaction
    sums_offset: Any = 0  # [modes, width, 4]: the tables' gradients, lane by lane
    totals_offset: Any = 0  # where they are added up, in float64 numbers from a thread's totals


@dataclass
class Job:
    """What the paths share."""

    paths: Any  # the records, finest first
    path_count: Any
    keys: Any
    first_sample: Any
    samples: Any
    padded_samples: Any
    first_step: Any
    stop_step: Any
    width: Any
    tiles: Any
    threads: Any
    react: Any  # the address of the reaction, or 0
    parameters: Any
    work_offset: Any
    spare_offset: Any
    noise_offset: Any  # two steps of normals, or in reverse those of the whole segment
    # The rest is for the reverse kernel.
    pull_back: Any = 0
    parameter_count: Any = 0
    parameter_sums_offset: Any = 0
    learn_decay: Any = 0  # whether E and P need gradients, which makes the tape longer
