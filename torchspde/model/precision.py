"""Keeping autocast and TF32, which a training loop may have turned on, out of the solver."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor


def _libraries() -> list[Any]:
    """Those with a setting of their own for float32, which they have from torch 2.9 on."""
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    parts = [
        getattr(library, name, None) for library in (cudnn, mkldnn) for name in ("conv", "rnn")
    ]
    parts += [torch.backends.cuda.matmul, getattr(mkldnn, "matmul", None)]
    return [part for part in parts if hasattr(part, "fp32_precision")]


_LIBRARIES = _libraries()
_CPU_PRODUCTS = getattr(torch.backends.mkldnn, "matmul", None)
# The older switches. Torch refuses to read one that the newer settings contradict.
_SWITCHES: list[tuple[Callable[[], Any], Callable[[Any], None], Any]] = [
    (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
    (torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False),
]


class _ExactProducts:
    """The settings belong to the process, so the last thread to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._undo: list[Callable[[], None]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            own = [partial(setattr, x, "fp32_precision", x.fp32_precision) for x in _LIBRARIES]
            self._undo = []
            for read, write, exact in _SWITCHES:
                with suppress(RuntimeError):
                    self._undo.append(partial(write, read()))
                    write(exact)
            self._undo += own
            for library in _LIBRARIES:
                library.fp32_precision = "ieee"

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            for undo in self._undo if self._users == 0 else ():
                undo()


_EXACT_PRODUCTS = _ExactProducts()


def _rounds_products(kind: str) -> bool:
    """On a GPU, convolutions take TF32 by default."""
    if kind != "cpu":
        return True
    if _CPU_PRODUCTS is None:
        return torch.get_float32_matmul_precision() != "highest"
    return _CPU_PRODUCTS.fp32_precision not in ("none", "ieee") or _EXACT_PRODUCTS._users > 0


class full_precision:
    """Inside, float32 means float32, in the solver's products and in those of user code.

    A difference of two levels is far smaller than the 1e-3 to which TF32 and float16 round.
    """

    def __init__(self, device: torch.device) -> None:
        kind = device.type
        casts = torch._C._is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._parts: list[Any] = [torch.autocast(kind, enabled=False)] if casts else []
        if _rounds_products(kind):
            self._parts.append(_EXACT_PRODUCTS)

    def __enter__(self) -> None:
        for part in self._parts:
            part.__enter__()

    def __exit__(self, *error: object) -> None:
        for part in reversed(self._parts):
            part.__exit__(*error)


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` in full precision."""
    with full_precision(a.device):
        return a @ b
