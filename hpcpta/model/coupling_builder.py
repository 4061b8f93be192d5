"""Builds what ties the pulsars together: the common processes' correlations, and the populations of their noise."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hpcpta.errors import InputError
from hpcpta.model.correlations import CORRELATIONS, FAMILIES, SampledCorrelation, is_positive
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.model.parameters import Parameter
from hpcpta.model.population import MEMBERS, Population, default_priors
from hpcpta.model.priors import Prior
from hpcpta.model.process import Process
from hpcpta.model.settings import CommonSettings, ProcessSettings
from hpcpta.quantities import Matrix

Add = Callable[[str, Prior | float], int]  # a parameter, by its key. Returns its slot


def correlation_of(settings: CommonSettings, positions: Matrix, add: Add, place: str) -> Matrix | SampledCorrelation:
    given, parameters = settings.correlation, settings.correlation_parameters()
    if not callable(given) and given in CORRELATIONS:
        return CORRELATIONS[given](positions)
    middle = {key: each.quantile(0.5) if isinstance(each, Prior) else each for key, each in parameters.items()}
    own = SampledCorrelation(
        given if callable(given) else FAMILIES[given], (*middle,), np.arange(len(middle)), positions
    )
    matrix, is_sampled = own.at(np.array([*middle.values()])), middle != parameters
    symmetric = not callable(given) or np.allclose(
        matrix, [[given(a, b, **middle) for b in positions] for a in positions]
    )
    if not (symmetric and (is_sampled or (is_positive(matrix) and matrix.any()))):
        cure = "Check its value for a pulsar with itself." if callable(given) else "Give it smaller values."
        raise InputError(f"{place}: the correlation's matrix is not symmetric and positive semi-definite. {cure}")
    if not is_sampled:
        return matrix
    if CoupledPrior([*parameters.values()], (), [own]).valid_levels(own) is None:
        cure = "Centre them on a correlation that is, such as none."
        raise InputError(f"{place}: the correlation's matrix is positive at hardly any point of its priors. {cure}")
    slots = np.array([add(key, value) for key, value in parameters.items()], dtype=np.intp)
    return SampledCorrelation(own.form, own.keys, slots, positions)


def population_of(
    members: Mapping[str, tuple[Process, ProcessSettings]], every: Sequence[Parameter], add: Add, place: str
) -> Population:
    """From the process of each pulsar that belongs to it, and its table."""
    (first, (process, settings)), *others = members.items()

    def shared(each: ProcessSettings) -> tuple[object, ...]:
        return each.hierarchical, *(each.parameters()[key] for key in MEMBERS)

    if odd := [name for name, (_, each) in others if shared(each) != shared(settings)]:
        cure = "Give them the same, or set hierarchical = false for one."
        raise InputError(f"{place}: {first} and {odd[0]} have different priors, and so no one population. {cure}")
    priors = [every[slot].value for slot in process.indices]
    box = np.array([(prior.low, prior.high) for prior in priors if isinstance(prior, Prior)])
    own = default_priors(box) | (settings.hierarchical if isinstance(settings.hierarchical, dict) else {})
    slots = np.array([add(key, value) for key, value in own.items()], dtype=np.intp)
    return Population(process.name, slots, np.column_stack([each.indices for each, _ in members.values()]), box)
