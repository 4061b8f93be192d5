"""The figures on detection in docs/validation.md: python benchmarks/detect.py [CASE ...]"""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from common import header, row, tables_of

# isort: split
import numpy as np
from quadrature import draw_array, ln_bayes_factors
from scipy import stats
from scipy.special import logsumexp

from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.commands.detect.command import _compress, detect
from hpcpta.inference.hypotheses import correlated
from hpcpta.inference.maximum import maximise
from hpcpta.inference.nulls import false_alarm, phase_shifts, sky_scrambles
from hpcpta.inference.optimal import statistic
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.model.correlations import hellings_downs
from hpcpta.parallel.ranks import Ranks
from hpcpta.runner.job import long_job
from hpcpta.runner.resumable_tables import ResumableTables
from hpcpta.store.job_folders import DetectionFiles

TRUTH = {"gw_log10_A": -14.0, "gw_gamma": 13 / 3}


def mock(correlation, seed=1, pulsars=20, truth=TRUTH, **model):
    array = {"pulsars": pulsars, "toas": 60, "jitter_days": 5.0, "seed": seed, "truth": truth}
    return {"mock": array, "model": {"gw": {"correlation": correlation, "frequencies": 10}} | model}


def detected(run_file, **options):
    with tempfile.TemporaryDirectory() as folder:
        return detect(run_file, Path(folder), **options)


@contextmanager
def evidence_of(tables):
    """Yield the part of detect that finds Bayes factors, so that a check need not pay for the other parts."""
    with tempfile.TemporaryDirectory() as folder, long_job(None) as job:
        problem = load_problem(read_run_file(tables), job.ranks)
        files = DetectionFiles(Path(folder))
        with job.holding(files, problem.run_file) as held, ResumableTables(held, files.tables, {}) as saved:
            held.save(saved)
            yield Evidence(held, problem, *_compress(problem, job.ranks), files, saved)


def compressed(tables):
    problem = load_problem(read_run_file(tables), Ranks())
    model = problem.model
    curve = hellings_downs(np.array([pulsar.metadata.position for pulsar in model.pulsars]))
    return model, problem.each_pulsar(lambda index, pulsar: compress(model, index, pulsar), Ranks()), curve


def factors(found):
    each = {"hd_over_uncorrelated": found["ln_bayes_factor"]} | found["other_ln_bayes_factors"]
    return {name: f"{factor['value']:.2f} ± {factor['error']:.2f}" for name, factor in each.items()}


def nanograv():
    """60 of the 67 pulsars."""
    began = time.monotonic(), time.process_time()
    found = detected(tables_of("ng15_hd"))
    header("figure", "value")
    for name, value in factors(found).items():
        row(name, value)
    row("S/N", "{mean:.2f} ± {sd:.2f}".format(**found["noise_marginalised"]["snr"]))
    for name, null in found["false_alarm"].items():
        row(name, null["probability"])
    row("wall and CPU seconds", f"{time.monotonic() - began[0]:.0f}, {time.process_time() - began[1]:.0f}")


def integration(seeds=8):
    """Two parameters and a large Bayes factor: several seeds of the sampler, beside a sum over a grid."""
    tables = mock("hd", pulsars=30, truth={"gw_log10_A": -13.5, "gw_gamma": 13 / 3})
    model, pulsars, curve = compressed(tables)
    grid = np.stack(np.meshgrid(np.linspace(-13.8, -13.2, 41), np.linspace(3.3, 5.3, 41)), axis=-1).reshape(-1, 2)
    likelihoods = (ReducedLikelihood(correlated(model, each), pulsars) for each in (curve, np.eye(len(curve))))
    exact = np.subtract(*(logsumexp(list(map(likelihood, grid))) for likelihood in likelihoods))
    header("seed", "ln B", "error", "direct integration")
    for seed in range(seeds):
        factor = detected(tables | {"sampler": {"seed": seed}}, trials=1)["ln_bayes_factor"]
        row(seed, f"{factor['value']:.3f}", f"{factor['error']:.3f}", f"{exact:.3f}")


