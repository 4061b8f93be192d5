"""The models that a detection compares: the run file's model, with its background changed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation, hellings_downs
from hpcpta.model.parameters import Parameters
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Mask, Matrix, Vector


def background_mask(model: Model) -> Mask:
    """Return which of a model's free parameters belong to the background: to its spectrum, or to its ORF."""
    return np.isin(model.parameters.free_indices, model.background.process.indices) | orf_mask(model)


def orf_mask(model: Model) -> Mask:
    """Return which of a model's free parameters belong to the background's ORF. A fixed ORF has none."""
    orf = model.background.correlation
    return np.isin(model.parameters.free_indices, orf.indices if isinstance(orf, SampledCorrelation) else [])


def without_sampled_correlation(model: Model) -> Model:
    """Return the model with Hellings-Downs in place of the background's sampled ORF, or as it is if it has none.

    That ORF's parameters stay in the full vector, but are fixed and have no effect.
    """
    orf = model.background.correlation
    if not isinstance(orf, SampledCorrelation):
        return model
    parameters = [
        replace(parameter, value=0.0) if index in orf.indices else parameter
        for index, parameter in enumerate(model.parameters.all)
    ]
    other_orfs = [other for other in model.parameters.sampled_orfs if other is not orf]
    return replace(
        correlated(model, hellings_downs(model.positions)),
        parameters=Parameters(parameters, model.parameters.populations, other_orfs),
    )


def correlated(model: Model, correlation: Matrix) -> Model:
    """Return the model with this fixed ORF, (pulsars, pulsars), for its background."""
    return _in_place_of_background(model, [CommonProcess(model.background.process, correlation)])


def with_fixed_background(model: Model, components: Sequence[tuple[Matrix, Vector]]) -> Model:
    """Return the model with a sum of backgrounds, which have no free parameters, in place of its own.

    Each component is an ORF, (pulsars, pulsars), and the values at which the background's free parameters are fixed.
    """
    process = model.background.process
    parameters = list(model.parameters.all)
    for index in process.indices:  # Nothing reads these any more: each component gets copies of its own.
        parameters[index] = replace(parameters[index], value=math.nan)
    commons = []
    for correlation, fixed_values in components:
        point = np.zeros(len(model.parameters.free))
        point[background_mask(model)] = fixed_values
        values = model.parameters.expand(point)
        new_indices = len(parameters) + np.arange(len(process.indices))
        commons.append(CommonProcess(replace(process, indices=new_indices), correlation))
        parameters += [replace(parameters[index], value=float(values[index])) for index in process.indices]
    return replace(
        _in_place_of_background(model, commons),
        parameters=Parameters(parameters, model.parameters.populations, model.parameters.sampled_orfs),
    )


def _in_place_of_background(model: Model, commons: Sequence[CommonProcess]) -> Model:
    """Return the model with these common processes instead of its background, ahead of its other ones."""
    return replace(model, commons=(*commons, *(other for other in model.commons if other is not model.background)))
