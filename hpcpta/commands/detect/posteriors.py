"""Samples the models that a detection compares, each in a folder of its own, and works things out at their draws."""

import math
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.inference.hypotheses import FreeRung, PinnedRung, Rung, correlated, of_background
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.model.array import Model
from hpcpta.quantities import Array, Matrix, Vector
from hpcpta.runner.chains import open_chains
from hpcpta.runner.job import Job
from hpcpta.runner.resumable_tables import ResumableTables
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.convergence import MIN_DRAWS
from hpcpta.store.chain_file import read_chains
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles

# The auxiliary models are not sampled to convergence. Their chains start with this many draws in all for each of
# target_ess, after this much burn-in in all and in each. On NANOGrav's array a typical parameter then has target_ess.
DRAWS_PER_ESS = 1.75
POOLED_BURN_IN = 400
LEAST_BURN_IN = 100
# Their draws are doubled up to this often while the chains disagree, and up to this often for a smaller error. A third
# doubling for the error would add a third to the time of a detection in NANOGrav's array.
MOST_DOUBLINGS = 3
MOST_DOUBLINGS_FOR_ERROR = 2
KEPT_DRAWS_PER_ESS = 10  # Longer chains are thinned, to save memory.
MAX_R_HAT = 1.1  # beyond which chains have not found the same posterior