def errors(mocks=100, first_seed=22_000):
    """Whether the errors of ln B are honest, on 4-pulsar mocks with default settings. Every other has red noise.

    It ends with status 1 if a factor is not reliable, or if the misses from quadrature, in errors, have an rms of 1.3
    or more for either factor. After an alarm, commit a first seed that is higher by 1,000, run it once, and report
    both.
    """
    misses = []
    header("seed", *(f"{name}: {column}" for name in ("HD", "none") for column in ("quadrature", "miss", "error")))
    for seed in range(first_seed, first_seed + mocks):
        with tempfile.TemporaryDirectory() as folder:
            array = draw_array(seed, seed % 2 == 1, Path(folder, "toas.csv"))
            with evidence_of(array.tables) as evidence:
                correlated_factor = evidence.hellings_downs(hellings_downs(evidence.problem.model.positions), None)
                common_factor = evidence.absent | {"value": -evidence.absent["value"]}
        cells = []
        for factor, exact in zip((correlated_factor, common_factor), ln_bayes_factors(array), strict=True):
            miss = factor["value"] - exact
            misses.append(miss / factor["error"] if factor["reliable"] else np.nan)
            cells += [exact, miss, factor["error"]]
        row(seed, *cells)
    misses = np.reshape(misses, (mocks, 2))
    rms = np.sqrt(np.mean(misses**2, axis=0))
    header("misses, in errors", "rms", "mean", "largest")
    for index, name in enumerate(("Hellings-Downs over uncorrelated", "uncorrelated over none")):
        row(name, rms[index], misses[:, index].mean(), abs(misses[:, index]).max())
    if not (rms < 1.3).all():
        sys.exit("The errors of the Bayes factors are not honest.")


def false_alarms(mocks=2500, trials=199, first_seed=81_000):
    """Mocks with no correlation, each weighed at its own maximum likelihood. It ends with status 1 after an alarm.

    Each method gets a binomial test at each level and a Kolmogorov-Smirnov test. An alarm is any of those eight
    below 0.01 / 8. After one, commit a first seed that is higher by 10,000, run it once, and report both.
    """
    rng, found, levels = np.random.default_rng(first_seed), [], (0.01, 0.05, 0.5)
    for seed in range(first_seed, first_seed + mocks):
        model, pulsars, curve = compressed(mock("none", seed))
        start = np.array(list(TRUTH.values()))
        best = maximise(ReducedLikelihood(model, pulsars), model.parameters.prior, start, np.diag([0.1, 0.3]))
        filtered = NoiseFilter(model, OwnNoise(model, pulsars)).at(best.point)
        nulls = sky_scrambles(rng, filtered, trials), phase_shifts(rng, filtered, curve, trials)
        found.append([false_alarm(statistic(filtered, curve).snr, null) for null in nulls])
    header("method", *(f"up to {level}" for level in levels), "least binomial p", "Kolmogorov-Smirnov p")
    tests = []
    for name, each in zip(("sky scrambles", "phase shifts"), np.transpose(found), strict=True):
        counts = [int(np.sum(each <= level)) for level in levels]
        tests += [stats.binomtest(count, mocks, level).pvalue for count, level in zip(counts, levels, strict=True)]
        spread = each - rng.random(mocks) / (trials + 1)  # over its step, since the test is for a continuous quantity
        tests.append(stats.kstest(spread, "uniform").pvalue)
        row(name, *(count / mocks for count in counts), min(tests[-4:-1]), tests[-1])
    if min(tests) < 0.01 / len(tests):
        sys.exit("The false-alarm probabilities are not uniform.")


def clock(seeds=3):
    """Mocks with a clock error, and red noise in every pulsar."""
    truth = TRUTH | {"red_noise_log10_A": -14.3, "red_noise_gamma": 3.0}
    header("seed", "Hellings-Downs", "monopole", "dipole", "uncorrelated over none")
    for seed in range(seeds):
        tables = mock("monopole", seed, 10, truth, red_noise={"frequencies": 10})
        row(seed, *factors(detected(tables, trials=1)).values())


if __name__ == "__main__":
    cases = {case.__name__: case for case in (nanograv, integration, errors, false_alarms, clock)}
    for name in sys.argv[1:] or cases:
        cases[name]()
