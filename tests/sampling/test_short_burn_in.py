"""The nested sampler learns at shares of its burn-in, which a short one makes coincide or vanish."""

import numpy as np
import pytest

import hpcpta as api
from hpcpta.store.study_table import read_results
from tests.helpers.distributions import assert_follows_grid, sample
from tests.helpers.noise_cases import CASES, mock_of, nested
from tests.helpers.support import RED_TRUTH, TRUTH, dense_engine, small_run

QUICK = (0, 1, 5)


@pytest.mark.parametrize("burn_in", [pytest.param(n, marks=() if n in QUICK else pytest.mark.long) for n in range(31)])
def test_chains_move_and_meet(tmp_path, monkeypatch, burn_in):
    monkeypatch.setattr("hpcpta.report.study_figures.save_study", lambda *_: None)
    tables = small_run(method="nested", burn_in=burn_in, draws=24)
    tables["mock"] |= {"pulsars": 2, "toas": 16, "truth": TRUTH | RED_TRUTH}
    tables["model"]["pulsars"] = {"P00": {"white": {"efac": {"uniform": [0.5, 2]}}}}
    tally = api.study(tables | {"study": {"measure": "posterior"}}, tmp_path)
    assert tally.finished, tally.failures
    spreads = [column[0] for name, column in read_results(tmp_path / "results.csv").items() if name.endswith("_sd")]
    assert len(spreads) == 7 and (np.array(spreads) > 0).all()


@pytest.mark.long
@pytest.mark.parametrize("burn_in", [0, 3, 12])
def test_the_posterior_is_right(burn_in):
    """The first draws are dropped, since so short a burn-in need not reach the posterior."""
    model, pulsars = mock_of(*CASES["efac and tnequad"])
    draws, prior = sample(nested(model, pulsars, burn_in), 1500)[0][:, 100:], model.parameters.prior
    assert_follows_grid(draws, dense_engine(model, pulsars), list(zip(prior.low, prior.high, strict=True)), cells=36)
