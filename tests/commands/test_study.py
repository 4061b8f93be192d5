"""A study's grid, its sharing out, and what it does when things go wrong."""

import csv
import json
import os
import resource
import shlex
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from hpcpta import InputError
from hpcpta.analysis.study_cells import count_cells
from hpcpta.commands.study.command import study
from hpcpta.errors import OutputError
from hpcpta.parallel.shards import shard_of
from hpcpta.report.study_figures import averages
from hpcpta.store.study_folder import CellLog, StudyFiles
from hpcpta.store.study_table import read_results
from tests.helpers.support import MPIRUN, ROOT, TRUTH, command, hpcpta, needs_mpi, needs_petsc, wait_for, write_toml

GRID = {"pulsars": [10, 3, 4], "years": [7.5, 5]}


def tables(grid=GRID, realisations=3, measure="snr", model=None, **mock):
    return {
        "mock": {"pulsars": 3, "toas": 16, "truth": TRUTH} | mock,
        "model": model or {"gw": {}},
        "study": {"measure": measure, "realisations": realisations} | ({} if grid is None else {"grid": grid}),
    }


def rows(folder, name="results.csv"):
    return list(csv.DictReader((folder / name).read_text().splitlines()))


def logged(folder):
    """Every whole record, in the order of each log."""
    lines = [line for path in sorted(folder.glob("cells/*.log")) for line in path.read_text().split("\n")]
    return [json.loads(line[9:]) for line in lines if line.endswith(("null}", '"}'))]


def limit(kind, size):
    return lambda: resource.setrlimit(kind, (size, size))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A study file, and the results.csv of one process that was left in peace."""
    folder = tmp_path_factory.mktemp("whole")
    path = write_toml(folder / "study.toml", tables(realisations=25))
    assert study(path, folder / "out").finished
    return path, (folder / "out" / "results.csv").read_bytes()


def test_results_are_sorted_by_number_and_leave_few_files(whole):
    folder = whole[0].parent / "out"
    found = rows(folder)
    assert list(found[0]) == ["pulsars", "years", "realisation", "snr", "expected_snr", "mock_seed"]
    expected = [(pulsars, years, str(r)) for pulsars in ("3", "4", "10") for years in ("5", "7.5") for r in range(25)]
    assert [(row["pulsars"], row["years"], row["realisation"]) for row in found] == expected
    assert len({row["mock_seed"] for row in found}) == count_cells(whole[0]) == 150
    files = {path.name for path in folder.rglob("*") if path.is_file()}
    of_report = {"report.html", "averages.csv", "averages.tex", "printed.json"}
    assert files == {"results.csv", "results.png", "results.pdf", "study.json", "0-of-1.log", *of_report}


def test_costly_cells_go_first(whole):
    folder = whole[0].parent / "out"
    points = StudyFiles(folder).read_grid().points
    assert [points[record["point"]][0] for record in logged(folder)] == [10] * 50 + [4] * 50 + [3] * 50


def test_a_finished_study_is_left_as_it_is(whole):
    folder = whole[0].parent / "out"
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*.*")}
    assert "150 of 150 cells are done" in hpcpta("study", whole[0], "-o", folder).stdout
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*.*")} == before


@pytest.mark.long
@needs_mpi
def test_four_ranks_give_the_same_results(whole, tmp_path):
    done = hpcpta("study", whole[0], "-o", tmp_path, ranks=4)
    assert done.stdout.count("on 4 group(s)") == done.stdout.count("150 of 150 cells are done") == 1
    assert (tmp_path / "results.csv").read_bytes() == whole[1]
    assert len(logged(tmp_path)) == 150


@needs_mpi
@pytest.mark.parametrize("served_in_passing", [32, 1])
def test_items_go_to_whichever_rank_is_free(tmp_path, served_in_passing):
    """Whoever gets item 0 holds it until the root has all the others, so a fixed division would never end."""
    script = f"""
import pathlib, time
from hpcpta.parallel import dealing
from hpcpta.parallel.launch import ranks_of
dealing.MAX_SERVED_WHILE_WORKING, ranks, kept, gate = {served_in_passing}, ranks_of(), {{}}, pathlib.Path("gate")
def work(item):
    while item == 0 and not gate.exists():
        time.sleep(0.01)
    return item, ranks.rank
def keep(result):
    kept[result[0]] = result[1]
    if len(kept) == 19:
        gate.touch()
with ranks.split(ranks.rank) as group:
    dealing.deal(20, work, keep, lambda: False, ranks, group)
if ranks.is_root:
    print([kept[item] for item in range(20)])
