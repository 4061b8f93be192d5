"""Takes a folder's chains from where they stand to where they are done."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpta.analysis.capacity import require_room_for_chains, require_room_for_draws
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.analysis.run_file import SamplerSettings
from hpcpta.errors import StoppedError
from hpcpta.findings import announce
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import extended_grace, raise_if_signalled
from hpcpta.quantities import Array
from hpcpta.runner.chain_recorder import ChainRecorder
from hpcpta.runner.chain_set import ChainSet
from hpcpta.runner.first_release_check import confirm_chains
from hpcpta.runner.job import Job
from hpcpta.runner.judgement import Judge, Judgement
from hpcpta.runner.processors import carry_over, rounding_of
from hpcpta.runner.progress import Progress
from hpcpta.runner.provenance import fingerprint, rereads
from hpcpta.sampling.convergence import next_check
from hpcpta.store.fingerprint import is_from_first_release
from hpcpta.store.run_folder import RunFiles, RunWriter

LOOKING_SHARE = 0.02  # of the time
MOST_PUBLISHING_S = 10.0  # after a signal


class Chains:
    """A task. Every method but `progress` is collective."""

    def __init__(self, job: Job, problem: Problem, engines: Engines, files: RunFiles) -> None:
        engines = replace(engines, plan=as_begun(engines.plan, files, job.settings, job.ranks))
        self._job, self._engines, self._ranks, self._settings = job, engines, job.ranks, job.settings
        ranks, settings, timed = job.ranks, job.settings, rereads(problem.model)
        current = ranks.on_root(lambda: fingerprint(problem, engines))
        writer = RunWriter(files, current, settings.chains, len(problem.model.parameters.names), timed)
        self._set = ChainSet(engines.sampler(problem, settings.burn_in), engines, settings.chains, settings.thin)
        self._recorder = ChainRecorder(job, writer, problem, engines.plan, self._set)
        self.monitor, self._publishes, self._most_draws = self._recorder.monitor, False, math.inf
        restored = ranks.agree(lambda: writer.restore() if ranks.is_root else None) or []
        self.resumes, stored = ranks.broadcast(bool(restored)), writer.restored_fingerprint
        if ranks.broadcast(is_from_first_release(stored)):
            self._set.resume(restored)
            values = self._set.log_posteriors()
            changed = sum(toas for key, toas in timed.items() if stored[key] != current[key])
            ranks.on_root(lambda: confirm_chains(files.folder, restored, values, changed))
        self._problem, self._rounding = problem, rounding_of(ranks)
        carry_over(restored, writer.restored_rounding, self._rounding)
        self._set.resume(restored)
        self._goal, self._next_look = next_check(self._set.draws), 0.0
        self.published = self.resumes and ranks.on_root(self._recorder.is_published)
        if self.published:
            ranks.on_root(self._recorder.judge_if_unjudged)

    def publish(self, judges: Sequence[Judge] = ()) -> None:
        """Sample to the end, and write chains.h5 and summary.json: on the way too, and after an early stop.

        The result is marked as finished only once the `judges` have passed it.
        """
        self._publishes = True
        if self.resumes:
            self._job.say(f"Resuming at step {self._set.steps:,}, with {self._set.draws:,} draws per chain.")
        self._begin()
        try:
            self._job.work(self)
            self._job.save(self)
            judgement = self._judge(judges)
        except StoppedError:
            with extended_grace(MOST_PUBLISHING_S):
                self._write(finished=False)
            raise
        self._write(finished=True, judgement=judgement)

    def draws(self, most: float = math.inf) -> Array:
        """Sample to the end, or to the first check at `most` in all. Returns them as (parameter, chain, draw)."""
        self._most_draws, log = most, self._recorder.writer.journal
        self._ranks.on_root(
            lambda: require_room_for_draws(self._settings, log.columns - 1, self._problem.run_file.origin)
        )
        if not (self.resumes and self.done()):
            self._begin()
            self._job.work(self)
            self._job.save(self)
        return self._ranks.on_root(lambda: log.sample(np.arange(log.columns - 1), log.draws).copy())

    def done(self) -> bool:
        """The chains are compared at fixed counts of draws, so where they end does not depend on the clock."""
        fixed = self._settings.draws
        while self._set.steps >= self._last_step:
            if fixed and self._set.draws >= fixed:
                return True
            converged = self._ranks.on_root(self._converged)
            if not fixed and (converged or self._set.draws * self._settings.chains >= self._most_draws):
                return True
            self._goal = next_check(self._goal + 1)
        return False

    def advance(self, most_steps: int) -> int:
        before = self._set.steps
        draws = self._set.advance(min(most_steps, self._last_step - before))
        self._ranks.on_root(lambda: self._recorder.keep(draws))
        if self._publishes and self._ranks.broadcast(self._recorder.publication_is_due()):
            self._job.save(self)
            self._write(finished=False)
        return self._set.steps - before

    def save(self) -> None:
        chains = self._set.chains()
        self._ranks.on_root(lambda: self._recorder.writer.save(chains, self._rounding))

    def progress(self) -> Progress:
        return self._recorder.progress()

    @property
    def _last_step(self) -> int:
        return self._set.steps_for(min(self._goal, self._settings.draws or self._goal))

    def _converged(self) -> bool:
        """With a fixed count of draws, the chains are compared only to show the progress, and only now and then."""
        if self._settings.draws and not (self._publishes and time.monotonic() > self._next_look):
            return False
        began, converged = time.monotonic(), self.monitor.converged()
        self._next_look = began + (time.monotonic() - began) / LOOKING_SHARE
        return converged

    def _begin(self) -> None:
        self._ranks.agree(raise_if_signalled)
        self._ranks.on_root(self._engines.compile)
        if not self.resumes:
            self._set.start(self._settings.seed)
        self._job.save(self)

    def _judge(self, judges: Sequence[Judge]) -> Judgement:
        draws, run_file = self._ranks.on_root(self._recorder.some_draws), self._problem.run_file
        judgements = [judge(draws) for judge in judges]
        found = [finding for judgement in judgements for finding in judgement.findings]
        findings = self._ranks.agree(lambda: run_file.enforce(found))
        if self._ranks.is_root:
            announce(findings)
        return Judgement(findings, {key: value for each in judgements for key, value in each.entries.items()})

    def _write(self, finished: bool, judgement: Judgement | None = None) -> None:
        chains = self._set.chains()
        self._ranks.on_root(lambda: self._recorder.publish(chains, finished, judgement or Judgement()))


def as_begun(plan: Plan, files: RunFiles, settings: SamplerSettings, ranks: Ranks) -> Plan:
    """Where the choice of sampler was left to an earlier release, its chains go on with the one that it made."""
    stored = ranks.on_root(files.stored_fingerprint)
    method = stored.get("sampler.method") if stored.get("sampler.engine") == plan.engine else None
    was_chosen = method == "sweep" or (method == "blocked" and settings.method in ("auto", "metropolis"))
    return replace(plan, method=method) if method and was_chosen and plan.method == "nested" else plan


@contextmanager
def open_chains(job: Job, problem: Problem, engines: Engines, folder: Path, recorded: bool = False) -> Iterator[Chains]:
    """Holds the folder while entered. `recorded` is for chains that their run file describes."""
    job.ranks.on_root(lambda: require_room_for_chains(problem.run_file, problem.model, engines.plan.method))
    with job.holding(RunFiles(folder), problem.run_file, recorded, engines.group.size) as held:
        yield Chains(held, problem, engines, RunFiles(folder))
