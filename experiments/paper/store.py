"""Running jobs in pieces, and keeping what has been found so that a stopped run carries on."""

import hashlib
import json
import math
import multiprocessing
import time
from collections.abc import Callable
from concurrent import futures
from functools import cache
from typing import NamedTuple

import torch
from tqdm import tqdm

import torchspde as ts
from experiments.paper.cases import REACTIONS, Case

FORMAT = 1
DIGITS, DECIMALS = 7, 12  # the most that a saved number keeps


class Piece(NamedTuple):
    """`function(*arguments, seed=...)` returns a dictionary that is ready for JSON."""

    function: Callable
    arguments: tuple
    work: float


class Job(NamedTuple):
    """One saved record, which `merge` makes from the results of its pieces."""

    experiment: str
    name: str
    pieces: list[Piece]
    merge: Callable

    @property
    def work(self):
        return sum(piece.work for piece in self.pieces)

    def seed(self, number):
        """Pieces are independent: each has a seed of its own, which also names its file."""
        text = f"{self.experiment} {self.name} {number} of {len(self.pieces)}"
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


class Store:
    """A folder with one JSON file for each experiment, and the pieces of unfinished jobs."""

    def __init__(self, folder, size):
        """`size` names the size. Jobs of two sizes share names, so a folder holds only one."""
        self.folder = folder
        label, wanted = folder / "size.txt", f"{size}, format {FORMAT}"
        if not label.exists():
            _write(label, wanted + "\n")
        if (held := label.read_text().strip()) != wanted:
            raise ValueError(
                f"{folder} holds results of another kind ({held}) than this run's ({wanted}). "
                "Choose another folder with --out."
            )
        self._records = {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}

    def get(self, experiment, name):
        """A job's record, or None if it has not finished."""
        return self._records.get(experiment, {}).get(name)

    def missing(self, jobs):
        return [job for job in jobs if self.get(job.experiment, job.name) is None]

    def pieces_left(self, job):
        return [n for n in range(len(job.pieces)) if not self._file(job, n).exists()]

    def save_piece(self, job, number, result):
        _write(self._file(job, number), json.dumps(result))
        self.merge_if_complete(job)

    def merge_if_complete(self, job):
        if self.pieces_left(job):
            return
        results = [json.loads(self._file(job, n).read_text()) for n in range(len(job.pieces))]
        seconds = round(sum(result["seconds"] for result in results), 4)
        records = self._records.setdefault(job.experiment, {})
        records[job.name] = _rounded(job.merge(results) | {"seconds": seconds})
        lines = [
            f"{json.dumps(name)}:{json.dumps(record, separators=(',', ':'))}"
            for name, record in sorted(records.items())
        ]
        _write(self.folder / f"{job.experiment}.json", "{\n" + ",\n".join(lines) + "\n}\n")
        for number in range(len(job.pieces)):
            self._file(job, number).unlink()

    def _file(self, job, number):
        return self.folder / "pieces" / f"{job.seed(number):014x}.json"


def _write(file, text):
    """A run that is stopped leaves the old file or the new one, never half of it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(".draft")
    draft.write_text(text)
    draft.replace(file)


def _rounded(value):
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{round(value, DECIMALS):.{DIGITS}g}") if isinstance(value, float) else value


@cache
def _warm_up():
    """Compile the kernels, so that no piece is charged for that."""
    for reaction in REACTIONS:
        scheme = Case(reaction, 0.25, "exponential").build()
        ts.MLMC(scheme)(0.01, seed=0)
        ts.simulate_pair(scheme, (64, 8), (46, 4), 64, seed=0)


def _timed(piece, seed):
    _warm_up()
    began = time.process_time()
    result = piece.function(*piece.arguments, seed=seed)
    return result | {"seconds": time.process_time() - began}


def run(jobs, store, workers=1, seconds=math.inf):
    """Run, in order, the pieces that the store lacks. None is begun after `seconds`.

    Each worker has one thread, so that a piece's CPU time is its cost on one core.
    """
    for job in store.missing(jobs):
        store.merge_if_complete(job)
    waiting = [(job, n) for job in store.missing(jobs) for n in store.pieces_left(job)][::-1]
    deadline, running = time.monotonic() + seconds, {}
    work = sum(job.pieces[n].work for job, n in waiting)
    one_thread = {"initializer": torch.set_num_threads, "initargs": (1,)}
    if workers == 1:
        pool = futures.ThreadPoolExecutor(1, **one_thread)
    else:
        context = multiprocessing.get_context("spawn")
        pool = futures.ProcessPoolExecutor(workers, context, **one_thread)
    with pool, tqdm(total=work, unit=" point-steps", unit_scale=True, disable=None) as bar:
        while True:
            while waiting and len(running) < workers and time.monotonic() < deadline:
                job, n = waiting.pop()
                running[pool.submit(_timed, job.pieces[n], job.seed(n))] = job, n
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                job, n = running.pop(future)
                store.save_piece(job, n, future.result())
                bar.update(job.pieces[n].work)
