"""Turning the user's reaction into a program, by calling it on a tensor that records.

Only operations on u are recorded. Whatever the reaction computes from its parameters alone runs
in torch as usual, and enters the program as a run-time scalar, as do Python numbers. So a change
of a value never needs a new compilation.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspde.engines.fused.kernel.reaction import Node, Program
from torchspde.engines.fused.operations import OPERATIONS

MAX_NODES = 2000

# Questions whose answers are the same for the real u.
_HARMLESS = {"dtype", "device", "is_floating_point", "is_complex", "is_cuda", "layout"}
_MASKS = {"lt", "le", "eq", "and", "or", "not"}
_LINEAR = {
    ("neg", "linear"),
    ("add", "linear", "linear"),
    ("sub", "linear", "linear"),
    ("mul", "constant", "linear"),
    ("mul", "linear", "constant"),
    ("div", "linear", "constant"),
}


class UntraceableError(Exception):
    """The reaction does something that the fused engine cannot. The message says what."""


@dataclass(frozen=True)
class Trace:
    """A reaction's program, and the values of its parameters: numbers, or tensors of one entry."""

    program: Program
    parameters: tuple[float | Tensor, ...]


class Recorder:
    """The nodes so far. Operations take node numbers, and equal nodes are made once."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.grad_enabled = dtype, torch.is_grad_enabled()
        self.nodes: list[Node] = [Node("u")]
        self.parameters: list[float | Tensor] = []
        self._numbers: dict[Node, int] = {}
        self._slots: dict[Any, int] = {}

    def _node(self, node: Node) -> int:
        if node not in self._numbers:
            if len(self.nodes) >= MAX_NODES:
                raise UntraceableError(f"has more than {MAX_NODES} operations")
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def op(self, name: str, *inputs: int) -> int:
        """Apply one of the kernel's operations."""
        conditions = len(inputs) if name in ("and", "or", "not") else int(name == "where")
        if not all(map(self.is_mask, inputs[:conditions])):
            raise UntraceableError("uses a condition that does not depend on u")
        return self._node(Node(name, (*inputs[:conditions], *map(self.real, inputs[conditions:]))))

    def is_mask(self, node: int) -> bool:
        """Whether a node is true or false."""
        return self.nodes[node].name in _MASKS

    def real(self, node: int) -> int:
        """A condition as 1 or 0."""
        return (
            self.op("where", node, self.number(1), self.number(0)) if self.is_mask(node) else node
        )

    def number(self, value: float) -> int:
        """A constant that is part of the program itself."""
        return self._node(Node("number", (), value))

    def __call__(self, operand: Any) -> int:
        """The node of any operand of a torch function."""
        if isinstance(operand, _Traced):
            if operand.recorder is not self:
                raise UntraceableError("keeps a value of u from an earlier call")
            return operand.node
        if isinstance(operand, numbers.Real):
            key: Any = float(operand).hex()
            operand = float(operand)
        elif isinstance(operand, Tensor) and operand.numel() == 1 and not operand.is_complex():
            key = (id(operand), operand._version)
            if operand.ndim > 1 or operand.device.type != "cpu":
                raise UntraceableError(f"uses a tensor of shape {tuple(operand.shape)}")
        else:
            shape = f" of shape {tuple(operand.shape)}" if isinstance(operand, Tensor) else ""
            raise UntraceableError(f"combines u with a {type(operand).__name__}{shape}")
        if math.isnan(operand.item() if isinstance(operand, Tensor) else operand):
            # The recording tensor holds NaN, so this also catches its values read by a back door.
            raise UntraceableError("uses a number that is NaN")
        if key not in self._slots:
            self._slots[key] = len(self.parameters)
            self.parameters.append(operand)
        return self._node(Node("parameter", (), self._slots[key]))


class _Traced(Tensor):
    recorder: Recorder
    node: int

    @staticmethod
    def of(recorder: Recorder, node: int) -> "_Traced":
        dtype = torch.bool if recorder.is_mask(node) else recorder.dtype
        traced = torch.full((3,), math.nan, dtype=dtype, device="cpu").as_subclass(_Traced)
        traced.recorder, traced.node = recorder, node
        return traced

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = dict(kwargs or {})
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if name in _HARMLESS:
            return super().__torch_function__(func, types, args, kwargs)
        plain, in_place = _plain_name(name)
        traced = [item for item in (*args, *kwargs.values()) if isinstance(item, _Traced)]
        if plain not in OPERATIONS or not traced:
            raise UntraceableError(f"uses {name}")
        recorder = traced[0].recorder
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
            return _Traced.of(recorder, node)
        if not isinstance(args[0], _Traced):
            raise UntraceableError(f"uses {name} on a tensor that does not depend on u")
        args[0].node = node
        return args[0]


def _plain_name(name: str) -> tuple[str, bool]:
    """An operation's name without the marks of an operator, and whether it works in place."""
    if not name.startswith("__"):
        return name.removesuffix("_"), name.endswith("_")
    name = name.strip("_")
    in_place = name.startswith("i") and name[1:] in OPERATIONS
    return name[in_place:], in_place


def trace(reaction: Callable[[Tensor], Any], dtype: torch.dtype, scale: float) -> Trace:
    """The program of u ↦ reaction(scale·u)."""
    recorder = Recorder(dtype)
    u = 0 if scale == 1 else recorder.op("mul", 0, recorder(scale))
    try:
        result = reaction(_Traced.of(recorder, u))
    except UntraceableError:
        raise
    except Exception as error:
        raise UntraceableError(f"raised {type(error).__name__} when it was traced") from error
    if not isinstance(result, _Traced | numbers.Real):
        raise UntraceableError("returns something that was not computed from u by torch")
    last = recorder.real(recorder(result))
    # The result must be the last node, and the nodes after it are unused.
    return Trace(tuple(recorder.nodes[: last + 1]), tuple(recorder.parameters))


def is_linear(program: Program) -> bool:
    """Whether a program multiplies u by a number, whatever the values of its parameters."""
    kinds: list[str] = []
    for name, inputs, _ in program:
        operands = [kinds[index] for index in inputs]
        if name == "u" or (name, *operands) in _LINEAR:
            kinds.append("linear")
        else:
            kinds.append("constant" if set(operands) <= {"constant"} else "other")
    return kinds[-1:] == ["linear"]