"""
    launch, paths = [MPIRUN, "-n", "3", sys.executable, "-c", script], {"PYTHONPATH": str(ROOT)}
    workers = json.loads(subprocess.check_output(launch, cwd=tmp_path, env=os.environ | paths, timeout=120))
    assert workers[0] not in workers[1:]
    assert served_in_passing > 2 or 0 not in workers


def test_three_shards_at_once_give_the_same_results(whole, tmp_path):
    shards = [subprocess.Popen(command("study", whole[0], "-o", tmp_path, "--shard", f"{i}/3")) for i in range(3)]
    assert [shard.wait(300) for shard in shards] == [0, 0, 0]
    assert (tmp_path / "results.csv").read_bytes() == whole[1]
    assert len(logged(tmp_path)) == 150


@pytest.mark.long
@needs_mpi
def test_slurm_arrays_give_the_same_results(whole, slurm, tmp_path):
    submitted = slurm.submit(whole[0], "-o", tmp_path / "submitted", "--tasks", 2, "--sbatch", "mem-per-cpu=500M")
    assert slurm.wait(submitted) == ["COMPLETED"] * 2

    def array(tasks, name):
        wrapped = shlex.join(command("study", whole[0], "-o", tmp_path / name))
        options = "--parsable", f"--array={tasks}", f"--chdir={tmp_path}", "--mem=500M"
        return slurm("sbatch", *options, f"--wrap={wrapped}").strip()

    stepped, uneven = array("1-7:3", "stepped"), array("1,2,7", "uneven")
    assert slurm.wait(stepped) + slurm.wait(uneven) == ["COMPLETED"] * 3 + ["FAILED"] * 3
    assert "not evenly spaced" in (tmp_path / f"slurm-{uneven}_2.out").read_text()
    for name, tasks in (("submitted", 2), ("stepped", 3)):
        assert (tmp_path / name / "results.csv").read_bytes() == whole[1]
        assert len(list((tmp_path / name).glob(f"cells/*-of-{tasks}.log"))) == tasks
        assert len(logged(tmp_path / name)) == 150


def test_one_shard_leaves_the_rest_to_others_and_status_shows_it(whole, tmp_path):
    assert study(whole[0], tmp_path, shard=(1, 3)).done == 50
    assert not (tmp_path / "results.csv").exists()
    shown = hpcpta("status", tmp_path).stdout
    assert "50 of 150 cells are done" in shown
    assert sum(int(line.split()[-1]) for line in shown.splitlines() if line.startswith("pulsars = ")) == 100
    with CellLog(StudyFiles(tmp_path), 0, 1).lock, pytest.raises(InputError, match="another job"):
        study(whole[0], tmp_path)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGUSR1, 75)])
def test_an_interrupted_study_resumes_and_redoes_nothing(whole, tmp_path, number, status):
    process = subprocess.Popen(command("study", whole[0], "-o", tmp_path))
    wait_for(lambda: logged(tmp_path), "the first cell")
    process.send_signal(number)
    assert process.wait(300) == status
    assert 0 < len(before := logged(tmp_path)) < 150
    with (tmp_path / "cells" / "0-of-1.log").open("a") as file:
        file.write('\n0badc0de {"format_version": 1, "point": "cut sh')
    assert study(whole[0], tmp_path).finished
    assert (tmp_path / "results.csv").read_bytes() == whole[1]
    assert len(after := logged(tmp_path)) == 150
    assert after[: len(before)] == before


def test_a_damaged_record_is_done_again(tmp_path):
    study(given := tables(None), tmp_path)
    results, log = (tmp_path / "results.csv").read_bytes(), tmp_path / "cells" / "0-of-1.log"
    log.write_text(log.read_text().replace('"snr": ', '"snr": 1', 1))
    study(given, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == results


def test_max_minutes_stops_a_study_but_every_call_gains_a_cell(tmp_path):
    given = tables(None, 2) | {"sampler": {"max_minutes": 1e-9}}
    calls = [study(given, tmp_path) for _ in range(2)]
    assert [(call.done, call.stopped_by) for call in calls] == [(1, "max_minutes"), (2, None)]


@needs_petsc
@pytest.mark.long
def test_groups_share_a_cell_and_survive_one_that_fails(tmp_path):
    """Under the second prior the white noise is lost in rounding, so the covariance is nowhere positive."""
    model = {"gw": {"gamma": 4.0, "frequencies": 2}}
    priors = [{"uniform": [-18, -11]}, {"uniform": [-4, -3]}]
    given = tables({"model.gw.log10_A": priors}, 2, "posterior", model, jitter_days=9.0)
    given["sampler"] = {"chains": 1, "ranks_per_chain": 2, "burn_in": 20, "draws": 12}
    given["sampler"] |= {"engine": "dense", "method": "metropolis"}
    path = write_toml(tmp_path / "study.toml", given)
    assert "on 2 group(s) of 2 rank(s)" in hpcpta("study", path, "-o", tmp_path / "4", ranks=4, expect=1).stdout
    assert len(study(path, tmp_path / "1").failures) == 2
    shared, alone = (read_results(tmp_path / name / "results.partial.csv") for name in "41")
    np.testing.assert_allclose(shared["gw_log10_A_median"], alone["gw_log10_A_median"], rtol=1e-6)
    assert len(shared["realisation"]) == 2


@needs_petsc
@pytest.mark.long
def test_a_signal_ends_a_group_within_its_cell(tmp_path):
    given = tables(None, 1, "posterior", jitter_days=9.0) | {"sampler": {"ranks_per_chain": 2, "draws": 10**8}}
    path = write_toml(tmp_path / "study.toml", given)
    process = subprocess.Popen(command("study", path, "-o", tmp_path / "out", ranks=2))
    wait_for(lambda: (tmp_path / "out" / "cells").exists(), "the study to start")
    ranks = psutil.Process(process.pid).children()
    wait_for(lambda: any("PETSc" in each.path for each in ranks[0].memory_maps()), "the cell to start")
    process.send_signal(signal.SIGUSR1)
    assert process.wait(300) == 75
    assert not logged(tmp_path / "out")


def test_a_grid_grows_without_redoing_a_cell(whole, tmp_path):
    study(tables({"pulsars": [4]}, 2, years=5.0), tmp_path)
    study(tables({"years": [5, 7.5], "pulsars": [3, 4]}), tmp_path)
    assert len(logged(tmp_path)) == 12
    assert all(row in rows(whole[0].parent / "out") for row in rows(tmp_path))


def test_a_different_study_is_kept_out_of_the_folder(whole, tmp_path):
    folder = whole[0].parent / "out"
    with pytest.raises(InputError, match="different study: mock.toas was 16 and is now 20"):
        study(tables(toas=20), folder)
    with pytest.raises(InputError, match="study.measure was snr and is now posterior"):
        study(tables(measure="posterior"), folder)
    assert (folder / "results.csv").read_bytes() == whole[1]
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="this output exists"):
        study(whole[0], tmp_path)


def test_a_failed_cell_stops_no_other_and_is_tried_again(tmp_path):
    """Under a limit on memory the larger cell is refused. Without the limit, it is done."""
    path, out = write_toml(tmp_path / "study.toml", tables({"pulsars": [3, 500]}, 1, method="eigen")), tmp_path / "out"
    done = hpcpta("study", path, "-o", out, expect=1, preexec_fn=limit(resource.RLIMIT_AS, 2 * 10**9))
    for text in (done.stderr, hpcpta("status", out).stdout):
        assert "pulsars = 500, realisation 0: mock: a 8,000 x 8,000 matrix needs" in text
    assert [row["pulsars"] for row in rows(out, "results.partial.csv")] == ["3"]
    assert not (out / "results.csv").exists()
    assert study(path, out).finished
    assert [record["error"] is None for record in logged(out)] == [False, True, True]
    assert not (out / "results.partial.csv").exists()


def test_a_cell_keeps_its_checkpoint_until_its_record_is_in_the_log(tmp_path, monkeypatch):
    def refuse(self, record):
        raise OutputError("the disk is full")

    given = tables(None, 1, "posterior", {"gw": {"frequencies": 2}}) | {"sampler": {"burn_in": 5, "draws": 10}}
    with monkeypatch.context() as patch, pytest.raises(OutputError):
        patch.setattr(CellLog, "append", refuse)
        study(given, tmp_path)
    assert list(StudyFiles(tmp_path).unfinished.rglob("checkpoint.h5"))
    assert study(given, tmp_path).finished and not StudyFiles(tmp_path).unfinished.exists()


def test_a_full_disk_ends_the_study_with_a_message_and_loses_nothing(whole, tmp_path):
    done = hpcpta("study", whole[0], "-o", tmp_path, expect=1, preexec_fn=limit(resource.RLIMIT_FSIZE, 5000))
    assert "0-of-1.log: cannot be written" in done.stderr
    assert "Traceback" not in done.stderr
    assert study(whole[0], tmp_path).finished
    assert (tmp_path / "results.csv").read_bytes() == whole[1]


def test_the_grid_reaches_the_truth_and_the_kind_of_noise(tmp_path):
    kinds = [{}, {"lorentzian": {"log10_f0": 0}}]
    grid = {"model": kinds, "truth": {"gw_log10_A": [-14.5, -14]}, "model.white.efac": [1, 2]}
    study(tables(grid, 1, truth=TRUTH | {"lorentzian_log10_rms": -6}), tmp_path / "grid")
    table = read_results(tmp_path / "grid" / "results.csv")
    red, white = table["expected_snr"].reshape(2, 2, 2)
    assert (red < white).all()
    assert (white[0] < white[1]).all()
    assert (white[:, 1] < white[:, 0]).all()
    study(tables(None, 1, model={"gw": {}, "white": {"efac": 2}}), tmp_path / "alone")
    assert read_results(tmp_path / "alone" / "results.csv")["snr"] == table["snr"][-1]


def test_the_figure_averages_over_realisations():
    table = {"a": np.array([2, 1, 2, 1, 2.0]), "b": np.array(list("xxxyx")), "snr": np.array([1, 5, 3, 7, np.nan])}
    means, spreads = averages(table, ["a", "b"], "snr")
    np.testing.assert_array_equal(means, [[5, 7], [2, np.nan]])
    assert spreads[1, 0] == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (tables({"pulsars": [4], "toas": [20, 3]}), "cell pulsars = 4, toas = 3: mock: too few TOAs"),
        (tables({"years": [5, -1]}), "cell years = -1: mock.years: -1 is not allowed"),
        (tables({"years": [5, 1e-4]}), "cell years = 0.0001: .* within one day"),
        (tables({"toas": [5, 9]}, model={"gw": {}, "timing": {"annual": True}}), "cell toas = 5: .*too few TOAs"),
        (tables({"truth.gw_gamma": [4, 8]}), r"cell truth.gw_gamma = 8: mock.truth: gw_gamma is 8\. Keep it within"),
        (tables({"pulsars": []}), "study.grid.pulsars: the list is empty"),
        (tables({}), "study.grid: it is empty"),
        (tables({"pulsars": 4}), "study.grid.pulsars: 4 is not a list"),
        (tables({"pulsar": [4]}), "unknown key 'pulsar'. Did you mean 'pulsars'"),
        (tables({"pulsars": ["many"]}), "cell pulsars = many: mock.pulsars"),
        (tables({"gw_gamma": [4]}), "Write it as truth.gw_gamma"),
        (tables({"years": [5, 5.0]}), "cell years = 5.0: another cell has the very same settings"),
        (tables({"sampler.seed": [1]}), r"only \[mock\] and \[model\] can vary"),
        (tables({"model.white.efac": [1]}, truth=TRUTH | {"gw_gama": 1}), "no parameter 'gw_gama'"),
        (tables({"model.white.efac": [1, 0]}), "cell model.white.efac = 0: model.white: the S/N needs"),
        (tables(model={"red_noise": {"log10_A": -14, "gamma": 3}}, truth={}), r"Add \[model.gw\]"),
        (tables(measure="calibration") | {"sampler": {"draws": 9}}, "sampler.draws: each truth is ranked"),
        (tables(truth={}), "gw_log10_A has no true value"),
        (tables(realisations=0), "study.realisations: 0 is not allowed"),
        (tables(realisations=10**9), "Split it"),
        (tables(measure="s/n"), "study.measure"),
        ({"mock": {}, "model": {"gw": {}}}, "study: this is missing"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, given, message):
    with pytest.raises(InputError, match=f"study.toml: .*{message}"):
        study(write_toml(tmp_path / "study.toml", given), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_bad_cell_is_one_line_and_exit_status_2(tmp_path):
    path = write_toml(tmp_path / "study.toml", tables({"toas": [3]}))
    assert len(hpcpta("study", path, "-o", tmp_path / "out", expect=2).stderr.splitlines()) == 1


@pytest.mark.parametrize("given", ["3/3", "0/0", "-1/3", "1", "a/b", (2, 2)])
def test_a_bad_shard_is_refused(given):
    with pytest.raises(InputError, match="I from 0 to N - 1"):
        shard_of(given)


def test_the_shipped_studies_are_valid():
    paths = [path for path in ROOT.glob("jobs/**/*.toml") if "[study]" in path.read_text()]
    # The forecasts take their truth from a run on real data, so benchmarks/forecast.py is what tries them.
    assert min(count_cells(path) for path in paths if "truth_from" not in path.read_text()) > 1
