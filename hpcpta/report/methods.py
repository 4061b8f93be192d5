"""A run's data, model, priors and sampling in words, which could be the methods section of a paper."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from hpcpta import __version__
from hpcpta.data.size_limits import whole_steps
from hpcpta.errors import InputError
from hpcpta.inference.verdict import mixing, slowest
from hpcpta.quantities import DAY_S, YEAR_S, Matrix
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.limits import limit_of_run
from hpcpta.report.noise_text import PROCESS_NAMES, NoiseText
from hpcpta.report.phrases import (
    POWER_LAW_SENTENCE,
    SPECTRA,
    counted,
    listed,
    parameter_sentence,
    selection_words,
    setting_words,
    spread,
    which_pulsars,
)
from hpcpta.report.symbols import parameter_symbol, symbol
from hpcpta.sampling.method import Method
from hpcpta.store.atomic import read_document
from hpcpta.store.model_record import Setting
from hpcpta.store.run_folder import RunFiles

CORRELATIONS = {
    "hd": "It has the Hellings-Downs correlation between pulsars.",
    "none": "It is uncorrelated between pulsars.",
    "monopole": "It has a monopolar correlation between pulsars.",
    "dipole": "It has a dipolar correlation between pulsars.",
    "st": "It has the correlation of scalar-transverse waves between pulsars.",
    "spline": "Its correlation between pulsars is a cubic spline through seven values, from 0° to 180°.",
    "bins": "Its correlation between pulsars is constant in each of seven bins of angle.",
    "legendre": "Its correlation between pulsars is a sum of Legendre polynomials up to order 5.",
    "harmonics": "Its correlation is that of a sky of positive power, in spherical harmonics up to l = {lmax}.",
}
SAMPLERS: dict[str, str] = {
    Method.METROPOLIS_WITHIN_GIBBS: "Metropolis-within-Gibbs",
    Method.COLLAPSED_GIBBS: "collapsed Gibbs sampling",
    Method.METROPOLIS: "adaptive Metropolis",
    Method.SWEEP: "Metropolis steps in one parameter at a time",
}
BY_KEY_OF_DETECTION = {
    "optimal_statistic": "The correlation was measured by the optimal statistic (Anholm et al. 2009).",
    "noise_marginalised": "It was also averaged over the posterior of the uncorrelated model (Vigeland et al. 2018).",
    "ln_bayes_factor": "Bayes factors between models of the correlation come from bridge sampling (Meng & Wong 1996).",
    "f_statistics": "Single sources were sought by the Fp and Fe statistics (Ellis et al. 2012).",
}
NOT_PARAMETERS = ("frequencies", "span_years", "cutoff_per_yr", "lmax")  # the other numbers in a common process's table
UNRECORDED = (
    "This folder has no record of the pulsars' frequencies and fixed parameters, since an earlier release made it. "
    "Give the run's command again, which samples nothing more, to have them stated here."
)


def paragraphs(sources: Sources, draws: Mapping[str, Matrix]) -> dict[str, str]:
    """Return the statement of the model of a report's run, as plain paragraphs by their titles."""
    if not (run := sources.run):
        return {}
    is_refit = "refit_of" in run.result.summary
    noise = NoiseText(run.model, run.metadata) if run.model else None
    sentences = {"Data": [*_data(run)]}
    if not is_refit:
        sentences["Likelihood"] = [
            "The timing residuals are modelled as a sum of Gaussian noise and signals. Each pulsar's linearised timing "
            "model is marginalised analytically, under a flat prior (van Haasteren et al. 2009).",
            *(noise.timing() if noise else ()),
        ]
    sentences["Common signals"] = [*_commons(run)]
    if noise:
        sentences["White noise"] = [*noise.white()]
        sentences["Each pulsar's noise"] = [*noise.processes()]
        sentences["Deterministic delays"] = [*noise.delays()]
        sentences["Single source"] = [*noise.source()]
    elif not is_refit:
        sentences["Other parameters"] = [*_other_priors(run), UNRECORDED]
    for title in ("Common signals", "Each pulsar's noise"):
        if any(re.search(f"{SPECTRA['power_law']}[.:]", sentence) for sentence in sentences.get(title, ())):
            sentences[title].append(POWER_LAW_SENTENCE)
            break
    sentences["Sampling"] = [*_sampling(sources, run, draws)]
    sentences["Detection statistics"] = [*_detection(sources.detection or {})]
    sentences["Sensitivity"] = [*_sensitivity(sources.sensitivity)] if sources.sensitivity else []
    return {title: " ".join(filter(None, text)) for title, text in sentences.items() if text}


