"""Gradients with error bars of their own.

A backward pass gives the sum of its samples' gradients, and not each of them. So samples are
pulled back in groups, and the variance comes from the groups' means.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torchspde.engines.observers import raw
from torchspde.engines.solver import Solver
from torchspde.errors import ReplayError
from torchspde.model.field import Field
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.plans import Index, steps_are_dear
from torchspde.multilevel.policies import Policy
from torchspde.multilevel.run import Budget, Run, Sampler
from torchspde.multilevel.sampling import Term
from torchspde.multilevel.space import Space
from torchspde.multilevel.tables import Table

_LISTED_ENTRIES = 16  # a larger parameter is printed as a norm
_LONG_STEPS = 16


class Parameters:
    """The tensors that a gradient is taken in, as one real vector."""

    def __init__(self, given: Any) -> None:
        self.single = isinstance(given, Tensor)
        if isinstance(given, nn.Module):
            given = {name: p for name, p in given.named_parameters() if p.requires_grad}
        if isinstance(given, Mapping):
            given = given.items()
        listed = given if isinstance(given, Iterable) and not self.single else [given]
        named = [_named(number, item) for number, item in enumerate(listed)]
        if not named:
            raise ValueError("There are no parameters. Make some learnable, as with learn=[...].")
        for name, tensor in named:
            if not (isinstance(tensor, Tensor) and tensor.requires_grad):
                kind = "does not require grad" if isinstance(tensor, Tensor) else "is not a tensor"
                raise ValueError(
                    f"Parameter {name} {kind}. Pass tensors that the model uses, or the model "
                    "itself, as in mlmc.gradient(spde, tolerance=0.01)."
                )
        self.names, self.tensors = [name for name, _ in named], [tensor for _, tensor in named]

    def gradient(self, outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
        """The gradient of Σ weights·outputs, as a float64 vector."""
        found = zip(self._grad(outputs, weights), self.tensors, strict=True)
        parts = [torch.zeros_like(tensor) if part is None else part for part, tensor in found]
        real = [torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in parts]
        return torch.cat([part.double().flatten() for part in real])

    def of_scalar(self, value: Tensor) -> Tensor:
        """The gradient of a single number."""
        return self.gradient([value] if value.requires_grad else [], [torch.ones_like(value)])

    def check_used(self, outputs: Sequence[Tensor]) -> None:
        """Raise if some parameter acts on none of the outputs."""
        found = self._grad(outputs, [torch.zeros_like(output) for output in outputs])
        for name, part, tensor in zip(self.names, found, self.tensors, strict=True):
            if part is None:
                derived = "" if tensor.is_leaf else ", such as log_amplitude for amplitude"
                raise ValueError(
                    f"Parameter {name}, of shape {tuple(tensor.shape)}, is used by neither the "
                    "equation nor the quantity. Leave it out, or pass the tensor that they "
                    f"use{derived}."
                )

    def _grad(
        self, outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> Sequence[Tensor | None]:
        if not outputs:
            return [None] * len(self.tensors)
        return torch.autograd.grad(
            outputs, self.tensors, weights, retain_graph=True, allow_unused=True
        )

    def split(self, vector: Tensor) -> tuple[Tensor, ...]:
        """A vector as tensors of the parameters' shapes."""
        sizes = [tensor.numel() * (1 + tensor.is_complex()) for tensor in self.tensors]
        return tuple(
            (torch.complex(part[::2], part[1::2]) if t.is_complex() else part).reshape(t.shape)
            for part, t in zip(vector.flatten().split(sizes), self.tensors, strict=True)
        )


def _named(number: int, item: Any) -> tuple[str, Any]:
    pair = isinstance(item, tuple) and len(item) == 2 and not isinstance(item[0], Tensor)
    return (str(item[0]), item[1]) if pair else (str(number), item)


@dataclass(frozen=True)
class GroupMoments:
    """The moments of samples that are seen only through the sums of groups of any sizes.

    Each group after the first gives a contrast with the mean before it, scaled so that its square
    has the samples' variance as its expectation. The kurtosis is that of these contrasts.
    """

    count: int
    groups: int
    mean: Tensor
    squares: Tensor
    fourth: float

    @classmethod
    def of(cls, count: int, total: Tensor) -> "GroupMoments":
        """The moments of a first group."""
        return cls(count, 1, total / count, torch.zeros_like(total), 0.0)

    def with_group(self, count: int, total: Tensor) -> "GroupMoments":
        """The moments after one more group."""
        step, share = total / count - self.mean, count / (self.count + count)
        squares = step**2 * (self.count * share)
        return GroupMoments(
            self.count + count,
            self.groups + 1,
            self.mean + share * step,
            self.squares + squares,
            self.fourth + (squares.sum() ** 2).item(),
        )

    @property
    def variances(self) -> Tensor:
        """The unbiased variance of each entry of one sample; NaN for one group."""
        return self.squares / (self.groups - 1)

    @property
    def variance(self) -> float:
        """The unbiased estimate of E‖y − E y‖²."""
        return self.variances.sum().item()

    @property
    def kurtosis(self) -> float:
        """The kurtosis of the groups, which is nearer the normal's than that of the samples."""
        square = self.variance * self.variance
        return self.fourth / (self.groups - 1) / square if square > 0 else math.nan


