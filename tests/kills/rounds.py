"""Kills one case's job again and again, lets it finish, and compares it with one that was left in peace."""

import shutil
import time
from collections import Counter
from itertools import count

from hpcpta.runner.job import SLICE_S
from tests.kills.folders import differences, phase, results, write_times
from tests.kills.victims import Forked, Launched, run_here

MOST_STARTS = 20  # that are killed, in one folder
MPI_SHARE = 0.1  # of the starts. Each spends several CPU-seconds on imports
HURRIED_SLICE_S = 0.02


class Rounds:
    def __init__(self, case, folder, rng):
        self._case, self._folder, self._rng = case, folder, rng
        self.counts, self.faults = Counter(), []
        # In this process, so that every fork finds the modules and the compiled code loaded.
        whole = self._new_output("whole")
        calm, log = case.arguments(folder, "calm")(whole), whole.with_suffix(".log")
        status = run_here(calm, SLICE_S, log) if case.group == 1 else Launched(calm, SLICE_S, log, case.group).wait()
        assert status == 0, log.read_text()
        self._expected = results(whole)
        self._arguments = case.arguments(folder, "hurried", checkpoint_seconds=1e-6)
        # The times of the kills go by the length of one more job, so the machine's speed does not matter.
        job = self._start(out := self._new_output("timed"), case.group)
        began = time.monotonic()
        status = job.wait()
        self._seconds = time.monotonic() - began
        self._judge(out, status)

    def kill(self, kills):
        for number in count():
            if self.counts["kills"] >= kills or self.faults:
                return
            self._round(self._new_output(f"killed-{number}"), kills)

    def _new_output(self, name):
        """All have the same name, since a report shows it."""
        (self._folder / name).mkdir(parents=True)
        return self._folder / name / "out"

    def _round(self, out, kills):
        rng, killed_on = self._rng, None
        longest_s = self._seconds * rng.uniform(0.05, 0.3 if self._case.saves else 1)
        for start in count():
            self._arguments(out)  # which may first fill the folder
            group, before = self._case.group, write_times(out)
            ranks = group * rng.choice([1, 2]) if group > 1 else rng.choice([2, 3]) if rng.random() < MPI_SHARE else 1
            self.counts["new ranks"] += killed_on not in (None, ranks)
            job = self._start(out, ranks)
            if start == MOST_STARTS or self.counts["kills"] >= kills:
                break
            if job.wait(rng.uniform(0, longest_s)) is not None or not job.kill(rng):
                break
            if not differences(results(out), self._expected):
                return self._judge(out, 0)  # it had nothing left to do, so the kill does not count
            self.counts.update(["kills", phase(out, before), *["mpirun"] * int(ranks > 1)])
            killed_on = ranks
        return self._judge(out, job.wait())

    def _start(self, out, ranks):
        """Under mpirun, or if the job saves no work, it returns only once the job has touched its folder."""
        given = self._arguments(out), HURRIED_SLICE_S, out.with_suffix(".log")
        if ranks == 1 and self._case.saves:
            return Forked(*given)
        before, job = write_times(out), Forked(*given) if ranks == 1 else Launched(*given, ranks)
        while job.wait(0.05 if self._case.saves else 0.01) is None and write_times(out) == before:
            pass
        return job

    def _judge(self, out, status):
        self.counts["compared"] += 1
        if status != 0:
            ending = "it hangs" if status is None else f"exit status {status}"
            self.faults.append(f"{out}: {ending}, after: {out.with_suffix('.log').read_text()[-500:]}")
        elif different := differences(results(out), self._expected):
            self.faults.append(f"{out}: these differ from the uninterrupted job's: {', '.join(different)}")
        else:
            shutil.rmtree(out)