def _data(run: Run) -> Iterator[str]:
    """Yield sentences on which TOAs a run has."""
    summary = run.result.summary
    record = run.model
    kind = "simulated " if record and record.is_mock else ""
    dates = ", from MJD {:.0f} to {:.0f}".format(*record.mjd_range) if record else ""
    toas = f"{summary['toas']:,} {kind}times of arrival (TOAs) of {counted(summary['pulsars'], 'pulsar')}"
    yield f"The data are {toas}. They span {run.metadata.years:.2f} yr{dates}."
    if arrays := sorted({array for pulsar in run.metadata.pulsars for array in pulsar.arrays}):
        yield f"They come from {listed(arrays)}. Where arrays share a pulsar, each keeps its own timing model."
    readings = run.readings.get("pulsars", {}).values()
    if made_by := sorted({f"{reading['package']} and the ephemeris {reading['ephemeris']}" for reading in readings}):
        yield f"Residuals were formed from par and tim files with {', or with '.join(made_by)}."
    for array, keys in record.data.items() if record else ():
        of_array = f" of {array}" if array else ""
        for selection in filter(
            None, ({"mjd": keys["mjd_range"]} if "mjd_range" in keys else None, keys.get("select"))
        ):
            yield f"Only the TOAs{of_array} {selection_words(selection)} were kept."
        if sigma := keys.get("clip_sigma"):
            yield f"TOAs{of_array} over {sigma:g} standard deviations from their prediction by the others were dropped."
        if names := keys.get("noise"):
            yield f"The noise dictionary{of_array} is {listed(names)}."


def _commons(run: Run) -> Iterator[str]:
    """Yield sentences on the processes that all pulsars share, and on the errors of the ephemeris."""
    metadata = run.metadata
    for name, table in metadata.commons.items():
        title = "The gravitational-wave background" if name == "gw" else f"The signal {name}"
        spectrum = SPECTRA.get(table["spectrum"], f"the spectrum of {table['spectrum']}")
        yield f"{title} is a Gaussian process that is common to all pulsars, with {spectrum}."
        if "frequencies" in table or "refit_of" in run.result.summary:
            yield f"It is a sum over {_harmonics(run, name)}."
        else:
            cutoff = f", above {table['cutoff_per_yr']:g}/yr" if "cutoff_per_yr" in table else ""
            yield f"It is continuous in frequency{cutoff}."
        is_detections = name == "gw" and run.result.folder.parts[-2:] == ("detection", "hd")
        correlation = "hd" if is_detections else table["correlation"]
        known = CORRELATIONS.get(correlation)
        yield (
            known.format(lmax=int(table.get("lmax", 0)))
            if known
            else f"Its correlation between pulsars is {correlation}."
        )
        yield parameter_sentence(_common_parameters(run, name), metadata.priors)
    if metadata.ephemeris:
        yield (
            "Eleven Gaussian errors of the solar-system ephemeris are marginalised: the frame's drift, the masses of "
            f"the four giant planets, and six modes of Jupiter's orbit with an rms of "
            f"{metadata.ephemeris['jupiter_orbit_km']:g} km each (Vallisneri et al. 2020)."
        )


def _harmonics(run: Run, process: str) -> str:
    """Return the frequencies of a common process in words. A run that has not finished has only its table to go by."""
    table = run.metadata.commons[process]
    count = table.get("frequencies")
    years = table.get("span_years", run.metadata.years)
    if hz := run.spectra.get(process, {}).get("hz"):
        count = len(hz)
        years = 1 / hz[0] / YEAR_S
    elif isinstance(count, dict):
        count = whole_steps(years * YEAR_S / DAY_S, count["every_days"])
    return f"the first {counted(count, 'harmonic') if count else 'harmonics'} of 1/T, with T = {years:.2f} yr"


def _common_parameters(run: Run, process: str) -> dict[str, list[Setting]]:
    """Return a common process's parameters by key: the names of the free ones, and the values of the fixed ones."""
    commons = run.metadata.commons
    parameters: dict[str, list[Setting]] = defaultdict(list)
    for name in run.result.summary["common_parameters"]:
        owners = [owner for owner in commons if name.startswith(f"{owner}_")]
        if owners and max(owners, key=len) == process:
            parameters[_unnumbered(name.removeprefix(f"{process}_"))].append(name)
    for key, value in commons[process].items():
        if isinstance(value, int | float) and key not in NOT_PARAMETERS:
            parameters[key].append(float(value))
    return parameters


def _unnumbered(key: str) -> str:
    """Return the key of a free spectrum's or a sampled correlation's parameter without its number."""
    return re.sub(r"^(log10_rho|orf_[a-z]+|clm)_\d+$", r"\1", key)


def _other_priors(run: Run) -> Iterator[str]:
    """Yield the priors of the free parameters that are no common process's, by their names alone."""
    priors = run.metadata.priors
    pulsars = defaultdict(list)
    for pulsar in run.metadata.pulsars:
        for name in pulsar.parameters:
            pulsars[name.removeprefix(f"{pulsar.name}_"), setting_words([name], priors)].append(pulsar.name)
    everyone = [pulsar.name for pulsar in run.metadata.pulsars]
    for (key, words), names in pulsars.items():
        yield f"In {which_pulsars(names, everyone)}, {key} is {words}."
    for name in run.result.summary["common_parameters"]:
        if not name.startswith(tuple(f"{process}_" for process in run.metadata.commons)):
            yield f"{name} is {setting_words([name], priors)}."


