"""Takes a folder's chains from where they stand to where they are done."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.capacity import require_room_for_chains, require_room_for_draws
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.errors import StoppedError
from hpcpta.findings import announce
from hpcpta.inference.ln_evidence import LnEvidence, unless_a_mode_is_missed
from hpcpta.parallel.stopping import extended_grace, raise_if_signalled
from hpcpta.quantities import Array, Matrix, Vector
from hpcpta.runner.chain_recorder import ChainRecorder
from hpcpta.runner.chain_set import ChainSet
from hpcpta.runner.evidence import find_evidence, for_whole_spectrum, require_room_for_evidence
from hpcpta.runner.job import Job
from hpcpta.runner.judgement import Judge, Judgement
from hpcpta.runner.mode_finder import find_modes, set_draws_aside
from hpcpta.runner.processors import is_same_processor, rounding_of
from hpcpta.runner.progress import Progress
from hpcpta.runner.provenance import fingerprint
from hpcpta.sampling.chain import SavedChain
from hpcpta.sampling.convergence import next_check
from hpcpta.sampling.targets import JointPosterior
from hpcpta.store import migrate
from hpcpta.store.atomic import read_document, write_document
from hpcpta.store.checkpoint import Checkpoint
from hpcpta.store.fingerprint import Fingerprint
from hpcpta.store.run_folder import RunFiles, RunWriter

CHECKING_SHARE = 0.02  # of the time, that convergence checks may take where they only show the progress
MOST_PUBLISHING_S = 10.0  # after a signal


class Chains:
    """The chains of one folder, as a task of a job. It resumes them from the folder's checkpoint, if there is one.

    Every method but `progress` is collective.

    Attributes:
        resumes: Whether the folder had a checkpoint.
        published: Whether it already holds all the draws that the run file asks for, and their summary.
        monitor: Judges the convergence of the draws so far, on the root.
    """

    def __init__(self, job: Job, problem: Problem, engines: Engines, files: RunFiles, with_evidence: bool) -> None:
        """Take up the folder's chains. If `with_evidence`, their summary is to have the model's evidence too."""
        ranks = job.ranks
        settings = job.settings
        self._job = job
        self._problem = problem
        self._engines = engines
        self._ranks = ranks
        self._settings = settings
        self._files = files
        self._with_evidence = with_evidence
        self._publishes = False
        self._most_draws = math.inf
        self._next_check_time = 0.0
        self._rounding = rounding_of(ranks)

        if with_evidence:
            require_room_for_evidence(problem, engines)
        current = ranks.on_root(lambda: fingerprint(problem, engines))
        writer = RunWriter(files, current, settings.chains, problem.model)
        self._set = ChainSet(engines.sampler(problem, settings.burn_in), engines, settings.chains, settings.thin)
        self._recorder = ChainRecorder(job, writer, problem, engines.plan, self._set)
        self.monitor = self._recorder.monitor

        checkpoint = ranks.agree(lambda: writer.restore() if ranks.is_root else None)
        self.resumes = ranks.broadcast(checkpoint is not None)
        self._to_restart: list[SavedChain] | None = None  # an earlier release's chains, which only the root has
        if self.resumes:
            self._take_up(checkpoint, current, files.folder)
        self._goal = next_check(self._set.draws)  # the count of draws at which convergence is next checked
        self.monitor.sought_modes = self._set.modes
        self.published = self.resumes and ranks.on_root(self._recorder.is_published)
        if self.published and ranks.on_root(lambda: self._recorder.lacks_search(if_converged=True)):
            self._confirm_published_modes()
        if self.published:
            ranks.on_root(self._recorder.judge_if_unjudged)

    def expect_modes(self) -> None:
        """Make sure of a search for modes by the end of burn-in, however short that is and however few the draws."""
        self._set.search_within_burn_in()
        if self.published and self._ranks.on_root(lambda: self._recorder.lacks_search(if_converged=False)):
            self._confirm_published_modes()

    @property
    def job(self) -> Job:
        """The job that holds the chains' folder, for a judge that has work of its own to save there."""
        return self._job

    def publish(self, judges: Sequence[Judge] = ()) -> None:
        """Sample to the end, and write chains.h5 and summary.json: on the way too, and after an early stop.

        The result is marked as finished only once the `judges` have passed it, and it has any evidence asked for.
        """
        self._publishes = True
        if self._to_restart is not None:
            kept = f"An earlier release began this run. Its {self._set.draws:,} draws per chain are kept"
            self._job.say(f"{kept}, and any more come after a new burn-in.")
        elif self.resumes:
            self._job.say(f"Resuming at step {self._set.steps:,}, with {self._set.draws:,} draws per chain.")
        self._begin()
        try:
            self._job.work(self)
            self._job.save(self)
            judgement = self._judge(judges)
            if self._with_evidence:
                evidence = for_whole_spectrum(self.evidence(), judgement.entries.get("approximation"))
                judgement = replace(judgement, entries=judgement.entries | {"ln_evidence": evidence})
        except StoppedError:
            with extended_grace(MOST_PUBLISHING_S):
                self._write(finished=False)
            raise
        self._write(finished=True, judgement=judgement)
        self._clear_evidence_work()

    def add_evidence(self) -> bool:
        """Add the evidence to a published summary, if it is asked for and lacking. Return whether that was done.

        The chains and their checkpoint are left as they are.
        """
        if not self._with_evidence:
            return False
        summary = self._ranks.on_root(lambda: read_document(self._files.summary))
        if summary.get("ln_evidence", {}).get("target_ess", 0) >= self._settings.target_ess:
            return False
        self._ranks.on_root(self._engines.compile)
        summary["ln_evidence"] = for_whole_spectrum(self.evidence(), summary.get("approximation"))
        self._ranks.on_root(self._job.confirm)
        self._ranks.on_root(lambda: write_document(self._files.summary, summary))
        self._clear_evidence_work()
        return True

    def evidence(self) -> LnEvidence:
        """Return the model's evidence by the plan's engine, from the chains as they stand."""
        steps = self._settings.chains * (self._set.burn_in + self._set.draws * self._settings.thin)
        journal = self._recorder.writer.journal
        evidence = find_evidence(self._job, self._problem, self._engines, journal, steps, self._files.evidence_work)
        return unless_a_mode_is_missed(evidence, self._modes_in_summary())

    def draws(self, most: float = math.inf) -> Array:
        """Sample without publishing, and return the draws as (parameter, chain, draw).

        The chains end where they converge, or at the first check at which they have `most` draws in all.
        """
        self._most_draws = most
        journal = self._recorder.writer.journal
        parameters = journal.columns - 1
        self._ranks.on_root(lambda: require_room_for_draws(self._settings, parameters, self._problem.run_file.origin))
        if not (self.resumes and self.done()):
            self._begin()
            self._job.work(self)
            self._job.save(self)
        return self._ranks.on_root(lambda: journal.sample(np.arange(parameters), journal.draws).copy())

    def done(self) -> bool:
        """Return whether the chains have the draws that were asked for, or else have converged.

        It also makes the search for modes: at the sampler's step for that, or sooner if the chains seem converged.
        """
        if self._set.modes is None and self._set.steps >= self._set.search_step:
            self._search_for_modes()
        while self._has_enough_draws():
            if self._set.modes is not None or not self._ranks.on_root(self.monitor.converged):
                return True
            self._search_for_modes()
        return False

    def _has_enough_draws(self) -> bool:
        """Return whether the chains have the draws that were asked for, or else pass the checks of convergence.

        They are checked at fixed counts of draws, so where they end does not depend on the clock.
        """
        fixed_draws = self._settings.draws
        while self._set.steps >= self._last_step:
            if fixed_draws and self._set.draws >= fixed_draws:
                return True
            converged = self._converged()
            if not fixed_draws and (converged or self._set.draws * self._settings.chains >= self._most_draws):
                return True
            self._goal = next_check(self._goal + 1)
        return False

    def advance(self, most_steps: int) -> int:
        """Take up to this many steps of every chain, keep their draws, and return how many steps were taken."""
        before = self._set.steps
        draws = self._set.advance(min(most_steps, self._last_step - before))
        self._ranks.on_root(lambda: self._recorder.keep(draws))
        if self._publishes and self._ranks.broadcast(self._recorder.publication_is_due()):
            self._job.save(self)
            self._write(finished=False)
        return self._set.steps - before

    def save(self) -> None:
        """Write a checkpoint of all the chains."""
        chains = self._set.saved_chains()
        self._ranks.on_root(lambda: self._recorder.writer.save(chains, self._rounding, self._set.earlier_draws))

    def progress(self) -> Progress:
        """Return how far the chains have come, and how far they seem to have to go. For the root alone."""
        return self._recorder.progress()

    @property
    def _last_step(self) -> int:
        """The count of steps at which the chains next stop: to be checked for convergence, or for good."""
        return self._set.steps_for(min(self._goal, self._settings.draws or self._goal))

    def _modes_in_summary(self) -> dict[str, Any]:
        """Return a summary's entries on the modes, with a search of its own if the chains ended before theirs.

        That search leaves the chains as they are, so that asking for the evidence changes no draw.
        """
        if self._set.modes is None and self._problem.model.parameters.names:
            journal = self._recorder.writer.journal
            self.monitor.sought_modes = find_modes(
                self._problem, self._engines, self._set, journal, self._settings.seed
            )
        entries = self._ranks.on_root(self.monitor.modes)
        self.monitor.sought_modes = self._set.modes
        return entries

    def _clear_evidence_work(self) -> None:
        """Remove the likelihoods that were saved for the evidence, and show the chains' progress again."""
        self._ranks.on_root(lambda: self._files.evidence_work.unlink(missing_ok=True))
        self._ranks.on_root(lambda: self._job.write_progress(self))

    def _search_for_modes(self) -> None:
        """Give the chains the modes to jump between. If any draws so far miss one, the chains begin burn-in again."""
        ranks = self._ranks
        journal = self._recorder.writer.journal
        self._set.take_modes(find_modes(self._problem, self._engines, self._set, journal, self._settings.seed))
        self.monitor.sought_modes = self._set.modes
        if not ranks.on_root(self.monitor.misses_a_mode):
            return
        ranks.on_root(self._job.confirm)
        ranks.on_root(lambda: set_draws_aside(self._files, journal))
        self.monitor.forget()
        self._set.earlier_draws = 0
        self._set.restart(self._set.saved_chains() if self._to_restart is None else self._to_restart)
        self._to_restart = None
        self._goal = next_check(0)
        self.published = False
        for _ in range(2):  # The checkpoint that is kept as a fallback must not count the old draws either.
            self._job.save(self)

    def _confirm_published_modes(self) -> None:
        """Search for the modes of a finished run of an earlier release, which stays done only if it covers them."""
        self._job.say("This run was made without a search for modes, so that is made now.")
        self._ranks.on_root(self._engines.compile)
        self._search_for_modes()
        self.published = self.published and self._ranks.on_root(self.monitor.converged)
        if self.published:
            self._ranks.on_root(self._recorder.add_modes)

    def _take_up(self, checkpoint: Checkpoint | None, current: Fingerprint, folder: Path) -> None:
        """Resume the chains of the root's checkpoint. An earlier release's are kept for `_begin` to restart."""
        ranks = self._ranks
        chains = checkpoint.chains if checkpoint else []
        metadata = ranks.broadcast(replace(checkpoint, chains=[]) if checkpoint else None)
        assert metadata
        has_other_state = ranks.on_root(lambda: migrate.has_other_collapsed_state(chains, self._problem.model))
        if not (has_other_state or migrate.must_adapt_afresh(metadata)):
            self._set.earlier_draws = metadata.earlier_draws
            self._set.resume(chains, is_same_processor(metadata.rounding, self._rounding))
            return
        stored = replace(metadata, chains=chains)
        points = ranks.on_root(lambda: migrate.points_to_confirm(stored))
        if points:
            log_densities = self._engines.share(lambda point: self._log_density(*point), points)
            ranks.on_root(
                lambda: migrate.confirm_posterior(folder, stored, log_densities, current, self._problem.model)
            )
        self._set.earlier_draws = metadata.draws
        self._to_restart = chains

    def _log_density(self, point: Vector, coefficients: Matrix | None) -> float:
        """Return ln posterior at a point, jointly with the whitened correlated coefficients if they are given."""
        with np.errstate(all="ignore"):
            if coefficients is None:
                return self._problem.model.parameters.prior.log_density(point) + self._engines.likelihood(point)
            assert self._engines.reduced
            target = JointPosterior(self._engines.reduced)
            return target.log_density(point, target.condition(target.marginalise(point), coefficients))

    def _converged(self) -> bool:
        """Return whether the chains have converged.

        With a fixed count of draws, they are checked only to show the progress, and only now and then.
        """
        began = time.monotonic()
        if self._settings.draws and not self._ranks.broadcast(self._publishes and began > self._next_check_time):
            return False
        converged = self.monitor.converged_on(self._ranks)
        self._next_check_time = began + (time.monotonic() - began) / CHECKING_SHARE
        return converged

    def _begin(self) -> None:
        """Make the chains ready to step, starting or restarting them where that is needed, and save them."""
        self._ranks.agree(raise_if_signalled)
        self._ranks.on_root(self._engines.compile)
        if not self.resumes:
            self._set.start(self._settings.seed)
        elif self._to_restart is not None:
            self._set.restart(self._to_restart)
            self._to_restart = None
        self._job.save(self)

    def _judge(self, judges: Sequence[Judge]) -> Judgement:
        """Put some of the draws before the judges, and announce what they find.

        Raises:
            InputError: A judge refuses the result, and the run file does not accept that.
        """
        draws = self._ranks.on_root(self._recorder.some_draws)
        judgements = [judge(draws) for judge in judges]
        unenforced = [finding for judgement in judgements for finding in judgement.findings]
        findings = self._ranks.agree(lambda: self._problem.run_file.enforce(unenforced))
        if self._ranks.is_root:
            announce(findings)
        return Judgement(findings, {key: value for judgement in judgements for key, value in judgement.entries.items()})

    def _write(self, finished: bool, judgement: Judgement | None = None) -> None:
        """Write chains.h5 and summary.json from the draws so far."""
        chains = self._set.saved_chains()
        self.monitor.diagnose_on(self._ranks, range(len(self._problem.model.parameters.names)))
        self._ranks.on_root(lambda: self._recorder.publish(chains, finished, judgement or Judgement()))


@contextmanager
def open_chains(job: Job, problem: Problem, engines: Engines, folder: Path, recorded: bool = False) -> Iterator[Chains]:
    """Hold a folder's lock within the block, and yield its chains. Collective.

    If `recorded`, the run file describes these very chains, and the folder gets its resolved.toml and record.json.
    Only then does `evidence` under [sampler] apply to them.
    """
    job.ranks.on_root(lambda: require_room_for_chains(problem.run_file, problem.model, engines.plan.sampler))
    with job.holding(RunFiles(folder), problem.run_file, recorded, engines.group.size) as held:
        yield Chains(held, problem, engines, RunFiles(folder), with_evidence=recorded and held.settings.evidence)
