"""Building the equation, the scheme and the quantity that the settings describe.

A config picks modules from the tables here by name. It can import nothing and run no code.
"""

import inspect
import keyword
import unicodedata
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchspde.cli import formulas, values
from torchspde.cli.config import Settings, chosen, section
from torchspde.cli.operations import FIELD, OVER_TIME, Node, calculate, calculate_quantity
from torchspde.cli.spelling import suggestion
from torchspde.engines.observers import RunningMax, TimeAverage
from torchspde.model import equations, initial, spectra
from torchspde.model.domain import Periodic
from torchspde.model.field import Field
from torchspde.model.ingredient import Ingredient, Sign
from torchspde.model.spde import SPDE
from torchspde.multilevel.mlmc import MLMC
from torchspde.multilevel.plans import Hierarchy
from torchspde.noise.streams import resolve_seed
from torchspde.schemes import exponential
from torchspde.schemes.base import Scheme

_NOISES = (
    spectra.WhiteNoise,
    spectra.PowerLawNoise,
    spectra.MaternNoise,
    spectra.SquaredExponentialNoise,
    spectra.FreeNoise,
)
# For each role: the variable of its formulas, and the modules that can play it.
_ROLES: dict[str, tuple[str, tuple[type, ...]]] = {
    "decay": ("k", (spectra.Diffusion,)),
    "reaction": ("u", ()),
    "noise": ("k", _NOISES),
    "initial": ("x", (initial.Values, initial.Coefficients, initial.GaussianField)),
    "coefficients": ("k", ()),
}
# The arguments of those modules that are not single numbers.
_INNER_ROLES = {"tail": "noise", "spectrum": "noise", "mean": "initial"}
_ARRAYS = ("q", "values", "coefficients")
_READY_MADE_KEYS = ("name", "b", "amplitude", "gain", "learn")


class Parameters(Ingredient):
    """The learnt numbers that the formulas of one equation share."""

    def __init__(self, numbers: Mapping[str, tuple[float, Sign]]) -> None:
        super().__init__(list(numbers), (), **numbers)


class Formula:
    """A pointwise formula as a function of one tensor.

    It is no module, so that the learnt numbers are registered once, on the equation.
    """

    def __init__(self, tree: Node, variable: str, parameters: Parameters) -> None:
        self.tree, self.variable, self.parameters = tree, variable, parameters
        self.names = set(tree.names())

    def learnt(self) -> dict[str, Tensor]:
        return {name: getattr(self.parameters, name) for name in self.names - {"u", "k", "x"}}

    def __call__(self, argument: Any) -> Any:
        result = calculate(self.tree, {**self.learnt(), self.variable: argument}, argument.dtype)
        return result if self.variable in self.names else result + torch.zeros_like(argument)


class Quantity(Formula):
    """A formula as a function of a `Field`."""

    def __call__(self, argument: Field) -> Any:
        return calculate_quantity(self.tree, argument, self.learnt(), "x" in self.names)


