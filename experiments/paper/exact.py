"""What the experiments on the linear problem measure, in closed form.

With f(u) = u each scheme is a Gaussian recursion u ← G·u + √q·S·z for each mode, so every mean
square is a geometric sum. This is written in NumPy from the paper, apart from the library.
"""

import numpy as np

from experiments.closed_forms import COUNTS, DECAY, FINAL_TIME, TRIANGLE, mean_field_error, noise

_TINY = 1e-300


def _step(scheme, steps, modes):
    """E, G and S."""
    h, decay = FINAL_TIME / steps, DECAY[:modes]
    damping = np.exp(-decay * h)
    drift = h * damping if scheme == "milstein" else -np.expm1(-decay * h) / decay
    exact_noise = np.sqrt(-np.expm1(-2 * decay * h) / (2 * decay))
    return damping, damping + drift, exact_noise if scheme == "exponential" else h**0.5 * damping


def _geometric(ratio, terms):
    log = np.log(np.maximum(ratio, _TINY))
    log = np.where(log == 0, _TINY, log)
    return np.expm1(terms * log) / np.expm1(log)


def _law(case, points, steps):
    """The mean and the variance of each mode at the final time."""
    modes = points // 2
    _, gain, weight = _step(case.scheme, steps, modes)
    variance = noise(case.b)[:modes] * weight**2 * _geometric(gain**2, steps)
    return gain**steps * TRIANGLE[:modes], variance


def _covariance(case, fine, coarse):
    """Of the modes that the two paths share."""
    if fine[1] == coarse[1]:
        return _law(case, *coarse)[1]
    modes = coarse[0] // 2
    damping, gain, weight = _step(case.scheme, fine[1], modes)
    _, coarse_gain, coarse_weight = _step(case.scheme, coarse[1], modes)
    first = damping if case.exponential else 1.0  # the coarse normal is ∝ first·z₁ + z₂
    shared = weight * coarse_weight * (gain * first + 1) / np.sqrt(first**2 + 1)
    return noise(case.b)[:modes] * shared * _geometric(gain**2 * coarse_gain, coarse[1])


def _difference(case, fine, coarse):
    """‖E d‖² and E‖d − E d‖², where d is the fine path less the coarse one, if there is one."""
    mean, variance = _law(case, *fine)
    if coarse is not None:
        other_mean, other_variance = _law(case, *coarse)
        mean[: len(other_mean)] -= other_mean
        variance[: len(other_mean)] += other_variance - 2 * _covariance(case, fine, coarse)
    counts = COUNTS[: len(mean)]
    return counts @ mean**2, counts @ variance


def strong_error(case, fine, coarse):
    """The root-mean-square distance within a coupled pair. Both are (points, steps)."""
    return float(np.sqrt(sum(_difference(case, fine, coarse))))


def plan_error(case, plan):
    """The root-mean-square error of a plan's estimate of E U(T), bias included."""
    terms = zip(plan.levels, [None, *plan.levels], plan.samples, strict=False)
    variance = sum(_difference(case, fine, coarse)[1] / count for fine, coarse, count in terms)
    return float(np.hypot(mean_field_error(_law(case, *plan.levels[-1])[0]), np.sqrt(variance)))
