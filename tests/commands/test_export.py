"""The way to and from other tools. The exports are opened by la_forge and GetDist themselves."""

import re
import tomllib

import getdist
import numpy as np
import pytest
from la_forge.core import Core

from hpcpta.analysis.run_file import read_run_file
from hpcpta.commands.export import export
from hpcpta.commands.run import run
from hpcpta.errors import InputError
from hpcpta.store.export import plain_names
from tests.helpers.support import ROOT, dense_engine, hpcpta, load_array, small_run

GIVEN = small_run("none")
GIVEN["model"]["gw"]["gamma"] = {"normal": [4.0, 1.0]}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run(GIVEN, tmp_path_factory.mktemp("run"))


def test_la_forge_reads_every_draw_and_its_likelihood(result, tmp_path):
    hpcpta("export", result.folder, "--to", "la_forge", "-o", tmp_path)
    core = Core(str(tmp_path), burn=0)
    assert core.params == [*result.parameters, "lnpost", "lnlike", "chain_accept", "pt_chain_accept"]
    for name in result.parameters:
        np.testing.assert_array_equal(core(name), result.draws(name).ravel())
    likelihood = dense_engine(*load_array(GIVEN))
    np.testing.assert_allclose(
        core("lnlike")[::30], [likelihood(row[:-4]) for row in core.chain[::30]], atol=1e-6, rtol=0
    )


def test_getdist_reads_the_chains_and_the_bounds(result, tmp_path):
    export(result.folder, "getdist", tmp_path)
    samples = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    assert samples.getParamNames().list() == list(result.parameters)
    assert len(samples.getSeparateChains()) == 2
    np.testing.assert_allclose(samples.getMeans(), [each["mean"] for each in result.parameters.values()])
    bounds = [(samples.getLower(name), samples.getUpper(name)) for name in ("gw_log10_A", "gw_gamma")]
    assert bounds == [(-18, -11), (None, None)]
    model, pulsars = load_array(GIVEN)
    point = samples.samples[7]
    assert -samples.loglikes[7] == pytest.approx(
        dense_engine(model, pulsars)(point) + model.parameters.prior.log_density(point), abs=1e-6
    )


def test_an_export_overwrites_nothing_and_needs_a_run(result, tmp_path):
    (tmp_path / "chain_9.txt").write_text("mine")
    with pytest.raises(InputError, match="chain_9.txt: this output exists"):
        export(result.folder, "getdist", tmp_path)
    with pytest.raises(InputError, match="no summary.json"):
        export(tmp_path, "getdist", tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["chain_9.txt"]


def test_names_that_the_tools_would_split_stay_apart():
    names = ["B1855+09_L-wide_efac", "my psr_efac", "my#psr_efac", "é*"]
    assert plain_names(names) == ["B1855+09_L-wide_efac", "my_psr_efac", "my_psr_efac_", "__"]


def test_the_run_files_for_users_of_enterprise_are_valid():
    _, page = (ROOT / "docs/models.md").read_text(encoding="utf-8").split("\n## Coming from enterprise\n")
    data, *models = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.DOTALL))
    assert len(models) > 5
    for model in models:
        read_run_file(data | model)
