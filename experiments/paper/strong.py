"""Jobs on coupled paths: strong errors in time and in space, and the pairs that are plotted."""

from itertools import pairwise

import numpy as np

import torchspde as ts
from experiments.paper.store import Job, Piece

LANES = 16  # the fused engine runs this many samples in the time of one
PARTS = (0.1, 0.4, 1.0)  # a study grows to these shares of its samples
COUPLING_SAMPLES = 256


def shares(samples, work, limit):
    """Cut `samples`, of `work` each, into counts that take at most `limit` where they can."""
    most = max(1, int(limit / work / LANES)) * LANES
    return [min(most, samples - start) for start in range(0, samples, most)]


def _moments(differences):
    """The means of ‖d‖² and of ‖d‖⁴, for each batch d."""
    squares = np.array([(difference.norm() ** 2).numpy() for difference in differences], float)
    second, fourth = ((squares**power).mean(1) for power in (1, 2))
    return _as_record(squares.shape[1], second, fourth)


def _as_record(samples, second, fourth):
    return {
        "samples": samples,
        "rmse": np.sqrt(second).tolist(),
        "kurtosis": (fourth / second**2).tolist(),
    }


def pooled(records):
    """One record for the samples of several."""
    counts = [record["samples"] for record in records]
    rmse, kurtosis = (np.array([r[key] for r in records]) for key in ("rmse", "kurtosis"))
    second, fourth = (np.average(m, 0, counts) for m in (rmse**2, kurtosis * rmse**4))
    return _as_record(sum(counts), second, fourth)


def _time_piece(case, points, steps, samples, seed):
    fine, coarse = ts.simulate_pair(
        case.build(), (points, 2 * steps), (points, steps), samples, seed
    )
    return _moments([fine - coarse])


def _space_piece(case, grids, steps, samples, seed):
    # A seed drives the low modes alike on every grid, so each grid serves two pairs.
    paths = [ts.simulate(case.build(), points, steps, samples, seed) for points in grids]
    return _moments([fine - coarse for coarse, fine in pairwise(paths)])


def _study_jobs(name, piece, arguments, work, case, study, size):
    """A job for each part. The first parts of all studies already show every rate."""
    samples = study.white_samples if case.white else study.samples
    ends = {min(samples, LANES * int(np.ceil(share * samples / LANES))) for share in PARTS}
    jobs = []
    for part, (start, end) in enumerate(pairwise([0, *sorted(ends)])):
        counts = shares(end - start, work, size.piece)
        pieces = [Piece(piece, (case, *arguments, count), count * work) for count in counts]
        jobs.append(Job("strong", f"{name} #{part}", pieces, pooled))
    return jobs


def time_jobs(size, case, steps):
    points = size.time.fixed
    name, work = f"{case} J={steps}", 3 * points * steps
    return _study_jobs(name, _time_piece, (points, steps), work, case, size.time, size)


def space_jobs(size, case):
    grids, steps = (size.space.varied[0] // 2, *size.space.varied), size.space.fixed
    name, work = f"{case} space", sum(grids) * steps
    return _study_jobs(name, _space_piece, (grids, steps), work, case, size.space, size)


def _coupling_piece(case, points, steps, seed):
    # Every scheme takes the same normals, so that the plotted paths can be compared.
    fine, coarse = ts.simulate_pair(
        case.build(), (points, steps), (points, steps // 2), COUPLING_SAMPLES, seed=0
    )
    drawn = [(1000 * paths[0].values()).round().int().tolist() for paths in (fine, coarse)]
    return _moments([fine - coarse, fine - fine.resize(points // 8)]) | {"thousandths": drawn}


def coupling_job(size, case, steps):
    """One pair to plot; the gap within many pairs; and the norm of their upper modes."""
    points = size.paths[0]
    piece = Piece(_coupling_piece, (case, points, steps), 1.5 * COUPLING_SAMPLES * points * steps)
    return Job("paths", f"{case} J={steps}", [piece], lambda results: results[0])
