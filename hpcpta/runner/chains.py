"""Takes a folder's chains from where they stand to where they are done, with checkpoints."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.runner.chain_recorder import ChainRecorder
from hpcpta.runner.chain_set import ChainSet
from hpcpta.runner.old_chains import confirm_chains
from hpcpta.runner.progress import Watcher
from hpcpta.runner.provenance import fingerprint, rereads
from hpcpta.sampling.chain import Chain, Sampler
from hpcpta.sampling.convergence import next_check
from hpcpta.store.fingerprint import is_from_first_release
from hpcpta.store.run_folder import RunFiles, RunWriter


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
        self.chain_set = ChainSet(sampler, engines, ranks, settings.chains, settings.thin)
        self._recorder = ChainRecorder(writer, problem, engines.plan, self.chain_set)
        self.resumes = ranks.broadcast(bool(restored))
        self.done = self.resumes and ranks.on_root(self._recorder.is_done)

    def confirm(self, folder: Path, reread_toas: int) -> None:
        """Refuses chains from 0.1.0 that are of another posterior."""
        self.begin()
        values = self.chain_set.log_posteriors()
        self._ranks.on_root(lambda: confirm_chains(folder, self._restored, values, reread_toas))

    def begin(self) -> None:
        self._ranks.on_root(self._engines.compile)
        if self.resumes:
            self.chain_set.resume(self._restored)
        else:
            self.chain_set.start(self._settings.seed)
            self._save()

    def advance(self, stop: StopRequests, watcher: Watcher) -> str | None:
        """Until done, and publish. Returns the reason for an early stop."""
        reason = self._advance_until_done(stop, watcher)
        self._save(publish=True, finished=reason is None)
        return reason

    def _advance_until_done(self, stop: StopRequests, watcher: Watcher) -> str | None:
        """The clock decides how the steps are sliced, and never which are taken."""
        chain_set, recorder, settings, ranks = self.chain_set, self._recorder, self._settings, self._ranks
        goal = next_check(chain_set.draws)
        while True:
            last_step = chain_set.steps_for(min(goal, settings.draws or goal))
            while chain_set.steps < last_step:
                if reasons := [r for r in ranks.allgather(stop.reason(settings.max_minutes, chain_set.slice_s)) if r]:
                    return reasons[0]
                save, publish = ranks.on_root(partial(recorder.keep, chain_set.advance_a_slice(last_step), watcher))
                if save:
                    self._save(publish)
            if settings.draws and chain_set.draws >= settings.draws:
                return None
            if ranks.on_root(recorder.monitor.converged) and not settings.draws:
                return None
            goal = next_check(goal + 1)

    def _save(self, publish: bool = False, finished: bool = False) -> None:
        chains = self.chain_set.chains()
        self._ranks.on_root(lambda: self._recorder.save(chains))
        if publish:
            self._ranks.on_root(lambda: self._recorder.publish(chains, finished))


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
