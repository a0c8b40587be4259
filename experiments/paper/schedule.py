"""Every job of a size, in stages. The most telling come first, so a partial run is useful."""

from itertools import zip_longest

from experiments.paper import estimates, strong
from experiments.paper.cases import COLOURED, REACTIONS, WHITE, cases

LARGE = 1e11  # point-steps of a plan that waits until all else is done


def _studies(size, bs):
    """For each study, its parts."""
    space = [strong.space_jobs(size, case) for case in cases(bs)]
    return space + [strong.time_jobs(size, case, j) for j in size.time.varied for case in cases(bs)]


def _references(size, bs):
    return [estimates.reference_job(size, reaction, b) for reaction in REACTIONS for b in bs]


def _in_rounds(groups):
    """The first job of each group, then the second, and so on."""
    return [job for jobs in zip_longest(*groups) for job in jobs if job is not None]


def stages(size):
    """Lists of jobs, by name. A job may be in several."""
    plans = [estimates.plan_jobs(size, c, d) for c in cases() for d in size.plan_digits(c)]
    plans.sort(key=lambda jobs: jobs[0].work)

    def plans_below(work):
        return [jobs for jobs in plans if jobs[0].work < work]

    adaptive = [
        estimates.adaptive_jobs(size, case, digits)
        for case in cases(COLOURED)
        for digits in size.adaptive_digits[not case.exponential]
    ]
    linear = cases(COLOURED, ["linear"])
    return {
        "survey": [strong.coupling_job(size, case, j) for case in linear for j in size.paths[1]]
        + [jobs[0] for jobs in plans_below(size.repeat_below / 4)]
        + [jobs[0] for jobs in _studies(size, WHITE + COLOURED)],
        "references": _references(size, COLOURED + WHITE),
        "plans": [jobs[0] for jobs in plans_below(LARGE)],
        "small-repeats": _in_rounds(plans_below(size.repeat_below / 10)),
        "adaptive": _in_rounds(adaptive),
        "strong": _in_rounds(_studies(size, COLOURED) + _studies(size, WHITE)),
        "repeats": _in_rounds(plans_below(size.repeat_below / 4))
        + _in_rounds(plans_below(size.repeat_below)),
        "large": [jobs[0] for jobs in plans],
    }


def jobs(size, names=None):
    """The jobs of these stages, or of all, each once."""
    found = stages(size)
    listed = [job for name in names or found for job in found[name]]
    return list({(job.experiment, job.name): job for job in listed}.values())
