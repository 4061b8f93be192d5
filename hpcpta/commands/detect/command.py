"""Detection statistics: Bayes factors, the optimal statistic, and its false-alarm probability."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from hpcpta.analysis.engines import Engines, Plan
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.commands.loglike import point_vector
from hpcpta.commands.run import MAX_AUTO_DENSE_TOAS
from hpcpta.data.decoding import read_json
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.inference.optimal import Filtered, NoiseFilter, binned, false_alarm, phase_shifts, sky_scrambles
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.compression import Compressed, compress
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.model.array import Model
from hpcpta.model.correlations import CORRELATIONS
from hpcpta.model.digests import digest_of
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.quantities import Matrix, Vector
from hpcpta.runner.convergence_monitor import QUANTILES
from hpcpta.runner.job import working
from hpcpta.runner.progress import Watcher
from hpcpta.runner.provenance import fingerprint, rereads
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.runner.tables import ResumableTables, StoppedError
from hpcpta.sampling.chain import chain_rng
from hpcpta.store.atomic import make_folder, read_document, refuse_to_overwrite, write_document
from hpcpta.store.detection_folder import DetectionFiles
from hpcpta.store.fingerprint import MODEL_OF, Fingerprint
from hpcpta.store.lock import Lock
from hpcpta.store.saved_tables import read_saved_tables

log = logging.getLogger(__name__)

TRIALS = 10_000
TRIALS_AT_ONCE = 50
MARGINAL_DRAWS = 1000
BINARIES = {"gw_gamma": 13 / 3, "gw_gamma_2009": 7 / 3}  # the slope, for a point that names none
ROUNDING_SIGMA, REREAD_SIGMA = 1e-6, 0.05  # by which a statistic from 0.1.0 may differ
RIVALS = ("monopole", "dipole")
Point = Mapping[str, float] | str | os.PathLike[str]
Detection = dict[str, Any]


def detect(
    run_file: Source, out: str | os.PathLike[str], *, at: Point | None = None, trials: int = TRIALS, comm: Any = None
) -> Detection | None:
    """Writes detection.json in `out`, and returns its content; or None after an early stop, which a new call resumes.

    With `at`, a {name: value} or a JSON file of one, it finds only the optimal statistic there.
    """
    with StopRequests() as stop:
        return detect_watched(run_file, Path(out), at, trials, comm, stop, lambda progress: None)


def detect_watched(
    run_file: Source, out: Path, at: Point | None, trials: int, comm: Any, stop: StopRequests, watcher: Watcher
) -> Detection | None:
    if trials < 1:
        raise InputError(f"trials is {trials}. Ask for at least one.")
    with working(comm) as ranks, ExitStack() as stack:
        problem, files = load_problem(ranks.on_root(lambda: read_run_file(run_file)), ranks), DetectionFiles(out)
        ranks.agree(lambda: _refuse_unfit(problem))
        point = ranks.on_root(lambda: None if at is None else _point(at, problem.model))
        sketcher = ReportRecorder(problem)
        engines, pulsars = _compress(sketcher.problem, ranks)
        asked = {"draws", "target_ess"}
        inputs = ranks.on_root(lambda: fingerprint(problem, engines))
        inputs |= problem.run_file.settings.sampler.model_dump(include=asked)
        inputs |= {"trials": trials, "dense": _needs_dense(problem)} if point is None else {"at": point.tolist()}
        found: Detection = _digests(inputs) | {"pulsars": len(pulsars)}
        if ranks.on_root(lambda: _is_done(files, inputs, problem.model, pulsars)):
            ranks.on_root(lambda: log.info(f"{out} is already done."))
        elif point is not None:
            found |= ranks.on_root(lambda: _at_point(problem.model, NoiseFilter(problem.model, pulsars), point, at))
            ranks.on_root(lambda: make_folder(out))
            ranks.on_root(lambda: write_document(files.result, found))
        else:
            lock = Lock(files.lock)
            ranks.on_root(lambda: make_folder(files.work))
            ranks.agree(lambda: stack.enter_context(lock) if ranks.is_root else None)
            tables = ResumableTables(
                files.ledger, inputs, rereads(problem.model), lock, problem.run_file.settings.sampler, ranks, stop
            )
            evidence = Evidence(problem, engines, pulsars, files, tables, ranks, stop, watcher)
            try:
                found |= _frequentist(evidence, trials) | _bayesian(evidence)
            except StoppedError as reason:
                tables.save()
                if ranks.is_root:
                    log.info(f"Stopped by {reason}, and saved. The same command resumes the detection.")
                return None
            ranks.on_root(lambda: write_document(files.result, found))
        if point is None:
            sketcher.store(files.chains("hd"), ranks)
            ranks.on_root(lambda: illustrate(problem.model, files.chains("hd"), out))
        return ranks.on_root(lambda: read_document(files.result))


def _refuse_unfit(problem: Problem) -> None:
    origin = problem.run_file.origin
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: there is no background to detect. Add a [model.gw] table.")
    if len(problem.model.pulsars) < 2:
        raise InputError(f"{origin}: there is one pulsar, and a correlation needs a pair. Give more pulsars.")
    if hindrance := obstacle(problem.model):
        cure = "Give every pulsar white noise, and leave cutoff_per_yr out."
        raise InputError(f"{origin}: model: detect needs the reduced engine, but {hindrance}. {cure}")


def _digests(inputs: Fingerprint) -> Detection:
    built = {key: value for key, value in inputs.items() if key.startswith(MODEL_OF)}
    return {"inputs": digest_of({key: inputs[key] for key in inputs.keys() - built}), "model": digest_of(built)}


def _is_done(files: DetectionFiles, inputs: Fingerprint, model: Model, pulsars: Sequence[Compressed]) -> bool:
    """Refuses a result of other inputs."""
    stored = read_document(files.result) if files.result.exists() else {}
    if _digests(inputs).items() <= stored.items():
        return True
    # 0.1.0 kept no digest of the model, so its statistic is worked out again.
    if (
        "model" not in stored
        and list(stored.get("point", ())) == model.parameters.names
        and "optimal_statistic" in stored
    ):
        point, tolerance = list(stored["point"].values()), 0.0
        if stored["inputs"] == _digests(inputs)["inputs"]:
            tolerance = ROUNDING_SIGMA
        elif rereads(model) and (
            inputs["at"] == point
            if "at" in inputs
            else files.ledger.exists() and read_saved_tables(files.ledger, inputs, rereads(model))
        ):
            tolerance = REREAD_SIGMA
        old, new = (
            stored["optimal_statistic"],
            _at_point(model, NoiseFilter(model, pulsars), np.array(point), None)["optimal_statistic"],
        )
        if max(abs(new[key] - old[key]) for key in ("a2", "sigma")) < tolerance * old["sigma"]:
            return True
    refuse_to_overwrite([files.result])
    return False


def _point(at: Point, model: Model) -> Vector:
    given = dict(at) if isinstance(at, Mapping) else read_json(Path(at))
    place = "at" if isinstance(at, Mapping) else str(at)
    for each in model.parameters.every:
        if each.pulsar is None and each.name in given and isinstance(each.value, float):
            if not (
                isinstance(given[each.name], int | float) and math.isclose(given[each.name], each.value, rel_tol=1e-4)
            ):
                log.warning(f"{place}: {each.name} is ignored, since the run file fixes it at {each.value:g}.")
        elif each.name in BINARIES.keys() - given.keys() and not isinstance(each.value, float):
            log.info(f"{place} has no {each.name}, so that of black-hole binaries is used: {BINARIES[each.name]:.5f}.")
            given[each.name] = BINARIES[each.name]
    return point_vector(given, model.parameters, place)


def _compress(problem: Problem, ranks: Ranks) -> tuple[Engines, Sequence[Compressed]]:
    """Once for all the chains, since the correlation has no part in it. The engines have no likelihood yet."""
    digests, pulsars = zip(
        *problem.each_pulsar(lambda index, pulsar: (pulsar.digest(), compress(problem.model, index, pulsar)), ranks),
        strict=True,
    )
    groups, plan = min(ranks.size, problem.run_file.settings.sampler.chains), Plan("reduced", "blocked", "detect", 1)
    return Engines(plan, Ranks(), ranks.rank if ranks.rank < groups else None, groups, None, None, [*digests]), pulsars


def _positions(model: Model) -> Matrix:
    return np.array([pulsar.outline.position for pulsar in model.pulsars])


def _at_point(model: Model, noise_filter: NoiseFilter, point: Vector, origin: object) -> Detection:
    filtered, positions = noise_filter.at(point), _positions(model)
    with np.errstate(all="ignore"):
        statistic = filtered.statistic(CORRELATIONS["hd"](positions))
    if not math.isfinite(statistic.snr + statistic.a2):
        place = origin if isinstance(origin, str | os.PathLike) else "at"
        problem = "at this point the covariance is not positive, or the background has no power"
        raise InputError(f"{place}: {problem}. Give values within the priors.")
    rivals = {name: asdict(filtered.statistic(CORRELATIONS[name](positions))) for name in RIVALS}
    return {
        "optimal_statistic": asdict(statistic) | rivals,
        "point": dict(zip(model.parameters.names, point.tolist(), strict=True)),
    }


def _frequentist(evidence: Evidence, trials: int) -> Detection:
    """Over the uncorrelated posterior, and at its most probable draw."""
    model, ranks, rung = evidence.problem.model, evidence.ranks, evidence.uncorrelated()
    noise_filter, curve = NoiseFilter(model, evidence.pulsars), CORRELATIONS["hd"](_positions(model))

    def assess(point: Vector) -> list[float]:
        log_posterior = rung.likelihood(point) + model.parameters.prior.log_density(point)
        return [*astuple(noise_filter.at(point).statistic(curve)), log_posterior, *point]

    ranks.on_root(lambda: log.info(f"The optimal statistic, with {trials:,} sky scrambles and phase shifts."))
    rows = np.concatenate(evidence.spread("optimal statistic", rung.points, MARGINAL_DRAWS, assess))
    point = rows[np.nanargmax(rows[:, 3]), 4:]
    found, filtered = ranks.on_root(lambda: _at_point(model, noise_filter, point, None)), noise_filter.at(point)
    nulls: dict[str, Callable[[np.random.Generator], Vector]] = {
        "sky_scrambles": lambda rng: sky_scrambles(rng, filtered, TRIALS_AT_ONCE),
        "phase_shifts": lambda rng: phase_shifts(rng, filtered, curve, TRIALS_AT_ONCE),
    }
    snr = found["optimal_statistic"]["snr"]
    return found | {
        "noise_marginalised": {key: _summary(rows[:, column]) for column, key in enumerate(("a2", "sigma", "snr"))},
        "false_alarm": {name: _false_alarm(evidence, name, null, snr, trials) for name, null in nulls.items()},
        "correlations": ranks.on_root(lambda: _correlations(filtered, _positions(model))),
    }


def _summary(values: Vector) -> Detection:
    quantiles = np.nanquantile(values, list(QUANTILES.values())).tolist()
    return dict(zip(QUANTILES, quantiles, strict=True)) | {"mean": np.nanmean(values), "sd": np.nanstd(values)}


def _false_alarm(
    evidence: Evidence, name: str, null: Callable[[np.random.Generator], Vector], snr: float, trials: int
) -> Detection:
    batches = math.ceil(trials / TRIALS_AT_ONCE)
    values = evidence.tables.rows(name, batches, lambda i: null(chain_rng(evidence.seed(name), i))).ravel()[:trials]
    counts, edges = np.histogram(values, bins=40)
    return {
        "probability": false_alarm(snr, values),
        "trials": trials,
        "exceeded": int(np.count_nonzero(values >= snr)),
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
    }


def _correlations(filtered: Filtered, positions: Matrix) -> Detection:
    bins = binned(filtered, positions)
    misfit = bins.correlations - bins.expected
    listed = {key: np.asarray(value).tolist() for key, value in asdict(bins).items()}
    return listed | {"a2": filtered.a2, "chi_squared": float(misfit @ linalg.lstsq(bins.covariance, misfit)[0])}


def _bayesian(evidence: Evidence) -> Detection:
    problem, ranks, positions = evidence.problem, evidence.ranks, _positions(evidence.problem.model)
    pulsars: list[Pulsar] = problem.each_pulsar(lambda _, pulsar: pulsar, ranks) if _needs_dense(problem) else []

    def dense(model: Model) -> Likelihood:
        return DenseLikelihood(model, pulsars, LapackSolver(model.toa_count))

    headline = evidence.hellings_downs(CORRELATIONS["hd"](positions), dense if pulsars else None)
    others = {f"{name}_over_uncorrelated": evidence.rival(name, CORRELATIONS[name](positions)) for name in RIVALS}
    absent = evidence.rival("none", None)
    others["uncorrelated_over_none"] = absent | {"value": -absent["value"]}
    return {"ln_bayes_factor": headline, "other_ln_bayes_factors": others}


def _needs_dense(problem: Problem) -> bool:
    """Whether the reduced engine cuts a spectrum short, and each rank can afford the dense one."""
    model, engine = problem.model, problem.run_file.settings.sampler.engine
    continuous = any(process.band.continuous for process in model.processes())
    return continuous and engine != "reduced" and model.toa_count <= MAX_AUTO_DENSE_TOAS