@dataclass
class Posteriors:
    """The posteriors that have been sampled so far. Every method is collective, and gives every rank the same.

    A model is *auxiliary* unless it is sampled as [sampler] says. How long its chains are depends only on their own
    draws and on those of the models before it, so a resumed job makes the same choices.
    """

    job: Job
    problem: Problem
    engines: Engines
    pulsars: Sequence[PulsarLikelihood]
    files: DetectionFiles
    tables: ResumableTables
    _rungs: dict[str, Any] = field(default_factory=dict)
    _unmixed: set[str] = field(default_factory=set)
    _doublings: Counter[str] = field(default_factory=Counter)
    _auxiliary: set[str] = field(default_factory=set)

    @property
    def goal(self) -> float:
        """The error that is aimed at in ln B of Hellings-Downs over uncorrelated."""
        return self.job.settings.target_ess**-0.5

    def seed(self, name: str) -> int:
        """Return the seed of the random stream that has this name."""
        return (self.job.settings.seed << 32) + zlib.crc32(name.encode())

    def uncorrelated(self) -> FreeRung:
        """Return the posterior of the model whose background has no correlations."""
        return self.free("uncorrelated", np.eye(len(self.pulsars)), converge=True)

    def free(self, name: str, correlation: Matrix, converge: bool = False) -> FreeRung:
        """Return the posterior for a background with this correlation. Unless `converge`, the model is auxiliary."""
        if name not in self._rungs:
            model = correlated(self.problem.model, correlation)
            self._rungs[name] = FreeRung(name, model, *self.sample(name, model, converge))
        return self._rungs[name]

    def pinned(self, name: str, model: Model) -> PinnedRung:
        """Return the posterior of an auxiliary model whose background has no free parameters."""
        if name not in self._rungs:
            rng = chain_rng(self.seed(f"normals {name}"), 0)
            entries = of_background(self.problem.model)
            self._rungs[name] = PinnedRung(name, model, *self.sample(name, model, False), entries, rng)
        return self._rungs[name]

    def has_mixed(self, rung: Rung) -> bool:
        """Return whether the chains of this posterior agree with each other."""
        return _chains_name(rung) not in self._unmixed

    def can_lengthen(self, rung: Rung) -> bool:
        """Return whether this posterior may be sampled on for a smaller error. A run file's `draws` forbids that."""
        name = _chains_name(rung)
        has_room = self._doublings[name] < MOST_DOUBLINGS_FOR_ERROR
        return name in self._auxiliary and has_room and not self.job.settings.draws

    def lengthen(self, rung: Rung) -> None:
        """Give this posterior twice as many draws when it is next asked for."""
        self._doublings[_chains_name(rung)] += 1
        del self._rungs[_chains_name(rung)]

    def label(self, rung: Rung) -> str:
        """Return a name for saved tables that depend on this posterior, which changes when its chains grow."""
        return f"{rung.name} x{2 ** self._doublings[_chains_name(rung)]}"

    def spread(self, name: str, draws: Array, count: int, work: Callable[[Vector], Sequence[float]]) -> Array:
        """Return the work's results at about `count` of the draws, as (chain, draw, result).

        The draws are taken in the order of their index with its bits reversed: 0, n/2, n/4, 3n/4 and so on. So any
        count is spread evenly along the chains, and a larger count reuses a smaller one's rows.
        """
        chains, length = draws.shape[:2]
        order = np.argsort([int(f"{index:032b}"[::-1], 2) for index in range(length)])[: -(-count // chains)]
        rows = self.tables.rows(name, chains * len(order), lambda i: work(draws[i % chains, order[i // chains]]))
        return rows.reshape(len(order), chains, -1)[np.argsort(order)].transpose(1, 0, 2)

    def sample(self, name: str, model: Model, converge: bool) -> tuple[ReducedLikelihood, Array]:
        """Return the model's likelihood, and its posterior as (chain, draw, parameter).

        An auxiliary model is sampled on while its chains disagree. That is in vain, and is not done, where the run
        file allows too few draws even for the uncorrelated model.
        """
        settings = self.job.settings
        likelihood = ReducedLikelihood(model, self.pulsars)
        first_length = settings.draws or max(100, math.ceil(DRAWS_PER_ESS * settings.target_ess / settings.chains))
        if not model.parameters.names:
            return likelihood, np.zeros((settings.chains, first_length, 0))
        if not converge:
            self._auxiliary.add(name)
        while True:
            points = self._run_chains(name, likelihood, None if converge else first_length << self._doublings[name])
            mixed = self.job.ranks.broadcast(_chains_agree(points))
            if mixed or converge or self._doublings[name] >= MOST_DOUBLINGS or "uncorrelated" in self._unmixed:
                break
            self._doublings[name] += 1
        self._unmixed = self._unmixed - {name} if mixed else self._unmixed | {name}
        return likelihood, points

    def _run_chains(self, name: str, likelihood: ReducedLikelihood, length: int | None) -> Array:
        """Return the first `length` draws of each chain, or with None all that [sampler] asks for."""
        ranks = self.job.ranks
        settings = self.job.settings
        files = RunFiles(self.files.chains(name))
        changes: dict[str, Any] = {"seed": self.seed(name), "draws": length or settings.draws}
        if length and settings.burn_in is None and not self.engines.plan.sampler.is_collapsed:
            changes["burn_in"] = max(LEAST_BURN_IN, POOLED_BURN_IN // settings.chains)
        problem = replace(self.problem.with_sampler(settings.model_copy(update=changes)), model=likelihood.model)
        engines = replace(self.engines, reduced=likelihood, pools=True)
        with open_chains(self.job.part(name), problem, engines, files.folder) as chains:
            if not chains.published:
                self.job.say(f"Sampling {files.folder}.")
                chains.publish()

        def read() -> Array:
            columns = [column[:, :length] for column in read_chains(files.chains).values()]
            stride = max(1, int(columns[0].size / max(4000, KEPT_DRAWS_PER_ESS / self.goal**2)))
            return np.stack([column[:, ::stride] for column in columns], axis=2)

        return ranks.on_root(read)


def _chains_name(rung: Rung) -> str:
    """Rungs that have the same chains differ only after a comma in their names."""
    return rung.name.partition(",")[0]


def _chains_agree(points: Array) -> bool:
    """Return whether every parameter's R-hat is small enough. A lone chain's halves are compared with each other."""
    from arviz_stats.base import array_stats

    if len(points) == 1:
        points = points[0, points.shape[1] % 2 :].reshape(2, -1, points.shape[2])
    if points.shape[1] < MIN_DRAWS or not np.ptp(points, axis=1).all():
        return False
    with np.errstate(all="ignore"):
        return bool((array_stats.rhat(points, chain_axis=0, draw_axis=1) < MAX_R_HAT).all())
