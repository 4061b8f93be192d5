"""The real command line in other processes: forked from this one, which spares the imports, or under mpirun."""

import multiprocessing
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout, suppress

import psutil

from tests.helpers.support import MPIRUN

PATIENCE_S = 600
# A job saves only between slices of work. With short ones it spends much of its time saving, where kills then fall.
PROGRAM = """
import sys
import hpcpta.cli, hpcpta.runner.job
hpcpta.runner.job.SLICE_S = float(sys.argv.pop())
hpcpta.cli.main()
"""


def run_here(arguments, slice_s, log):
    """Returns the exit status."""
    sys.argv = ["hpcpta", *arguments, str(slice_s)]
    with log.open("a", buffering=1) as file, redirect_stdout(file), redirect_stderr(file):
        try:
            exec(PROGRAM)
        except SystemExit as end:
            return end.code


class Forked:
    def __init__(self, arguments, slice_s, log):
        fork = multiprocessing.get_context("fork")
        self._process = fork.Process(target=lambda: sys.exit(run_here(arguments, slice_s, log)))
        self._process.start()

    def wait(self, seconds=PATIENCE_S):
        """Returns the exit status, or None if it lives on."""
        self._process.join(seconds)
        return self._process.exitcode

    def kill(self, rng):
        """Returns whether it died of that."""
        self._process.kill()
        return self.wait() == -9


class Launched:
    def __init__(self, arguments, slice_s, log, ranks):
        self._program = [sys.executable, "-c", PROGRAM, *arguments, str(slice_s)]
        with log.open("a") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            self._launcher = subprocess.Popen([MPIRUN, "-n", str(ranks), *self._program], **streams)

    def wait(self, seconds=PATIENCE_S):
        with suppress(subprocess.TimeoutExpired):
            return self._launcher.wait(seconds)

    def kill(self, rng):
        """Any one rank, which leaves the others to mpirun, or all at once."""
        ranks = []
        with suppress(psutil.NoSuchProcess):
            ranks = [each for each in psutil.Process(self._launcher.pid).children(True) if self._is_rank(each)]
        for rank in [ranks[rng.integers(len(ranks))]] if ranks and rng.random() < 0.5 else ranks:
            with suppress(psutil.NoSuchProcess):
                rank.kill()
        return self.wait() in (-9, 9, 137)

    def _is_rank(self, process):
        with suppress(psutil.NoSuchProcess):
            return process.cmdline()[1:] == self._program[1:]
