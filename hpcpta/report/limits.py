"""Upper limits in figures and tables. Each is the 95% point for a prior that is flat in the amplitude."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpta.inference.noise_models import draws_while_on, switch_names
from hpcpta.inference.prior_edges import AMPLITUDE, REACHES, share_near
from hpcpta.inference.upper_limit import LEAST_EFFECTIVE_DRAWS, LEVEL, flat_prior_weights
from hpcpta.inference.verdict import background_limit, background_parameters
from hpcpta.model.grids import Grid
from hpcpta.model.priors import Prior
from hpcpta.model.signals.process_settings import SPECTRA, spectrum_of
from hpcpta.quantities import YEAR_S, Array, Mask, Matrix, Vector
from hpcpta.report.inputs import Run

MOST_AT_FLOOR = 0.02  # the share of draws near its prior's lower bound, up to which an amplitude is bounded from below

Limit = Mapping[str, Any]  # on a background, as summary.json has it


def limit_of_run(run: Run, draws: Mapping[str, Matrix]) -> Limit | None:
    """Return the upper limit on a run's first common process, or None if that is measured."""
    summary = run.result.summary
    return background_limit(summary, draws.__getitem__, run.metadata.priors, run.metadata.commons)


def limited_parameter(limit: Limit | None) -> dict[str, float]:
    """Return a background's limit as a value of its sampled parameter, by that one's name. It is {} without a value."""
    if not limit or limit["value"] is None:
        return {}
    if limit["amplitude"].endswith("_2009"):
        return {f"{limit['process']}_{limit['amplitude']}": limit["value"]}
    return {f"{limit['process']}_log10_{limit['amplitude']}": float(np.log10(limit["value"]))}


def is_amplitude(name: str) -> bool:
    """Return whether a parameter is the amplitude of a noise or a signal, on which a limit can be set."""
    return bool(AMPLITUDE.search(name)) or name == "cw_log10_h"


def flat_prior_limit(values: Array, amplitudes: Vector, prior: Prior, is_logarithm: bool = True) -> Array | None:
    """Return the 95% point of `values`, (draws, ...), for a prior flat in the amplitude that was drawn with them.

    None if too few draws carry the weight.
    """
    weights = flat_prior_weights(amplitudes, prior, is_logarithm)
    if weights.sum() ** 2 < LEAST_EFFECTIVE_DRAWS * (weights @ weights):
        return None
    return np.quantile(values, LEVEL, axis=0, weights=weights, method="inverted_cdf")


def amplitude_limits(
    draws: Mapping[str, Vector], priors: Mapping[str, Prior], background: str = ""
) -> dict[str, float | None]:
    """Return the limit on each of these parameters that is an amplitude with no lower bound, or whose prior wants one.

    A limit is None where too few draws carry the weight. The parameter `background` is judged as the headline does.
    """
    limits: dict[str, float | None] = {}
    for name, values in draws.items():
        if not (is_amplitude(name) and len(values)):
            continue
        prior = priors[name]
        most_at_floor = REACHES if name == background and "_log10_rho_" not in name else MOST_AT_FLOOR
        if prior.kind == "linear_exp" or share_near(values, prior.low) > most_at_floor:
            limit = flat_prior_limit(values, values, prior, is_logarithm=not name.endswith("_2009"))
            limits[name] = None if limit is None else float(limit)
    return limits


def limits_or_none(run: Run, draws: Mapping[str, Matrix], names: list[str]) -> dict[str, float | None]:
    """Return the `amplitude_limits` of these parameters of a run. That of an optional process holds while it is on."""
    summary = run.result.summary
    switches = switch_names(summary.get("noise_models", {}))
    while_on = {name: draws_while_on(name, draws.__getitem__, switches).ravel() for name in filter(is_amplitude, names)}
    background = next(iter(background_parameters(summary, run.metadata.commons)), "")
    return amplitude_limits(while_on, run.metadata.priors, background)


def parameter_limits(run: Run, draws: Mapping[str, Matrix], names: list[str]) -> dict[str, float]:
    """Return the limit on each of these parameters that is an amplitude without a lower bound, if the draws give it."""
    return {name: limit for name, limit in limits_or_none(run, draws, names).items() if limit is not None}


def unbounded_frequencies(run: Run, draws: Mapping[str, Matrix], process: str) -> Mask:
    """Return at which frequencies a common process has no lower bound, and too few draws for an upper limit."""
    count = len(run.spectra[process]["hz"])
    table = run.metadata.commons[process]
    if table["spectrum"] == "free":
        names = [f"{process}_log10_rho_{index}" for index in range(count)]
    else:
        names = [next((f"{process}_{key}" for key in table if is_amplitude(f"_{key}")), "")] * count
    limits = limits_or_none(run, draws, [name for name in dict.fromkeys(names) if name in draws])
    return np.array([name in limits and limits[name] is None for name in names])


def spectrum_limits(run: Run, draws: Mapping[str, Matrix], process: str) -> Vector:
    """Return the limit on log10 rho at each frequency of a common process. It is NaN wherever there is none."""
    table = run.metadata.commons[process]
    hz = np.array(run.spectra[process]["hz"])
    none = np.full(len(hz), np.nan)
    if table["spectrum"] == "free":
        names = [f"{process}_log10_rho_{index}" for index in range(len(hz))]
        limits = parameter_limits(run, draws, [name for name in names if name in draws])
        return np.array([limits.get(name, np.nan) for name in names])
    if table["spectrum"] not in SPECTRA:  # a user's function, which is not at hand
        return none
    spectrum = spectrum_of(table["spectrum"], common=True)
    keys = list(spectrum.defaults(common=True))
    amplitude = f"{process}_{keys[0]}"
    if amplitude not in draws or not parameter_limits(run, draws, [amplitude]):
        return none
    columns = [draws[name].ravel() if (name := f"{process}_{key}") in draws else table[key] for key in keys]
    is_harmonic = "frequencies" in table or "refit_of" in run.result.summary
    width_per_yr = hz[0] * YEAR_S if is_harmonic else 1 / run.metadata.years
    grid = Grid(hz * YEAR_S, np.full(len(hz), width_per_yr), False)
    variances = spectrum.variances(grid, np.array(np.broadcast_arrays(*columns))[:, :, None])
    log10_rho = np.log10(np.broadcast_to(variances, (len(columns[0]), len(hz))).clip(1e-100)) / 2
    limit = flat_prior_limit(log10_rho, columns[0], run.metadata.priors[amplitude], keys[0].startswith("log10_"))
    return none if limit is None else limit
