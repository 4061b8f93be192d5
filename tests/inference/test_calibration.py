"""A calibration's power and its verdict, and the studies that calibrate the samplers."""

import numpy as np
import pytest

from hpcpta.analysis.plan import plan_sampling
from hpcpta.analysis.study_cells import plan_cells
from hpcpta.cli.text import tally_text
from hpcpta.inference.calibration import FALSE_ALARM, POWER, RANKED_DRAWS, least_bias, uniformity
from hpcpta.parallel.ranks import Ranks
from hpcpta.store.study_tally import Tally
from tests.helpers.support import ROOT


def simulated_ranks(rng, arrays, shift=0.0, width=1.0):
    return (rng.normal(shift, width, (arrays, RANKED_DRAWS)) < rng.normal(size=(arrays, 1))).sum(axis=1)


@pytest.mark.parametrize(
    ("arrays", "quantities", "studies"), [(60, 2, 200), pytest.param(1000, 9, 1000, marks=pytest.mark.long)]
)
def test_the_least_bias_is_caught_as_often_as_is_said(arrays, quantities, studies):
    rng, bias = np.random.default_rng(arrays), least_bias(arrays, quantities)
    for fault in ({"shift": bias.shift}, {"width": bias.narrow}, {"width": bias.wide}):
        tests = np.array([uniformity(simulated_ranks(rng, arrays, **fault)) for _ in range(studies)])
        print(fault, caught := np.mean(tests < FALSE_ALARM / quantities))
        assert caught == pytest.approx(POWER, abs=3.5 * np.sqrt(POWER * (1 - POWER) / studies))


def test_the_verdict_gives_the_power_and_after_an_alarm_asks_for_a_fresh_study(tmp_path):
    def verdict(ranks):
        (tmp_path / "results.csv").write_text("\n".join(["gw_gamma_rank", *map(str, ranks)]))
        return tally_text(Tally(tmp_path, "calibration", len(ranks), len(ranks), {}))

    even, skewed = verdict(np.arange(200) % 100), verdict(np.arange(200) % 60)
    assert "are uniform" in even and "fresh study" not in even
    assert f"With 200 arrays, a posterior that is shifted by {least_bias(200, 1).shift:.2f} sd" in even
    assert "NOT uniform" in skewed and "fresh study, with another [mock] seed and a size fixed beforehand" in skewed
    for few in ([50], [20, 70], [0, 30, 60, 90]):
        assert "even a gross bias may be missed" in verdict(few)


@pytest.mark.parametrize("name", ["blocked", "nested", "metropolis", "surrogate", "sweep"])
def test_each_study_reaches_its_sampler(name):
    cells = plan_cells(ROOT / f"jobs/calibration/{name}.toml", Ranks())
    plan = plan_sampling(cells.mock_problem(*next(cells.grid.cells()), Ranks())[0])
    assert (plan.engine, plan.method) == (("dense", "blocked") if name == "surrogate" else ("reduced", name))
    assert (cells.grid.measure, len(list(cells.grid.cells()))) == ("calibration", 1000)