def group_end(sample: int, few: bool = False) -> int:
    """Where the group of a sample ends: 8 single samples, fours to 64, then 8 to each doubling.

    With `few`, the first groups double from 1 to 16 samples, so that 64 samples make 8 and not 22.
    """
    whole = 1 << sample.bit_length()
    least = min(16, max(1, whole // 2)) if few else 1 if sample < 8 else 4
    size = max(least, whole // 16)
    return (sample // size + 1) * size


class GradientTerm:
    """The samples of the gradient of one term."""

    def __init__(self, term: Term, parameters: Parameters) -> None:
        self.term, self.parameters = term, parameters
        self.paths, self.label = term.paths, term.label
        self.samples = 0
        self.moments: GroupMoments | None = None
        self._closed: GroupMoments | None = None  # without the group that is still filling
        self._open: Tensor | None = None
        # Each group repeats every step. Long levels add little variance, so know it less well.
        self._few = steps_are_dear(term.solver.spde) and term.fine.steps >= _LONG_STEPS

    @property
    def space(self) -> Space:
        """That of the gradients, as one vector in the quantity's precision."""
        assert self.term.space is not None
        like = raw(self.term.space.like)
        return Space(like.new_empty(0 if self.moments is None else len(self.moments.mean)))

    def run(self, count: int, after_chunk: Callable[[int], bool] | None = None) -> None:
        """Add the gradients of the next `count` samples."""
        if self.term.space is None:
            self._prepare()
        stop = self.samples + count
        while self.samples < stop:
            batch = range(self.samples, min(stop, group_end(self.samples, self._few)))
            self._add(batch, self._total(batch))
            if after_chunk is not None and self.samples > 1 and after_chunk(len(batch)):
                break

    def _prepare(self) -> None:
        """One forward sample finds the quantity's shape and the tensors that it uses."""
        self.term.label = self.label
        self.term.run(1)
        assert self.term.space is not None
        like = self.term.space.like
        if isinstance(like, Field) or like.numel() != 1:
            kind = "a Field" if isinstance(like, Field) else f"{like.numel()} numbers"
            raise ValueError(
                f"gradient needs a quantity with one number for each sample, but it gives {kind}. "
                "Reduce it, as in quantity=lambda u: u.norm() ** 2."
            )
        self.parameters.check_used(list(self.term.solver.capture.tensors.values()))

    def _total(self, samples: range) -> Tensor:
        solver = self.term.solver
        with solver.capture.replay() as sums:
            one = torch.ones(1, dtype=torch.float64, device=solver.spde.device)
            totals = self.term.pull_back([samples], one)
        used = [solver.capture.tensors[key] for key in sums]
        weights = [total.to(t.dtype) for total, t in zip(sums.values(), used, strict=True)]
        total = self.parameters.gradient(used, weights)
        if not all(raw(part).isfinite().all() for part in (total, *totals)):
            raise ReplayError(
                f"{self.label}: the quantity or its gradient is not finite for one of the samples "
                f"{samples[0]} to {samples[-1]}, although every path is. The equation or the "
                "quantity has no derivative at a value that a path takes (as sqrt has none at 0), "
                "or the paths are too sensitive for this precision."
            )
        return total

    def _add(self, batch: range, total: Tensor) -> None:
        total = total if self._open is None else self._open + total
        self.samples, closed = batch.stop, self._closed
        if closed is None:
            self.moments = GroupMoments.of(self.samples, total)
        else:
            self.moments = closed.with_group(self.samples - closed.count, total)
        if batch.stop == group_end(batch.start, self._few):
            self._closed, self._open = self.moments, None
        else:
            self._open = total


@dataclass(repr=False, eq=False)
class GradientEstimate(Estimate):
    """The gradient of an expectation. Errors, variances and the plan are the gradient's own.

    `mean` has the parameter's shape if one real tensor was given, and is otherwise one vector.

    Attributes:
        names: those of the parameters, or their positions if they have none.
    """

    names: list[str]
    _split: Callable[[Tensor], tuple[Tensor, ...]]

    @property
    def gradients(self) -> tuple[Tensor, ...]:
        """The gradient in each parameter, in its shape and in double precision."""
        assert isinstance(self.mean, Tensor)
        return self._split(self.mean)

    @property
    def standard_errors(self) -> tuple[Tensor, ...]:
        """The sampling error of each entry of `gradients`."""
        return self._split(self.standard_error)

    def _headline(self) -> list[str | Table]:
        table = [["parameter", "gradient", "standard error"]]
        for name, part, error in zip(self.names, self.gradients, self.standard_errors, strict=True):
            if part.numel() > _LISTED_ENTRIES or part.is_complex():
                size = f"{name} (norm of {part.numel():,})"
                table.append([size, f"{part.norm():.6g}", f"{error.norm():.2e}"])
                continue
            for at in product(*map(range, part.shape)):
                entry = f"{name}{list(at)}" if at else name
                table.append([entry, f"{part[at]:.6g}", f"{error[at]:.2e}"])
        return [table]


class GradientRun(Run):
    """A run whose samples are gradients."""

    def __init__(
        self, solver: Solver, seed: int, policy: Policy, budget: Budget, parameters: Parameters
    ) -> None:
        super().__init__(solver, seed, policy, budget)
        self.parameters = parameters

    def _new_term(self, index: Index) -> Sampler:
        return GradientTerm(Term(self.solver, *index, self.seed), self.parameters)

    def _assemble(self, terms: Sequence[Any], **fields: Any) -> Estimate:
        if self.done:
            self.solver.warn_of_lost_gradients()
            self.solver.warn_if_flat()
        parameters = self.parameters
        mean = torch.stack([term.moments.mean for term in terms]).sum(0)
        if parameters.single and not parameters.tensors[0].is_complex():
            mean = parameters.split(mean)[0]
        return GradientEstimate(mean, **fields, names=parameters.names, _split=parameters.split)