class Model:
    """What the settings describe.

    Attributes:
        scheme: the scheme, with its equation.
        settings: the settings with the seed and the equation's defaults filled in.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = {**settings, "seed": resolve_seed(settings["seed"])}
        equation = section(settings, "equation")
        self.fixed: dict[str, float] = {}
        self.learnt: dict[str, tuple[float, Sign]] = {}
        self.used: set[str] = set()
        self.parameters = Parameters({})
        # Parameters are made in the run's precision, so that a float64 run starts unrounded.
        before = torch.get_default_dtype()
        torch.set_default_dtype(getattr(torch, settings["dtype"]))
        try:
            spde = self._ready_made(equation) if "name" in equation else self._own(equation)
        finally:
            torch.set_default_dtype(before)
        self.scheme: Scheme = getattr(exponential, settings["scheme"])(spde)

    def mlmc(self, levels: Any) -> MLMC:
        """The estimator of the settings' quantity."""
        return MLMC(
            self.scheme,
            self.quantity(self.settings["quantity"]),
            Hierarchy(**levels) if isinstance(levels, dict) else levels,
            **chosen(self.settings, "times", "engine", "chunk_size"),
        )

    def quantity(self, text: str) -> Any:
        """What `MLMC` takes as its quantity."""
        tree = self._of_field("quantity", text, list(self.learnt))
        if tree.operation not in OVER_TIME:
            return None if tree.operation == "name" else Quantity(tree, "u", self.parameters)
        inner = Quantity(tree.operands[0], "u", self.parameters)
        average = tree.operation == "time_average"
        return TimeAverage(inner, tree.value) if average else RunningMax(inner)

    def statistic(self, text: str, where: str) -> Quantity:
        """A statistic for `MomentLoss`. It also applies to data, so it uses nothing learnt."""
        tree = self._of_field(where, text, [])
        if tree.width == FIELD or tree.operation in OVER_TIME:
            raise ValueError(
                f"{where} must give numbers at one time, as mean(u**4) does: {text!r}."
            )
        return Quantity(tree, "u", self.parameters)

    def _of_field(self, where: str, text: str, learnt: list[str]) -> Node:
        tree = formulas.parse(where, text, ["u", "x", *learnt], self.fixed, of_field=True)
        if "u" not in tree.names():
            raise ValueError(f"{where} must depend on u, as norm(u)**2 does, but is {text!r}.")
        return tree

    def _ready_made(self, equation: dict[str, Any]) -> SPDE:
        if stray := [key for key in equation if key not in _READY_MADE_KEYS]:
            raise ValueError(
                f"equation.{stray[0]} cannot change the ready-made {equation['name']} equation, "
                "which takes b, amplitude, gain and learn. To define your own, leave out the name."
            )
        make = getattr(equations, equation.pop("name"))
        for key, parameter in inspect.signature(make).parameters.items():
            if key != "learn":
                self.settings[f"equation.{key}"] = equation.setdefault(key, parameter.default)
        return make(**equation)

    def _own(self, equation: dict[str, Any]) -> SPDE:
        if stray := [key for key in _READY_MADE_KEYS[:-1] if key in equation]:
            raise ValueError(
                f"equation.{stray[0]} belongs to a ready-made equation. Name one with --equation, "
                f"or move {stray[0]} under equation.parameters."
            )
        if "decay" not in equation:
            raise ValueError(
                "Name an equation, as in --equation trigonometric, or define one: it needs at "
                "least equation.decay, such as 0.1*k**2."
            )
        self._declare(equation)
        parts = {
            role: self._ingredient(f"equation.{role}", role, equation[role])
            for role in _ROLES
            if role in equation
        }
        if idle := [name for name in self.learnt if name not in self.used]:
            raise ValueError(f"equation.learn lists {idle[0]}, which no formula of it uses.")
        spde = SPDE(Periodic(equation["length"]), final_time=equation["final_time"], **parts)
        if self.learnt:
            spde.add_module("parameter", self.parameters)
        return spde

    def _declare(self, equation: dict[str, Any]) -> None:
        # Python's parser folds look-alike letters, such as the two mus, into one.
        def folded(name: str) -> str:
            return unicodedata.normalize("NFKC", name)

        numbers = {folded(key): value for key, value in equation.get("parameters", {}).items()}
        learn, signed = ([*map(folded, equation.get(key, []))] for key in ("learn", "signed"))
        for name in numbers:
            _check_name(name, name in learn)
        for name in learn + signed:
            if name not in numbers:
                hint = "Give its start there; a module has its own learn."
                raise ValueError(
                    f"{name} is to be learnt, but is not in equation.parameters. "
                    + suggestion(name, numbers, hint)
                )
        if stray := [name for name in signed if name not in learn]:
            raise ValueError(f"equation.signed lists {stray[0]}. Add it to equation.learn too.")
        self.fixed = {name: value for name, value in numbers.items() if name not in learn}
        self.learnt = {name: (numbers[name], "any" if name in signed else "kept") for name in learn}
        self.parameters = Parameters(self.learnt)

    def _ingredient(self, where: str, role: str, given: Any) -> Any:
        variable, modules = _ROLES[role]
        names = [module.__name__ for module in modules]
        given = {"name": given} if given in names else given
        if isinstance(given, list) and role == "noise":
            given = {"name": "FreeNoise", "q": given}
        if isinstance(given, list):
            raise ValueError(f"{where} cannot be a list. Give a formula, or one of {names}.")
        if isinstance(given, dict) and modules:
            arguments = dict(values.mapping(where, given))
            if "name" not in arguments:
                raise ValueError(f"{where} needs a name: one of {', '.join(names)}.")
            name = values.one_of(*names)(f"{where}.name", arguments.pop("name"))
            return self._module(where, modules[names.index(name)], arguments)
        text = values.formula(where, given)
        tree = formulas.parse(where, text, [variable, *self.learnt], self.fixed)
        self.used.update(tree.names())
        formula = Formula(tree, variable, self.parameters)
        try:
            formula(torch.ones(2))
        except RuntimeError:
            raise ValueError(f"{where} orders or rounds a complex number: {text!r}.") from None
        return formula

    def _module(self, where: str, module: type, given: dict[str, Any]) -> Any:
        signature = inspect.signature(module).parameters
        for key in given:
            if key not in signature:
                hint = suggestion(key, signature)
                raise ValueError(f"{where}: {module.__name__} has no {key}. {hint}")
        for key, parameter in signature.items():
            if parameter.default is parameter.empty and given.get(key) is None:
                raise ValueError(f"{where}: {module.__name__} needs a value for {key}.")
        learn = values.list_of(values.text)(f"{where}.learn", given.get("learn") or [])
        arguments = {
            key: self._argument(f"{where}.{key}", key, value, key in learn)
            for key, value in given.items()
            if value is not None and key != "learn"
        }
        return module(**arguments, learn=learn)

    def _argument(self, where: str, key: str, value: Any, learnt: bool) -> Any:
        if key in _INNER_ROLES and learnt and not isinstance(value, dict):
            return values.one_or_list(self._number)(where, value)
        if key in _INNER_ROLES:
            return self._ingredient(where, _INNER_ROLES[key], value)
        if key == "coefficients" and isinstance(value, str):
            return self._ingredient(where, key, value)
        if key in _ARRAYS:
            return values.list_of(self._number)(where, value)
        return self._number(where, value)

    def _number(self, where: str, value: Any) -> Any:
        """A module's number, which may be a formula in the fixed parameters."""
        if not isinstance(value, str):
            return values.number(where, value)
        tree = formulas.parse(where, value, list(self.learnt), self.fixed)
        if tree.operation != "number":
            raise ValueError(f"{where} cannot use a learnt parameter. Give the module a learn.")
        return tree.value


def _check_name(name: str, learnt: bool) -> None:
    taken = name in formulas.RESERVED or keyword.iskeyword(name)
    if learnt:  # it becomes an attribute of a module
        taken |= hasattr(nn.Module(), name) or name in ("self", "learn", "arrays")
        taken |= name.startswith(("_", "log_", "bits_", "zero_"))
    if taken or not name.isidentifier():
        raise ValueError(
            f"equation.parameters cannot have one called {name!r}. Choose another name, "
            "of letters, digits and underscores."
        )
