"""The jobs that are killed. Each takes a few seconds."""

import shutil
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import hpcpta as api
from tests.helpers import source
from tests.helpers.field import save_feather, small_array
from tests.helpers.forecast import forecast_tables, timed_pulsars
from tests.helpers.joined import three_arrays
from tests.helpers.mode_cases import CASES as MODE_CASES
from tests.helpers.support import RED_TRUTH, TRUTH, small_run, write_toml

EFAC, ECORR = {"uniform": [0.5, 2]}, {"uniform": [-8, -6]}


@dataclass(frozen=True)
class Case:
    percent: int  # of all kills
    command: str
    tables: Callable[[Path], dict]  # given a folder for its data
    flags: tuple[str, ...] = ()
    group: int = 1  # the ranks that share a dense matrix. The bits depend on that, so the count is a multiple of it
    saves: bool = True  # whether it saves its work. If not, the kills wait until it begins to write its results

    def arguments(self, folder, name, **sampler):
        """Return a function from an output folder to the command line. `report` gets a finished run in that folder."""
        tables = self.tables(folder)
        run_file = write_toml(folder / f"{name}.toml", tables | {"sampler": tables.get("sampler", {}) | sampler})
        inputs = {"refit": [folder / "free", run_file], "compare": [folder / "run", folder / "other"]}
        words = [self.command, *map(str, inputs.get(self.command, [run_file])), *self.flags]

        def into(out):
            if self.command != "report":
                return [*words, "-o", str(out)]
            if not out.exists():
                shutil.copytree(folder / "run", out)
            return ["report", str(out)]

        return into


def changed(tables, **changes):
    return tables | {name: tables.get(name, {}) | change for name, change in changes.items()}


def blocked(_):
    return small_run(chains=3, burn_in=150, draws=200)


def evidence(_):
    """The evidence takes most of its time."""
    return small_run(burn_in=100, draws=200, evidence=True, target_ess=1600)


def correlation(_):
    population = {"log10_A_mean": -14, "gamma_mean": 3, "log10_A_sd": 1, "gamma_sd": 1, "correlation": 0}
    truth = TRUTH | RED_TRUTH | {f"red_noise_{key}": value for key, value in population.items()}
    return changed(
        small_run("legendre", burn_in=30, draws=30),
        mock={"truth": truth | {f"gw_orf_legendre_{index}": 0.1 for index in range(6)}},
        model={"red_noise": {"frequencies": 6, "hierarchical": True}},
    )


def nested(_):
    """Its chains meet, and a second rank shares their pulsars."""
    return changed(
        small_run(method="nested", burn_in=20, draws=35, ranks_per_chain=2),
        mock={"toas": 16, "freq_mhz": [800, 1400], "truth": TRUTH | RED_TRUTH | {"mock_log10_ecorr": -7}},
        model={"pulsars": {"P00": {"white": {"efac": EFAC, "log10_ecorr": ECORR}}, "P01": {"white": {"efac": EFAC}}}},
    )


def modes(folder):
    """Its search comes after burn-in, and its chains then jump between two dates of an event."""
    return MODE_CASES["narrow dates"].tables(folder, chains=2, burn_in=20, draws=90)


def modes_of_the_array(folder):
    """Its chains jump between two ways to share the power of a common process and a pulsar's own."""
    return MODE_CASES["common and own"].tables(folder, chains=2, burn_in=250, draws=200)


def optional(method):
    def tables(_):
        choices = {"optional": True, "frequencies": {"uniform": [2, 6]}}
        truth = TRUTH | RED_TRUTH | {"red_noise_on": 1, "red_noise_frequencies": 4}
        mock = {"pulsars": 2, "truth": truth}
        return changed(small_run(method=method, burn_in=30, draws=40), mock=mock, model={"red_noise": choices})

    return tables


def binary(_):
    """It searches for the source, samples it with pulsar terms, and then surveys two bins of frequency."""
    cw = {"pulsar_term": True, "log10_fgw": {"uniform": [-7.7, -7.5]}, "log10_h": {"uniform": [-15, -13]}}
    return source.mock(cw, sampler={"chains": 2, "burn_in": 20, "draws": 30, "target_ess": 10}, pulsars=3, toas=30)


def sky(_):
    truth = TRUTH | {f"gw_clm_{index}": 0.1 for index in range(3)}
    tables = small_run("harmonics", red_noise=False, burn_in=20, draws=30)
    return changed(tables, mock={"truth": truth}, model={"gw": tables["model"]["gw"] | {"lmax": 1}})


def ephemeris(_):
    """It has just enough pulsars for the errors to be drawn, and not integrated out."""
    return changed(
        small_run(red_noise=False, burn_in=40, draws=60), mock={"pulsars": 20, "toas": 10}, model={"ephemeris": {}}
    )


def joined(folder):
    arrays = {}
    for array, pulsars in list(three_arrays(epochs=10).items())[1:]:
        files = [str(save_feather(folder / f"{array}-{pulsar.name}.feather", pulsar)) for pulsar in pulsars]
        tables = {"data": {"files": files}, "model": {"dm_gp": {"frequencies": 3}}}
        arrays[array] = str(write_toml(folder / f"{array}.toml", tables))
    sampler = {"method": "nested", "chains": 2, "burn_in": 20, "draws": 25}
    return {"arrays": arrays, "model": {"gw": {"frequencies": 3}}, "sampler": sampler}


