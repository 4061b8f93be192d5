"""A signal ends every long command within seconds, in any phase, with exit status 75.

With -s, the long tests print how long each took to end.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from signal import SIGINT, SIGTERM, SIGUSR1

import psutil
import pytest

import hpcpta as api
from hpcpta.analysis import assembly, engines
from tests.helpers.long_commands import COMMANDS, call, flags, outcome, tables_for
from tests.helpers.partim.barycentre import save
from tests.helpers.partim.real_tempo2 import needs_pint, needs_tempo2
from tests.helpers.support import (
    MPIRUN,
    TRUTH,
    assert_same_draws,
    needs_mpi,
    needs_petsc,
    small_run,
    wait_for,
    write_toml,
)

# The real command. It tells when any rank enters the given function, or else begins to import the given module.
TELLING = """
import importlib, pathlib, pkgutil, sys
from hpcpta.cli import main

phase, mark = sys.argv.pop(), pathlib.Path(sys.argv.pop())
if ":" in phase:
    owner, name = phase.rsplit(":", 1)
    real = getattr(owner := pkgutil.resolve_name(owner), name)
    setattr(owner, name, lambda *given, **named: mark.touch() or real(*given, **named))
else:
    sys.addaudithook(lambda event, given: event == "import" and given[0] == phase and mark.touch())
main()
"""
RANKS = [1, pytest.param(2, marks=needs_mpi)]


def interrupted(folder, command, tables, phase, number, ranks=1, after_s=0.0, ends=(75,), **variables):
    """SIGUSR1 goes to mpirun, which passes it on. Otherwise all processes get the signal, as they do from SLURM."""
    launcher, mark = [MPIRUN, "-n", str(ranks)] if ranks > 1 else [], folder / "mark"
    given = [command, write_toml(folder / "run.toml", tables), "-o", folder / "out", *flags(command), mark, phase]
    environment = os.environ | {"HPCPTA_GRACE_SECONDS": ""} | variables
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
    with psutil.Popen([*launcher, sys.executable, "-c", TELLING, *given], **options) as process:
        try:
            wait_for(lambda: mark.exists() or process.poll() is not None, phase, timeout=600)
            assert mark.exists(), process.stdout.read()
            time.sleep(after_s)
            children, began = process.children(recursive=True), time.monotonic()
            for each in [process, *children] if ranks == 1 else [process] if number == SIGUSR1 else children:
                with suppress(psutil.NoSuchProcess):
                    each.send_signal(number)
            said = process.communicate(timeout=30)[0]  # the watchdog goes by the clock, however slow the machine
        finally:
            if process.poll() is None:
                process.terminate() if ranks > 1 else process.kill()
    print(
        f"\n{command}, {phase}, {number.name}, {ranks} rank(s): {process.returncode}, {time.monotonic() - began:.1f} s"
    )
    assert process.returncode in ends and "Traceback" not in said and "error:" not in said, said
    return said


def test_work_that_keeps_pythons_lock_is_given_up():
    script = """
import os, signal
from hpcpta.parallel.stopping import exiting_soon_after_signal
with exiting_soon_after_signal(b"given up"):
    os.kill(os.getpid(), signal.SIGUSR1)
    sum(range(10**15))
