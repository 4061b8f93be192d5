"""Takes a folder's chains from where they stand to where they are done, with checkpoints."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.sampling.chain import Chain, Sampler
from hpcpta.sampling.convergence import next_check
from hpcpta.store.fingerprint import is_from_first_release
from hpcpta.store.output import RunFiles, RunWriter
from hpcpta.workflows.engines import Engines
from hpcpta.workflows.keeper import Keeper
from hpcpta.workflows.problem import Problem
from hpcpta.workflows.progress import Watcher
from hpcpta.workflows.provenance import fingerprint, rereads
from hpcpta.workflows.team import Team
from hpcpta.workflows.upgrade import confirm_chains


class Sampling:
    """Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        engines: Engines,
        sampler: Sampler,
        writer: RunWriter,
        restored: list[Chain],
        ranks: Ranks,
    ) -> None:
        settings = problem.run_file.settings.sampler
        self._settings, self._engines, self._restored, self._ranks = settings, engines, restored, ranks
        self.team = Team(sampler, engines, ranks, settings.chains, settings.thin)
        self._keeper = Keeper(writer, problem, engines.plan, self.team)
        self.resumes = ranks.broadcast(bool(restored))
        self.done = self.resumes and ranks.on_root(self._keeper.is_done)

    def confirm(self, folder: Path, reread_toas: int) -> None:
        """Refuses chains from 0.1.0 that are of another posterior."""
        self.begin()
        values = self.team.log_posteriors()
        self._ranks.on_root(lambda: confirm_chains(folder, self._restored, values, reread_toas))

    def begin(self) -> None:
        self._ranks.on_root(self._engines.compile)
        if self.resumes:
            self.team.resume(self._restored)
        else:
            self.team.start(self._settings.seed)
            self._save()

    def advance(self, stop: StopRequests, watcher: Watcher) -> str | None:
        """Until done, and publish. Returns the reason for an early stop."""
        reason = self._advance_until_done(stop, watcher)
        self._save(publish=True, finished=reason is None)
        return reason

    def _advance_until_done(self, stop: StopRequests, watcher: Watcher) -> str | None:
        """The clock decides how the steps are sliced, and never which are taken."""
        team, keeper, settings, ranks = self.team, self._keeper, self._settings, self._ranks
        goal = next_check(team.draws)
        while True:
            last_step = team.steps_for(min(goal, settings.draws or goal))
            while team.steps < last_step:
                if reasons := [r for r in ranks.allgather(stop.reason(settings.max_minutes, team.slice_s)) if r]:
                    return reasons[0]
                save, publish = ranks.on_root(partial(keeper.keep, team.advance_a_slice(last_step), watcher))
                if save:
                    self._save(publish)
            if settings.draws and team.draws >= settings.draws:
                return None
            if ranks.on_root(keeper.judge.converged) and not settings.draws:
                return None
            goal = next_check(goal + 1)

    def _save(self, publish: bool = False, finished: bool = False) -> None:
        chains = self.team.chains()
        self._ranks.on_root(lambda: self._keeper.save(chains))
        if publish:
            self._ranks.on_root(lambda: self._keeper.publish(chains, finished))


@contextmanager
def sampling(problem: Problem, engines: Engines, files: RunFiles, ranks: Ranks) -> Iterator[Sampling]:
    """Holds the folder's lock while entered."""
    settings = problem.run_file.settings.sampler
    sampler = engines.sampler(problem, settings.burn_in)
    current, timed = ranks.on_root(lambda: fingerprint(problem, engines)), rereads(problem.model)
    writer = RunWriter(files, current, settings.chains, len(problem.model.parameters.names), timed)
    with ExitStack() as stack:
        restored = ranks.agree(lambda: stack.enter_context(writer).restore() if ranks.is_root else None)
        chains, stored = Sampling(problem, engines, sampler, writer, restored or [], ranks), writer.restored_fingerprint
        if ranks.broadcast(is_from_first_release(stored)):
            chains.confirm(files.folder, sum(toas for key, toas in timed.items() if stored[key] != current[key]))
        yield chains
