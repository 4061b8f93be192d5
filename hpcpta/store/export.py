"""The draws as the text files that la_forge and GetDist read, and a free spectrum as the densities that ceffyl does."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np

from hpcpta.errors import InputError
from hpcpta.findings import announce, enforce
from hpcpta.inference.refit_checks import dependent_frequencies, fit_at_bounds
from hpcpta.model.population import KEYS as POPULATION_KEYS
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import YEAR_S, Array, Matrix
from hpcpta.sampling.chain import Density
from hpcpta.store.atomic import make_folder, read_document, refuse_to_overwrite, replacing
from hpcpta.store.chain_file import read_chains
from hpcpta.store.free_spectrum import FreeBins, require_free_bins
from hpcpta.store.log_density import read_log_density
from hpcpta.store.report_folder import ArrayMetadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result

LATEX = {"gw_log10_A": r"\log_{10} A", "gw_gamma": r"\gamma"}
Files = dict[str, Array | list[str]]  # numbers, or lines


def for_la_forge(result: Result, names: list[str], prior: JointPrior, points: Array, lp: Matrix) -> Files:
    """Return PTMCMCSampler's layout, chain after chain. A row ends with ln posterior, ln L and two rates of acceptance.

    Where ln posterior or ln L is not known, its column holds NaN. All four columns are then named in pars.txt, that one
    as missing, so that la_forge raises an error in place of giving a wrong best point.
    """
    rows = np.concatenate(points)
    posterior = lp.ravel()
    likelihood = posterior - prior.log_densities(rows).sum(axis=1)
    if _has_population(result):  # whose density is not among the priors that the folder keeps
        likelihood[:] = np.nan
    densities = {"lnpost": posterior, "lnlike": likelihood}
    if np.isnan(likelihood).all():
        titles = [f"missing_{title}" if np.isnan(column).all() else title for title, column in densities.items()]
        names = [*names, *titles, "chain_accept", "pt_chain_accept"]
    rates = np.tile([np.mean(list(result.summary["acceptance"].values())), 1.0], (len(rows), 1))
    return {"chain_1.txt": np.column_stack([rows, posterior, likelihood, rates]), "pars.txt": names}


def _has_population(result: Result) -> bool:
    """Return whether a run's model has hierarchical priors, from its parameters' names or its stored settings."""
    files = RunFiles(result.folder)
    settings = read_document(files.merged)["fingerprint"] if files.merged.exists() else files.stored_fingerprint()
    is_set = any("hierarchical" in key.split(".") and value is not False for key, value in settings.items())
    return is_set or any(name.endswith(POPULATION_KEYS) for name in result.summary["common_parameters"])


def for_getdist(result: Result, names: list[str], prior: JointPrior, points: Array, lp: Matrix) -> Files:
    """Return GetDist's files: the parameters' labels, their priors' ranges, and a file for each chain.

    `points` is (chain, draw, parameter), and `lp` is ln posterior as (chain, draw). A chain's rows begin with a weight
    of one and minus ln posterior.
    """
    labels = [LATEX.get(name) or r"\mathrm{" + name.replace("_", r"\_") + "}" for name in names]
    lows = [repr(bound) if math.isfinite(bound) else "N" for bound in prior.low.tolist()]
    highs = [repr(bound) if math.isfinite(bound) else "N" for bound in prior.high.tolist()]
    files: Files = {
        "chain.paramnames": list(map("\t".join, zip(names, labels, strict=True))),
        "chain.ranges": list(map("\t".join, zip(names, lows, highs, strict=True))),
    }
    for index, (rows, posterior) in enumerate(zip(points, lp, strict=True), 1):
        files[f"chain_{index}.txt"] = np.column_stack([np.ones(len(rows)), -posterior, rows])
    return files


def for_ceffyl(bins: FreeBins) -> Files:
    """Return ceffyl's files for a free spectrum: each frequency's density of log10 rho, as if of one pulsar."""
    return {
        "density.npy": bins.densities.logs[None],
        "freqs.npy": bins.grid().frequencies / YEAR_S,
        "log10rhogrid.npy": bins.densities.centres,
        "log10rholabels.txt": [f"{bins.name}_log10_rho_{index}" for index in range(len(bins.priors))],
        "pulsar_list.txt": ["freespec"],
    }


FORMATS: dict[str, Callable[[Result, list[str], JointPrior, Array, Matrix], Files]] = {
    "la_forge": for_la_forge,
    "getdist": for_getdist,
}


def write_export(
    result: Result, metadata: ArrayMetadata, to: str, out: Path, accept: Collection[str] = ()
) -> list[Path]:
    """Write the files for one tool, and return their paths. `accept` has the words of the refusals to overrule."""
    if to == "ceffyl":
        bins = require_free_bins(result, metadata)
        _refuse_unfit_for_ceffyl(bins, result.folder, accept)
        return _write(for_ceffyl(bins), out)
    draws = read_chains(RunFiles(result.folder).chains)
    points = np.stack(list(draws.values()), axis=2)
    density = read_log_density(result)
    lp = density.values if density and density.kind is Density.POSTERIOR else np.full(points.shape[:2], np.nan)
    prior = JointPrior([metadata.priors[name] for name in draws])
    return _write(FORMATS[to](result, plain_names(draws), prior, points, lp), out)


def _refuse_unfit_for_ceffyl(bins: FreeBins, folder: Path, accept: Collection[str]) -> None:
    """Raise InputError if a fit to this free spectrum would be wrong, unless `accept` overrules the reason.

    ceffyl fits as `refit` does, and checks nothing. A power law stands for the spectrum that it will be given.
    """
    findings = bins.refusals()
    if all(finding.kind == "unconverged" for finding in findings):  # else the fit would only repeat the cause
        fit = bins.power_law()
        findings += fit_at_bounds(fit, bins.priors) + dependent_frequencies(fit, bins.draws, bins.effective_draws)
    if unaccepted := [finding for finding in findings if finding.kind not in accept]:
        flags = " ".join(f"--accept {word}" for word in dict.fromkeys(finding.kind for finding in unaccepted))
        raise InputError(f"{folder}: {' '.join(map(str, unaccepted))} If you do mean it, add {flags}.")
    announce(enforce(findings, accept, str(folder)))


def _write(files: Files, out: Path) -> list[Path]:
    """Write an export's files into the folder `out`, as lines, .npy or tab-separated numbers. Return their paths."""
    # Any chain that is already there would be read as one of these.
    refuse_to_overwrite([*(out / name for name in files), *out.glob("chain_*.txt")])
    make_folder(out)
    for name, content in files.items():
        with replacing(out / name) as file:
            if isinstance(content, list):
                file.write("".join(f"{line}\n" for line in content).encode())
            elif name.endswith(".npy"):
                np.save(file, content)
            else:
                np.savetxt(file, content, fmt="%.17g", delimiter="\t")
    return [out / name for name in files]


def plain_names(names: Iterable[str]) -> list[str]:
    """Return parameter names that la_forge and GetDist can read, with _ for each blank or special character.

    Names that would become equal get further underscores.
    """
    plain: dict[str, None] = {}
    for name in names:
        candidate = re.sub(r"[^A-Za-z0-9_.+-]", "_", name)
        while candidate in plain:
            candidate += "_"
        plain[candidate] = None
    return list(plain)
