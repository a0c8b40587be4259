"""Turning a user's pointwise function into a program, by calling it on tensors that record.

Only operations on u are recorded. Whatever the function computes from its parameters alone runs
in torch as usual, and enters the program as a run-time scalar, as do Python numbers. So a change
of a value never needs a new compilation.
"""

import copy
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchspde.engines.step.operations import OPERATIONS
from torchspde.engines.step.program import Builder, Node, Symbol
from torchspde.model.axis import constant_table
from torchspde.model.terms import per_component

MAX_NODES = 2000
_CPU = torch.device("cpu")

# Questions whose answers are the same for the real u.
_HARMLESS = {"dtype", "is_floating_point", "is_complex", "layout"}


class UntraceableError(Exception):
    """A function does something that the fused engine cannot. The message says what."""


class Recorder(Builder):
    """Builds a program from torch operations. `parameters` are numbers, or tensors of one entry."""

    def __init__(self, dtype: torch.dtype, device: torch.device = _CPU) -> None:
        super().__init__()
        self.dtype, self.device, self.grad_enabled = dtype, device, torch.is_grad_enabled()
        self.parameters: list[float | Tensor] = []
        self._slots: dict[Any, int] = {}

    def copy(self) -> "Recorder":
        """One that goes on from here by itself."""
        other = copy.copy(self)
        for name in ("nodes", "_numbers", "parameters", "_slots"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    @contextmanager
    def calling(self, name: str) -> Iterator[None]:
        """Inside, the user's function of this name runs. Whatever goes wrong is untraceable."""
        try:
            before = self._generators()
            yield
            if not all(map(torch.equal, before, self._generators())):
                raise UntraceableError("is random")
        except UntraceableError as error:
            raise UntraceableError(f"the {name} {error}") from None
        except Exception as error:
            kind = type(error).__name__
            raise UntraceableError(f"the {name} raised {kind} when it was traced") from error

    def _generators(self) -> list[Tensor]:
        on_gpu = [torch.cuda.get_rng_state(self.device)] if self.device.type == "cuda" else []
        return [torch.get_rng_state(), *on_gpu]

    def call(self, name: str, fn: Callable[..., Any], arguments: Sequence[Symbol]) -> list[Symbol]:
        """Record a function that takes and returns a value for each component."""
        with self.calling(name):
            result = fn(*(TracedValue.of(self, argument.node) for argument in arguments))
            parts = per_component(name, result, len(arguments))
            for part in parts:
                constant = name == "multiplier" and type(part) in (Tensor, nn.Parameter)
                if not (
                    isinstance(part, TracedValue | numbers.Real) or (constant and not part.ndim)
                ):
                    raise UntraceableError(
                        "returns something that was not computed from u by torch"
                    )
            return [Symbol(self, self.real(self(part))) for part in parts]

    def op(self, name: str, *inputs: int) -> int:
        conditions = len(inputs) if name in ("and", "or", "not") else int(name == "where")
        if not all(map(self.is_mask, inputs[:conditions])):
            raise UntraceableError("uses a condition that does not depend on u")
        return super().op(name, *inputs[:conditions], *map(self.real, inputs[conditions:]))

    def real(self, node: int) -> int:
        """A condition as 1 or 0."""
        return (
            self.op("where", node, self.number(1), self.number(0)) if self.is_mask(node) else node
        )

    def __call__(self, operand: Any) -> int:
        """The node of any operand of a torch function."""
        if isinstance(operand, TracedValue):
            if operand.recorder is not self:
                raise UntraceableError("keeps a value of u from an earlier call")
            return operand.node
        if isinstance(operand, numbers.Real):
            key: Any = float(operand).hex()
            operand = float(operand)
        elif isinstance(operand, Tensor) and operand.numel() == 1 and not operand.is_complex():
            key = (id(operand), operand._version) if not operand.is_inference() else object()
            if operand.ndim > 1 or not (operand.is_cpu or operand.device == self.device):
                raise UntraceableError(f"uses a tensor of shape {tuple(operand.shape)}")
        else:
            shape = f" of shape {tuple(operand.shape)}" if isinstance(operand, Tensor) else ""
            raise UntraceableError(f"combines u with a {type(operand).__name__}{shape}")
        on_host = not isinstance(operand, Tensor) or operand.is_cpu
        if on_host and math.isnan(operand.item() if isinstance(operand, Tensor) else operand):
            # The recording tensor holds NaN, so this also catches its values read by a back door.
            raise UntraceableError("uses a number that is NaN")
        if key not in self._slots:
            self._slots[key] = len(self.parameters)
            # A tensor of inference mode has no version to show that it is changed in place later.
            fleeting = isinstance(operand, Tensor) and operand.is_inference()
            self.parameters.append(operand.clone() if fleeting else operand)
        return self.add(Node("parameter", (), self._slots[key]))


@constant_table
def _unknown(dtype: torch.dtype) -> Tensor:
    return torch.full((3,), math.nan, dtype=dtype, device="cpu")


class TracedValue(Tensor):
    """Stands for the values of a node."""

    recorder: Recorder
    node: int

    @staticmethod
    def of(recorder: Recorder, node: int) -> "TracedValue":
        dtype = torch.bool if recorder.is_mask(node) else recorder.dtype
        traced = _unknown(dtype).as_subclass(TracedValue)
        traced.recorder, traced.node = recorder, node
        return traced

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = dict(kwargs or {})
        name = _written_name(func)
        if name in ("device", "is_cuda"):
            device = args[0].recorder.device
            return device if name == "device" else device.type == "cuda"
        if name in _HARMLESS:
            return super().__torch_function__(func, types, args, kwargs)
        plain, in_place = operation_name(func)
        traced = [item for item in (*args, *kwargs.values()) if isinstance(item, TracedValue)]
        if plain not in OPERATIONS or not traced:
            raise UntraceableError(f"uses {name}")
        recorder = traced[0].recorder
        if len(recorder.nodes) > MAX_NODES:
            raise UntraceableError(f"has more than {MAX_NODES} operations")
        if torch.is_grad_enabled() != recorder.grad_enabled:
            raise UntraceableError("has its own backward pass, or turns gradients off")
        in_place = kwargs.pop("inplace", False) or in_place
        try:
            node = OPERATIONS[plain](recorder, *args, **kwargs)
        except TypeError:
            raise UntraceableError(f"uses {name} with arguments that are not supported") from None
        if node is None:  # an operation that returns its input itself
            return args[0]
        if not in_place:
            return TracedValue.of(recorder, node)
        if not isinstance(args[0], TracedValue):
            raise UntraceableError(f"uses {name} on a tensor that does not depend on u")
        args[0].node = node
        return args[0]


def _written_name(func: Any) -> str:
    return str(func.__self__.__name__ if func.__name__ == "__get__" else func.__name__)


def operation_name(func: Any) -> tuple[str, bool]:
    """An operation's name without the marks of an operator, and whether it works in place."""
    name = _written_name(func)
    if not name.startswith("__"):
        return name.removesuffix("_"), name.endswith("_")
    name = name.strip("_")
    in_place = name.startswith("i") and name[1:] in OPERATIONS
    return name[in_place:], in_place
