"""Where `trainer.accelerator` makes a command run, and what the user is told of it."""

import torch

from torchspde.cli import values

KEY = "trainer.accelerator"
_ANY_GPU = ("auto", "gpu", "mps")


def note(name: str, chosen: bool) -> str | None:
    """Why a GPU stands idle, unless the user has `chosen` the CPU."""
    if _is_apples(name):
        return "Apple's GPU (MPS) has no float64, so this runs on the CPU."
    if not chosen and torch.cuda.is_available():  # which makes no CUDA context
        return f"this runs on the CPU, and a GPU stands idle. --{KEY} gpu uses it."
    return None


def for_trainer(name: str) -> str:
    """Lightning's `accelerator`. On MPS it would refuse several ranks before a module is asked."""
    return "cpu" if _is_apples(name) else name


def device(name: str) -> str:
    """The device of a command that has no trainer."""
    name = values.one_of("cpu", "gpu", "cuda", "mps", "auto")(KEY, for_trainer(name))
    if name in ("gpu", "cuda", "auto") and torch.cuda.is_available():
        return "cuda"
    if name not in ("cpu", "auto"):
        raise ValueError(f"{KEY} is {name}, but torch finds no such GPU. Use cpu, or auto.")
    return "cpu"


def _is_apples(name: str) -> bool:
    return name.lower() in _ANY_GPU and torch.backends.mps.is_available()
