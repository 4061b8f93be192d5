"""From a run file to a model and its pulsars, with the reading shared out over the ranks."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from hpcpta.analysis.capacity import require_room, require_room_for_waves
from hpcpta.analysis.dataset import Dataset, open_dataset
from hpcpta.analysis.run_file import RunFile, SamplerSettings
from hpcpta.data.pulsar import Outline, Pulsar
from hpcpta.data.settings import DataSettings
from hpcpta.findings import Finding, announce, enforce
from hpcpta.linalg.scalapack import solver_for
from hpcpta.mock.residuals import Synthesis, by_eigenvectors
from hpcpta.mock.schedule import blank_pulsar
from hpcpta.mock.truth import true_values
from hpcpta.model.array import Model
from hpcpta.model.builder import ModelBuilder
from hpcpta.model.part_coverage import outline_of
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import Indices

log = logging.getLogger(__name__)
T = TypeVar("T")

MAX_EIGEN_TOAS = 3000  # for a mock's method = "auto"
EIGEN_MATRICES = 4  # the matrix, its eigenvectors, and LAPACK's workspace


@dataclass(frozen=True)
class Problem:
    run_file: RunFile
    model: Model
    load: Callable[[int], Pulsar]  # reads one pulsar, on this rank alone
    truth: dict[str, float] = field(default_factory=dict)  # of a mock
    dataset: Dataset | None = None  # of data from files
    findings: tuple[Finding, ...] = ()  # of the validation: its warnings, and the refusals that were accepted

    def with_findings(self, findings: Iterable[Finding], ranks: Ranks) -> "Problem":
        """Return the problem with these findings added, and log them. Collective.

        Raises:
            InputError: One of them is a refusal that the run file does not accept.
        """
        judged = ranks.agree(lambda: enforce(findings, self.run_file.accept, self.run_file.origin))
        new = [finding for finding in judged if finding not in self.findings]
        if ranks.is_root:
            announce(new)
        return replace(self, findings=(*self.findings, *new))

    def with_sampler(self, settings: SamplerSettings) -> "Problem":
        return replace(self, run_file=self.run_file.changed(sampler=settings))

    def pulsars(self) -> list[Pulsar]:
        return [self.load(index) for index in range(len(self.model.pulsars))]

    def each_pulsar(self, work: Callable[[int, Pulsar], T], ranks: Ranks) -> list[T]:
        """Each pulsar is read by one rank, which keeps it no longer than the work takes. All get the results."""
        costs = [float(pulsar.outline.toa_count) for pulsar in self.model.pulsars]
        return ranks.share_out(heeding(lambda index: work(index, self.load(index))), range(len(costs)), costs)


def load_problem(run_file: RunFile, ranks: Ranks, mock_ranks: int = 1, with_details: bool = False) -> Problem:
    """`mock_ranks` of the ranks share the eigendecomposition of a mock."""
    if data := run_file.settings.data:
        problem = _from_files(run_file, data, ranks, with_details)
    else:
        problem = draw_mock(run_file, ranks, mock_ranks)
    ranks.agree(lambda: require_room_for_waves(problem.model, run_file.origin))
    of_data = problem.dataset.findings if problem.dataset else []
    return problem.with_findings([*of_data, *problem.model.findings], ranks)


def _from_files(run_file: RunFile, data: DataSettings, ranks: Ranks, with_details: bool) -> Problem:
    dataset = open_dataset(run_file, data, ranks, with_details)
    names, settings = [outline.name for outline in dataset.outlines], run_file.settings.model
    # The tables of a pulsar that is left out may stay in the run file.
    own = {name: each for name, each in settings.pulsars.items() if name in names or name not in dataset.sources}
    settings = settings.model_copy(update={"pulsars": own})

    def problem_of(outlines: list[Outline], load: Callable[[int], Pulsar]) -> Problem:
        builder = ModelBuilder(settings, outlines, run_file.origin, dataset.dictionary, data.equad)
        return Problem(run_file, ranks.agree(builder.build), load, dataset=dataset)

    problem = problem_of(dataset.outlines, lambda index: dataset.load(names[index]))
    if not data.clip_sigma:
        return problem
    clipped = problem.each_pulsar(partial(_clip, problem, data.clip_sigma), ranks)
    dropped, outlines, lists = zip(*clipped, strict=True)
    if ranks.is_root:
        share = f"{sum(map(len, dropped))} of {problem.model.toa_count:,}"
        log.info(f"clip_sigma = {data.clip_sigma:g} drops {share} TOAs.")
        for name, outlier in ((name, each) for name, listed in zip(names, lists, strict=True) for each in listed):
            log.info(f"  {name}: {outlier}")
    return problem_of(list(outlines), lambda index: _without(dataset.load(names[index]), dropped[index]))


def _clip(problem: Problem, sigma: float, index: int, pulsar: Pulsar) -> tuple[Indices, Outline, list[str]]:
    from hpcpta.analysis.outliers import described, screen_pulsar  # scipy.optimize, which most runs never need

    if (screening := screen_pulsar(problem.model, index, pulsar, sigma)) is None:
        return np.zeros(0, np.intp), problem.model.pulsars[index].outline, []
    if screening.overrun:
        many = f"clip_sigma = {sigma:g} would drop {len(screening.outliers)} TOAs or more, too many to be outliers"
        raise pulsar.error(f"{many}. Check its timing model and error bars, or raise clip_sigma.")
    outline = outline_of(_without(pulsar, screening.outliers), problem.run_file.settings.model)
    return screening.outliers, outline, described(pulsar, screening)


def _without(pulsar: Pulsar, toas: Indices) -> Pulsar:
    return pulsar.select(np.delete(np.arange(len(pulsar.toas_s)), toas)) if len(toas) else pulsar


def draw_mock(run_file: RunFile, ranks: Ranks, mock_ranks: int = 1) -> Problem:
    mock = run_file.settings.mock
    assert mock
    every = range(mock.pulsars)
    outlines = ranks.agree(lambda: [outline_of(blank_pulsar(mock, i), run_file.settings.model) for i in every])
    model = ranks.agree(ModelBuilder(run_file.settings.model, outlines, run_file.origin).build)
    values = ranks.agree(lambda: true_values(model, mock.truth, run_file.origin))
    truth = {parameter.name: float(value) for parameter, value in zip(model.parameters.every, values, strict=True)}
    if mock.method == "spectral" or (mock.method == "auto" and not _suits_eigenvectors(model)):
        synthesis = Synthesis(model, values, mock.seed)
        return Problem(run_file, model, lambda index: synthesis.pulsar(index, blank_pulsar(mock, index)), truth)

    # Under "auto" one rank is faster than a group, and gives the same bits on any number of ranks.
    size = min(mock_ranks, ranks.size) if mock.method == "eigen" else 1
    require_room(model.toa_count, EIGEN_MATRICES, size, ranks, f"{run_file.origin}: mock", 'set method = "spectral"')

    def draw(group: Ranks) -> Sequence[Pulsar]:
        blanks = [blank_pulsar(mock, index) for index in range(mock.pulsars)]
        with closing(solver_for(model.toa_count, group)) as solver:
            return by_eigenvectors(model, values, blanks, mock.seed, solver)

    with ranks.split(int(ranks.rank >= size)) as group:
        pulsars = ranks.broadcast(ranks.agree(lambda: draw(group) if ranks.rank < size else []))
    return Problem(run_file, model, pulsars.__getitem__, truth)


def _suits_eigenvectors(model: Model) -> bool:
    """For harmonic spectra the sum of waves is exact, and far cheaper."""
    return model.toa_count <= MAX_EIGEN_TOAS and any(process.basis.continuous for process in model.processes())