def _sampling(sources: Sources, run: Run, draws: Mapping[str, Matrix]) -> Iterator[str]:
    """Yield sentences on how a run's posterior was sampled, and how well."""
    summary = run.result.summary
    if "refit_of" in summary:
        yield "That spectrum was fitted to a free spectrum's posterior, with its frequencies taken as independent"
        yield "(Lamb et al. 2023). The noise model is that of the free spectrum's run."
    if not summary["parameters"]:
        return
    samplers = listed((SAMPLERS[method] for method in summary["method"].split(" and ")), "or")
    count = counted(len(summary["parameters"]), "free parameter")
    how = "for each pulsar alone by" if sources.pulsar_folders else "by"
    yield f"The posterior of the {count} was sampled with {_software(sources, run)}, {how} {samplers}."
    name = slowest(summary)
    yield mixing(summary).replace(f" {name}", f" {_parameter_words(run, name)}", 1)
    if not summary["converged"]:
        yield "THE CHAINS HAVE NOT CONVERGED."
    yield "Estimates are medians with 90% intervals."
    if (limit := limit_of_run(run, draws)) and limit["value"] is not None:
        yield f"The upper limit is the {limit['level']:.0%} point of the posterior for a prior {limit['prior']},"
        yield "to which the draws are reweighted where they were made under another."
    if "overlap" in summary.get("ln_evidence", {}):
        yield "The evidence comes from bridge sampling (Meng & Wong 1996)."


def _software(sources: Sources, run: Run) -> str:
    """Return the program's name with the versions that sampled a run. Without a record, it has that of the report."""
    versions = []
    for folder in sources.pulsar_folders.values() or [run.result.folder]:
        with suppress(InputError, OSError, KeyError, TypeError):  # A lost or damaged record must not stop a report.
            versions += [start["versions"]["hpcpta"] for start in read_document(RunFiles(folder).record)["starts"]]
    if versions:
        return f"hpcpta {listed(dict.fromkeys(versions))}"
    return f"hpcpta (and summarised with version {__version__})"


def _parameter_words(run: Run, name: str) -> str:
    """Return a free parameter's name as a sentence has it, such as "log₁₀ A of the red noise of J1909-3744"."""
    if known := parameter_symbol(name):
        return f"{known} of the {'background' if name.startswith('gw_') else 'source'}"
    pulsar = next((pulsar.name for pulsar in run.metadata.pulsars if name in pulsar.parameters), None)
    key = name.removeprefix(f"{pulsar}_")
    if of_process := re.fullmatch(r"(.+)_(log10_A|gamma)", key):
        key = f"{symbol(of_process[2])} of the {PROCESS_NAMES.get(of_process[1], f'process {of_process[1]}')}"
    return f"{key} of {pulsar}" if pulsar else key


def _sensitivity(sensitivity: Mapping[str, Any]) -> Iterator[str]:
    """Yield sentences on how the sensitivity curves were found."""
    yield (
        "Sensitivity curves follow Hazboun, Romano & Smith (2019), with each timing model fitted and all noise "
        "counted, including the power of any background. That for a single source is the strain of a circular binary "
        "at an S/N of 1, as an rms over sky and orientation, with the pulsar terms."
    )
    if sensitivity["draws"] > 1:
        yield "The curves are medians over draws of the posterior, with 90% intervals."
    else:
        yield "The curves are for one given set of values of the parameters."
    yield f"Energy densities take a Hubble constant of {sensitivity['hubble_km_s_mpc']:g} km/s/Mpc."


def _bins(detection: Mapping[str, Any]) -> Iterator[str]:
    """Yield sentences on how the pairs' correlations were binned, and at which values."""
    bins = detection["correlations"]
    pairs = f"{counted(sum(bins['pairs']), 'pair')} of {counted(bins['pulsars'], 'pulsar')}"
    yield f"The correlations of the {pairs} were averaged in {counted(len(bins['pairs']), 'bin')} of angle,"
    yield f"with {spread(bins['pairs'], 6)} in each, allowing for the covariance between pairs (Allen & Romano 2023)."
    is_draw = "noise_marginalised" in detection
    point = "the most probable draw of the uncorrelated model" if is_draw else "one given set of values"
    yield f"The bins, and the height of the Hellings-Downs curve beside them, are for {point}."


def _detection(detection: Mapping[str, Any]) -> Iterator[str]:
    """Yield sentences on how the statistics of a detection were found."""
    yield from (sentence for key, sentence in BY_KEY_OF_DETECTION.items() if key in detection)
    if "correlations" in detection:
        yield from _bins(detection)
    if nulls := detection.get("false_alarm"):
        trials = (f"{null['trials']:,} {method.replace('_', ' ')}" for method, null in nulls.items())
        yield f"False-alarm probabilities come from {listed(trials)} (Cornish & Sampson 2016; Taylor et al. 2017)."