def block_sweeps(_):
    """Its pulsar has enough columns to be swept on a block approximation."""
    process = {"frequencies": 60, "log10_A": {"uniform": [-13.5, -12]}, "gamma": 1.0}
    truth = {"dm_gp_log10_A": -12.6, "red_noise_log10_A": -12.6}
    return {
        "mock": {"pulsars": 1, "toas": 160, "jitter_days": 4, "freq_mhz": [800, 1400], "truth": truth},
        "model": {"dm_gp": process, "red_noise": process},
        "sampler": {"method": "nested", "chains": 2, "burn_in": 24, "draws": 20},
    }


def metropolis(_):
    """It stops once it has converged."""
    sampler = {"method": "metropolis", "chains": 3, "burn_in": 800, "target_ess": 400}
    return small_run("none", red_noise=False) | {"sampler": sampler}


def continuous(**sampler):
    return lambda _: small_run(red_noise=False, **sampler) | {"model": {"gw": {}, "max_harmonic": 6}}


def noise(red_noise, **sampler):
    def tables(folder):
        files = [str(save_feather(folder / f"{each.name}.feather", each)) for each in small_array(count=2, epochs=8)]
        data = {"files": files, "accept": ["unconverged"]}  # The chains are far too short to converge.
        return {"data": data, "model": {"red_noise": red_noise}, "sampler": {"chains": 2} | sampler}

    return tables


def study(measure, realisations, **sampler):
    plan = {"measure": measure, "realisations": realisations, "grid": {"years": [5, 8]}}
    return lambda _: small_run(red_noise=False, **sampler) | {"study": plan}


def forecast(**plan):
    def tables(folder):
        files = [str(save_feather(folder / f"{pulsar.name}.feather", pulsar)) for pulsar in timed_pulsars(3)]
        return forecast_tables(files, study=plan, **({} if "grid" in plan else {"extra_years": 3}))

    return tables


def finished_runs(folder):
    """The folders that `report` and `compare` read."""
    tables = changed(small_run(red_noise=False, burn_in=40, draws=40), mock={"pulsars": 2})
    with redirect_stdout(None):
        api.run(tables, folder / "run")
        api.run(changed(tables, mock={"seed": 2}), folder / "other")
    return {}


def variants(folder):
    tables = noise({}, burn_in=40, draws=60)(folder) | {"model": {"gw": {"frequencies": 2}}}
    del tables["data"]["accept"]
    return tables | {"study": {"variants": {"baseline": {}, "three": {"model": {"gw": {"frequencies": 3}}}}}}


def refit(folder):
    free = small_run("none", red_noise=False, draws=200)
    truth = {f"gw_log10_rho_{index}": -6.5 for index in range(2)}
    gw = {"frequencies": 2, "correlation": "none"}
    with redirect_stdout(None):
        api.run(changed(free, mock={"truth": truth}, model={"gw": gw | {"spectrum": "free"}}), folder / "free")
    return {
        "data": {"accept": ["unconverged", "free_spectrum"]},
        "model": {"gw": gw},
        "sampler": {"chains": 2, "draws": 300},
    }


SCENARIOS = {"as now": {}, "more": {"cadence_factor": 2, "new_pulsars": {"new": {"error_ns": 200}}}}
CASES = {
    "run-evidence": Case(3, "run", evidence),
    "run-blocked": Case(5, "run", blocked),
    "run-modes": Case(3, "run", modes),
    "run-array-modes": Case(3, "run", modes_of_the_array),
    "run-correlation": Case(3, "run", correlation),
    "run-sky": Case(2, "run", sky),
    "run-ephemeris": Case(2, "run", ephemeris),
    "run-optional": Case(3, "run", optional("blocked")),
    "run-source": Case(3, "run", binary),
    "run-nested": Case(7, "run", nested),
    "run-nested-optional": Case(3, "run", optional("nested")),
    "run-joined": Case(3, "run", joined),
    "run-block-sweeps": Case(4, "run", block_sweeps),
    "run-metropolis": Case(5, "run", metropolis),
    "run-surrogate": Case(5, "run", continuous(burn_in=100, draws=50)),
    "run-scalapack": Case(1, "run", continuous(burn_in=40, draws=30, ranks_per_chain=2), group=2),
    "fit": Case(5, "fit", lambda _: small_run(), ("--starts=2",)),
    "fit-dense": Case(2, "fit", continuous(), ("--starts=2",)),
    "noise-nested": Case(4, "noise", noise({"frequencies": 4, "optional": True}, burn_in=30, draws=30)),
    "noise-sweep": Case(3, "noise", noise({}, burn_in=20, draws=20)),
    "detect": Case(
        9, "detect", lambda _: small_run(burn_in=40, draws=40, target_ess=10), ("--trials=200", "--dropout")
    ),
    "study-variants": Case(2, "study", variants),
    "study-calibration": Case(3, "study", study("calibration", 2, burn_in=40, draws=50)),
    "study-maximum": Case(2, "study", study("maximum_likelihood", 2)),
    "study-snr": Case(2, "study", study("snr", 30)),
    "study-forecast": Case(3, "study", forecast(realisations=4, grid={"extra_years": [0, 3]}, scenarios=SCENARIOS)),
    "study-hours": Case(2, "study", forecast(measure="best_hours", scenarios=SCENARIOS)),
    "refit": Case(2, "refit", refit),
    "sensitivity": Case(3, "sensitivity", lambda _: small_run(red_noise=False, burn_in=100, draws=200)),
    "sensitivity-results": Case(1, "sensitivity", forecast(), saves=False),
    "report": Case(1, "report", finished_runs, saves=False),
    "compare": Case(1, "compare", finished_runs, saves=False),
}