"""
    environment = os.environ | {"HPCPTA_GRACE_SECONDS": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, timeout=60)
    assert (done.returncode, done.stdout) == (75, b"given up")


@pytest.mark.parametrize("command", COMMANDS)
def test_in_python_a_signal_while_loading_stops_the_call_and_no_later_one(tmp_path, monkeypatch, command):
    def reading(*given, real=engines.Problem.each_pulsar):
        signal.raise_signal(SIGUSR1)
        return real(*given)

    monkeypatch.setattr(engines.Problem, "each_pulsar", reading)
    found = call(command, tables_for(command, tmp_path), tmp_path / "out")
    assert found is None if command in ("fit", "noise", "detect") else not found.finished
    assert not list(tmp_path.rglob("checkpoint.h5"))
    monkeypatch.undo()
    assert api.loglike(small_run(red_noise=False), [TRUTH])


def test_a_stopped_extension_is_not_called_finished(tmp_path, monkeypatch):
    api.run(small_run(red_noise=False, burn_in=5, draws=5), tmp_path)
    monkeypatch.setattr(assembly, "compress", lambda *given: signal.raise_signal(SIGTERM))
    assert not api.run(small_run(red_noise=False, burn_in=5, draws=9), tmp_path).finished


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(("command", "number"), [*zip(COMMANDS, [SIGTERM, SIGINT, SIGUSR1] * 2, strict=False)])
def test_while_importing(tmp_path, command, number, ranks):
    interrupted(tmp_path, command, tables_for(command, tmp_path), "typer", number, ranks, 0.3 * (ranks > 1))


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(
    ("package", "phase"),
    [
        pytest.param("tempo2", "hpcpta.data.readers.partim.tempo2:_run", marks=needs_tempo2),
        pytest.param("pint", "pint", marks=needs_pint),
    ],
)
def test_while_timing_par_and_tim_files(tmp_path, package, phase, ranks):
    data = {"files": str(save(tmp_path, "EPHEM DE421\nEPHVER 5")), "timing_package": package}
    tables = {"data": data, "model": {"gw": {"frequencies": 2}}}
    interrupted(tmp_path, "run", tables, phase, SIGTERM, ranks, 0.1, XDG_CACHE_HOME=str(tmp_path))


@pytest.mark.long
@pytest.mark.parametrize(("command", "ranks"), [("detect", 1), pytest.param("fit", 2, marks=needs_mpi)])
def test_while_compressing(tmp_path, command, ranks):
    tables = small_run(red_noise=False)
    tables["mock"]["toas"], tables["model"]["gw"]["frequencies"] = 20_000, 1000
    interrupted(tmp_path, command, tables, "hpcpta.analysis.assembly:compress", SIGINT, ranks)


@pytest.mark.long
@pytest.mark.parametrize(("command", "ranks"), [("study", 1), pytest.param("noise", 2, marks=needs_mpi)])
def test_while_compiling(tmp_path, command, ranks):
    tables, phase = tables_for(command, tmp_path), "hpcpta.analysis.engines:Engines:compile"
    interrupted(tmp_path, command, tables, phase, SIGUSR1, ranks, 1, NUMBA_CACHE_DIR=str(tmp_path))
    for name in ("out", "whole"):
        call(command, tables, tmp_path / name)
    assert outcome(command, tmp_path / "out") == outcome(command, tmp_path / "whole")


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
def test_while_starting_many_chains(tmp_path, ranks):
    interrupted(tmp_path, "run", small_run(chains=100_000), "hpcpta.runner.chain_set:ChainSet:start", SIGTERM, ranks)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "phase", "after_s"),
    [
        (1, "hpcpta.linalg.lapack:cholesky", 0.5),
        pytest.param(2, "hpcpta.linalg.scalapack:ScalapackSolver:factor", 8, marks=needs_petsc),
    ],
)
def test_in_one_long_factorisation(tmp_path, ranks, phase, after_s):
    tables = small_run(red_noise=False, engine="dense", method="metropolis", chains=1, ranks_per_chain=ranks)
    tables["mock"] |= {"pulsars": 20, "toas": 750}
    assert "could not be saved" in interrupted(tmp_path, "run", tables, phase, SIGUSR1, ranks, after_s)


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
def test_while_writing_the_report(tmp_path, ranks):
    """Unless it is done within the grace."""
    phase = "hpcpta.runner.report_recorder:_write_contours"
    interrupted(tmp_path, "run", small_run(), phase, SIGTERM, ranks, ends=(0, 75), HPCPTA_GRACE_SECONDS="1")
    for name in ("out", "whole"):
        api.run(small_run(), tmp_path / name)
    assert_same_draws(tmp_path / "out", tmp_path / "whole")
    assert (tmp_path / "out/report.html").read_text().rstrip().endswith("</html>")
