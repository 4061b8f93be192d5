"""The papers to cite for the methods that made a folder's results."""

from collections.abc import Iterator, Mapping
from typing import Any

from hpcpta.model.correlations import FAMILIES
from hpcpta.model.population import KEYS
from hpcpta.report.inputs import Run, Sources
from hpcpta.sampling.method import Method

# What each method is called on the page, and its papers.
PAPERS = {
    "likelihood": ("The likelihood", "van Haasteren, Levin, McDonald & Lu 2009, MNRAS 395, 1005"),
    "tempo2": ("tempo2", "Hobbs, Edwards & Manchester 2006, MNRAS 369, 655; Vallisneri 2020, ascl:2002.017"),
    "PINT": ("PINT", "Luo et al. 2021, ApJ 911, 45"),
    "fourier": (
        "Processes as sums of sines and cosines",
        "Lentati et al. 2013, Phys. Rev. D 87, 104021; van Haasteren & Vallisneri 2014, Phys. Rev. D 90, 104012",
    ),
    "hd": ("The Hellings-Downs correlation", "Hellings & Downs 1983, ApJ 265, L39"),
    "legendre": ("Correlations in Legendre polynomials", "Gair et al. 2014, Phys. Rev. D 90, 082001"),
    "st": ("Scalar-transverse waves", "Agazie et al. 2024, ApJL 964, L14"),
    "harmonics": (
        "An anisotropic background",
        "Mingarelli et al. 2013, Phys. Rev. D 88, 062005; Taylor & Gair 2013, Phys. Rev. D 88, 084001",
    ),
    "ephemeris": ("Errors of the ephemeris", "Vallisneri et al. 2020, ApJ 893, 112"),
    "source": (
        "A single source, with the pulsars' phases summed out",
        "Bécsy, Cornish & Digman 2022, Phys. Rev. D 105, 122003; Bécsy 2024, arXiv:2406.16331",
    ),
    "f_statistics": ("The Fp and Fe statistics", "Ellis, Siemens & Creighton 2012, ApJ 756, 175"),
    "turnover": ("A spectrum that bends", "Sampson, Cornish & McWilliams 2015, Phys. Rev. D 91, 084055"),
    "population": ("A population of noise", "van Haasteren 2024, arXiv:2406.05081"),
    "averaging": ("Averaging over noise models", "van Haasteren 2024, arXiv:2409.06050"),
    "refit": ("Refitting a free spectrum", "Lamb, Taylor & van Haasteren 2023, Phys. Rev. D 108, 103019"),
    "surrogate": ("Proposals from a rough likelihood", "Christen & Fox 2005, J. Comput. Graph. Stat. 14, 795"),
    "modes": (
        "Proposals for jumps between modes",
        "Cornuet, Marin, Mira & Robert 2012, Scandinavian Journal of Statistics",
    ),
    "convergence": ("R-hat and the effective sample size", "Vehtari et al. 2021, Bayesian Analysis 16, 667"),
    "bridge": ("Bayes factors by bridge sampling", "Meng & Wong 1996, Statistica Sinica 6, 831"),
    "candidates": (
        "Several candidates for each pulsar",
        "Andrieu, Doucet & Holenstein 2010, J. R. Stat. Soc. B 72, 269",
    ),
    "strength": ("The words for their strength", "Kass & Raftery 1995, J. Am. Stat. Assoc. 90, 773"),
    "dropout": ("Dropout factors", "Arzoumanian et al. 2020, ApJL 905, L34"),
    "statistic": (
        "The optimal statistic",
        "Anholm et al. 2009, Phys. Rev. D 79, 084030; Chamberlin et al. 2015, Phys. Rev. D 91, 044048",
    ),
    "marginalised": ("Its mean over the posterior", "Vigeland et al. 2018, Phys. Rev. D 98, 044003"),
    "joint": ("Several correlations fitted together", "Sardesai & Vigeland 2023, arXiv:2303.09615"),
    "frequency": ("The statistic by frequency", "Gersbach et al. 2025, Phys. Rev. D 111, 023027"),
    "pairs": ("The covariance between pairs", "Allen & Romano 2023, arXiv:2208.07230"),
    "trials": (
        "Sky scrambles and phase shifts",
        "Cornish & Sampson 2016, Phys. Rev. D 93, 104047; Taylor et al. 2017, Phys. Rev. D 95, 042002",
    ),
    "analytic": ("False alarms in closed form", "Hazboun et al. 2023, arXiv:2305.01116"),
    "sensitivity": ("Sensitivity curves", "Hazboun, Romano & Smith 2019, Phys. Rev. D 100, 104028"),
}
# The methods that each entry of detection.json was made by.
BY_KEY_OF_DETECTION = {
    "ln_bayes_factor": ("bridge", "strength"),
    "dropout": ("dropout",),
    "f_statistics": ("f_statistics",),
    "optimal_statistic": ("statistic", "hd", "fourier"),
    "noise_marginalised": ("marginalised",),
    "correlations": ("pairs",),
    "false_alarm": ("trials",),
    "analytic_false_alarm": ("analytic",),
}


def citations(sources: Sources) -> list[tuple[str, str]]:
    """Return the name and the papers of each method that was used for a report's results."""
    used = {"likelihood", *_of_detection(sources.detection or {})}
    if sources.sensitivity:
        used.add("sensitivity")
    for run in filter(None, (sources.run, *sources.related.values())):
        used.update(_of_run(run))
    return [citation for method, citation in PAPERS.items() if method in used]


def _of_run(run: Run) -> Iterator[str]:
    """Yield the methods that a run used and that have papers to cite, as keys of PAPERS."""
    summary = run.result.summary
    commons = run.metadata.commons.values()
    correlations = {table["correlation"] for table in commons}
    yield from correlations & {"hd", "legendre", "st", "harmonics"}
    yield from (reading["package"].split()[0] for reading in run.readings.get("pulsars", {}).values())
    is_reduced = summary["engine"] == "reduced" or summary["method"] == Method.METROPOLIS_WITHIN_GIBBS
    uses = {
        "convergence": True,
        "fourier": is_reduced or any("frequencies" in table for table in commons),
        "turnover": any(table["spectrum"] in ("turnover", "broken_power_law") for table in commons),
        "population": any(name.endswith(f"_{key}") for name in run.result.parameters for key in KEYS[:4]),
        "ephemeris": run.metadata.ephemeris is not None,
        "source": "source" in summary or "cw_log10_h" in run.result.parameters,
        "averaging": "noise_models" in summary,
        "refit": "refit_of" in summary,
        "modes": "mode_jump" in summary["acceptance"],
        "bridge": "overlap" in summary.get("ln_evidence", {}),
        "candidates": summary.get("ln_evidence", {}).get("candidates", 1) > 1,
        "surrogate": "exact" in summary["acceptance"] or bool(correlations & {*FAMILIES, "harmonics"}),
    }
    yield from (method for method, is_used in uses.items() if is_used)


def _of_detection(detection: Mapping[str, Any]) -> Iterator[str]:
    """Yield the methods that a detection used and that have papers to cite, as keys of PAPERS."""
    yield from (method for key, methods in BY_KEY_OF_DETECTION.items() if key in detection for method in methods)
    for method, key in (("joint", "a2"), ("legendre", "a2"), ("frequency", "rho2")):
        if any(value is not None for value in detection.get(f"{method}_statistic", {}).get(key, ())):
            yield method
