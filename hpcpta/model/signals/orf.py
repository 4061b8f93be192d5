"""What `correlation` may be in the table of a common process: its further keys, and how the ORF is built."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from hpcpta.errors import InputError
from hpcpta.model.correlations import CORRELATIONS, FAMILIES, Family, SampledCorrelation, is_positive
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.model.functions import Function
from hpcpta.model.priors import Prior, uniform
from hpcpta.model.signals.context import Context
from hpcpta.quantities import Matrix

Values = Mapping[str, Prior | float]  # a number or a prior for each key


class OrfKind(Protocol):
    """A form of the overlap reduction function (ORF), which a common process can name as its `correlation`."""

    def keys(self) -> list[str]:
        """Return the keys that this ORF adds to the table of its process."""

    def parameters(self, stated: Values, of_spectrum: Collection[str]) -> Values:
        """Return the ORF's parameters, given the table's numbers and priors, and which are the spectrum's."""

    def build(self, parameters: Values, context: Context) -> Matrix | SampledCorrelation:
        """Return the ORF's matrix if it is fixed. Otherwise add its parameters to the model, and return the ORF."""


@dataclass(frozen=True)
class FixedOrf:
    """An ORF without parameters."""

    function: Callable[[Matrix], Matrix]  # from unit vectors, (pulsars, 3), to (pulsars, pulsars)

    def keys(self) -> list[str]:
        """Return no keys, since a fixed ORF adds none to the table of its process."""
        return []

    def parameters(self, stated: Values, of_spectrum: Collection[str]) -> Values:
        """Return no parameters, since a fixed ORF has none."""
        return {}

    def build(self, parameters: Values, context: Context) -> Matrix:
        """Return the fixed ORF's matrix for the array's pulsars."""
        return self.function(context.array.positions)


@dataclass(frozen=True)
class LinearOrf:
    """An ORF that is a sum of functions of the angle between the pulsars, each with its own coefficient."""

    family: Family

    def keys(self) -> list[str]:
        """Return the key that sets all of the ORF's coefficients at once, and the key of each."""
        return [self.family.key, *self.family.keys]

    def parameters(self, stated: Values, of_spectrum: Collection[str]) -> Values:
        """Return each coefficient of the ORF: as its own key states it, or the key for all, or the default prior."""
        for_all = stated.get(self.family.key, uniform(-self.family.bound, self.family.bound))
        return {key: stated.get(key, for_all) for key in self.family.keys}

    def build(self, parameters: Values, context: Context) -> Matrix | SampledCorrelation:
        """Return the ORF's matrix if all its coefficients are fixed. Otherwise add them, and return the ORF."""
        return _build_with_parameters(self.family, parameters, context)


@dataclass(frozen=True)
class FunctionOrf:
    """An ORF given as function(a, b, **parameters), for the unit vectors a and b of any two pulsars."""

    function: Function
    defaults: Values = field(default_factory=dict)  # for the parameters that a table does not state

    def keys(self) -> list[str]:
        """Return the arguments of the ORF's function after the two unit vectors."""
        return list(_further_arguments(self.function))

    def parameters(self, stated: Values, of_spectrum: Collection[str]) -> Values:
        """Return the arguments of the ORF's function that have values. Raise ValueError if a needed one has none."""
        stated = {**self.defaults, **stated}
        arguments = _further_arguments(self.function)
        for name, is_needed in arguments.items():
            if is_needed and (name in of_spectrum or name not in stated):
                hint = (
                    "Rename it: the spectrum has that name." if name in of_spectrum else "Give it a number or a prior."
                )
                raise ValueError(f"the correlation's argument {name} has no value. {hint}")
        return {name: stated[name] for name in arguments if name in stated and name not in of_spectrum}

    def build(self, parameters: Values, context: Context) -> Matrix | SampledCorrelation:
        """Return the function's matrix if all its parameters are fixed. Otherwise add them, and return the ORF."""
        return _build_with_parameters(self.function, parameters, context)


# By the name that a run file gives. The registry adds those of other modules.
ORFS: dict[str, OrfKind] = {
    **{name: FixedOrf(function) for name, function in CORRELATIONS.items()},
    **{name: LinearOrf(family) for name, family in FAMILIES.items()},
}


def orf_kind(correlation: str | Function) -> OrfKind:
    """Return the form of ORF that a table's `correlation` stands for, which is a name or a user's function."""
    return FunctionOrf(correlation) if callable(correlation) else ORFS[correlation]


def _further_arguments(function: Function) -> dict[str, bool]:
    """Return the arguments of an ORF's function after the two unit vectors, and whether each needs a value."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[2:]
    except ValueError:  # a built-in, such as numpy.dot
        return {}
    return {
        argument.name: argument.default is argument.empty
        for argument in arguments
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def _build_with_parameters(
    form: Family | Function, parameters: Values, context: Context
) -> Matrix | SampledCorrelation:
    """Return an ORF's matrix if its parameters are all fixed. Otherwise add them to the model, and return the ORF.

    Raises InputError if the matrix is not symmetric, or is not positive where its parameters can be.
    """
    positions = context.array.positions
    where = f"{context.array.origin}: process {context.name}"
    medians = {key: value.quantile(0.5) if isinstance(value, Prior) else value for key, value in parameters.items()}
    is_sampled = medians != parameters
    # For these checks the ORF's parameters make a vector of their own.
    orf = SampledCorrelation(form, tuple(parameters), np.arange(len(parameters)), positions)
    matrix = orf.at(np.array(list(medians.values())))
    if isinstance(form, Family):
        is_symmetric = True
        hint = "Give it smaller values."
    else:
        is_symmetric = np.allclose(matrix, [[form(a, b, **medians) for b in positions] for a in positions])
        hint = "Check its value for a pulsar with itself."
    if not (is_symmetric and (is_sampled or (is_positive(matrix) and matrix.any()))):
        raise InputError(f"{where}: the correlation's matrix is not symmetric and positive semi-definite. {hint}")
    if not is_sampled:
        return matrix
    if CoupledPrior(list(parameters.values()), (), [orf]).valid_levels(orf) is None:
        hint = "Centre them on a correlation that is, such as none."
        raise InputError(f"{where}: the correlation's matrix is positive at hardly any point of its priors. {hint}")
    return replace(orf, indices=np.array(list(context.add_parameters(parameters).values()), dtype=np.intp))
