"""The root rank's duties in a run: to keep the draws, to judge them, to save, and to publish."""

import math
import time
from collections import Counter
from dataclasses import asdict

from hpcpta import __version__
from hpcpta.analysis.engines import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.errors import InputError
from hpcpta.quantities import Array
from hpcpta.runner.chain_set import ChainSet
from hpcpta.runner.convergence_monitor import ConvergenceMonitor
from hpcpta.runner.progress import Progress, Watcher
from hpcpta.sampling.chain import Chain
from hpcpta.store.atomic import read_document, write_document
from hpcpta.store.chain_file import read_chains, write_chains
from hpcpta.store.run_folder import RunWriter

MAX_SAVE_INTERVAL_S = 60.0
SAVING_SHARE = 0.01  # of the time, at most
FIRST_PUBLICATION_S = 10.0


class ChainRecorder:
    def __init__(self, writer: RunWriter, problem: Problem, plan: Plan, chain_set: ChainSet) -> None:
        self.writer, self._problem, self._plan, self._chain_set = writer, problem, plan, chain_set
        self._settings = problem.run_file.settings.sampler
        self.monitor = ConvergenceMonitor(writer.journal, problem.model.parameters.names, self._settings.target_ess)
        self._began = self._saved = time.monotonic()
        self._published_s = FIRST_PUBLICATION_S / 2
        self._save_cost_s = self._saving_s = 0.0

    def is_done(self) -> bool:
        """Whether the folder already holds all that this run file asks for."""
        files, settings, draws = self.writer.files, self._settings, self.writer.journal.draws
        try:
            summary = read_document(files.summary)
            stored = read_chains(files.chains, ["lp"], "sample_stats")["lp"].shape[1]
        except InputError:
            return False  # both are written anew from the draws
        if not (summary["finished"] and summary["draws"] == stored == draws):
            return False
        if settings.draws:
            return draws >= settings.draws
        return summary["converged"] and min(p["ess"] for p in summary["parameters"].values()) >= settings.target_ess

    def keep(self, draws: Array, watcher: Watcher) -> tuple[bool, bool]:
        """Add the draws to the journal. Returns whether it is time to save, and to publish."""
        self.writer.lock.confirm()
        self.writer.journal.append(draws)
        watcher(self.progress())
        return self._save_is_due(), self._publication_is_due()

    def progress(self) -> Progress:
        chain_set, slowest = self._chain_set, self.monitor.slowest()
        needed = self._settings.draws or (slowest[2] if slowest else math.inf)
        expected = max(chain_set.steps_for(math.ceil(needed)), chain_set.steps) if math.isfinite(needed) else None
        left_s = max(0, (expected or chain_set.burn_in) - chain_set.steps) * chain_set.step_s or None
        details = (slowest[0], slowest[1].ess, slowest[1].r_hat) if slowest else ()
        return Progress(
            chain_set.steps, chain_set.burn_in, chain_set.draws, expected, left_s, self._settings.target_ess, *details
        )

    def _save_is_due(self) -> bool:
        """Often at first, when it is cheap to lose nothing, and then once a minute."""
        now = time.monotonic()
        interval_s = max(min(max((now - self._began) / 10, 1), MAX_SAVE_INTERVAL_S), self._save_cost_s / SAVING_SHARE)
        return now - self._saved >= (self._settings.checkpoint_seconds or interval_s)

    def save(self, chains: list[Chain]) -> None:
        began = time.monotonic()
        self.writer.save(chains)
        write_document(self.writer.files.progress, asdict(self.progress()) | {"time": time.time()})
        self._saved = time.monotonic()
        self._save_cost_s = self._saved - began
        self._saving_s += self._save_cost_s

    def _publication_is_due(self) -> bool:
        """Each time the running time has doubled, since its cost grows with the chains' length."""
        return self._chain_set.draws > 0 and time.monotonic() - self._began > 2 * self._published_s

    def publish(self, chains: list[Chain], finished: bool) -> None:
        files, journal, model = self.writer.files, self.writer.journal, self._problem.model
        self.writer.lock.confirm()
        counts = sum((chain.counts for chain in chains), Counter())
        moves = [name.removesuffix("_tried") for name in sorted(counts) if name.endswith("_tried")]
        parameters = self.monitor.parameters()
        for name in parameters.keys() & self._problem.truth.keys():
            parameters[name]["truth"] = self._problem.truth[name]
        summary = {
            "converged": self.monitor.converged(),
            "finished": finished,
            "chains": journal.chains,
            "draws": journal.draws,
            "burn_in": self._chain_set.burn_in,
            "target_ess": self._settings.target_ess,
            "engine": self._plan.engine,
            "method": self._plan.method,
            "pulsars": len(model.pulsars),
            "toas": model.toa_count,
            "acceptance": {m: counts[f"{m}_accepted"] / counts[f"{m}_tried"] for m in moves if m != "burn_in"},
            "likelihood_calls": int(counts["likelihoods"]),
            "failed_likelihoods": int(counts["failed"]),
            "seconds": {"sampling": time.monotonic() - self._began, "checkpoints": self._saving_s},
            "common_parameters": [each.name for each in model.parameters.free if each.pulsar is None],
            "parameters": parameters,
        }
        if journal.draws:
            write_chains(files.chains, model.parameters.names, journal, {"inference_library": f"hpcpta {__version__}"})
        write_document(files.summary, summary)
        self._published_s = time.monotonic() - self._began
