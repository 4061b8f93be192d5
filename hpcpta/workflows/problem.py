"""From a run file to a model and its pulsars, with the reading shared out over the ranks."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from hpcpta.data.dictionary import NoiseDictionary
from hpcpta.data.files import find_files, read_pulsars, refuse_repeats
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.settings import DataSettings
from hpcpta.data.text import read_json
from hpcpta.errors import InputError, some_of
from hpcpta.linalg.solver import solver_for
from hpcpta.mock.residuals import Synthesis, by_eigenvectors
from hpcpta.mock.schedule import blank_pulsar
from hpcpta.mock.settings import MockSettings
from hpcpta.mock.truth import true_values
from hpcpta.model.array import Model, ModelBuilder
from hpcpta.parallel.ranks import Ranks
from hpcpta.workflows.capacity import require_room
from hpcpta.workflows.runfile import RunFile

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

    def each_pulsar(self, work: Callable[[int, Pulsar], T], ranks: Ranks) -> list[T]:
        """Each pulsar is read by one rank, which keeps it no longer than the work takes. All get the results."""
        costs = [float(pulsar.outline.toa_count) for pulsar in self.model.pulsars]
        return ranks.share_out(lambda index: work(index, self.load(index)), range(len(costs)), costs)


def pose(run_file: RunFile, ranks: Ranks, mock_ranks: int = 1) -> Problem:
    """`mock_ranks` of the ranks share the eigendecomposition of a mock."""
    settings = run_file.settings
    if settings.data:
        return _from_files(run_file, settings.data, ranks)
    assert settings.mock
    return _from_mock(run_file, settings.mock, ranks, mock_ranks)


def _from_files(run_file: RunFile, data: DataSettings, ranks: Ranks) -> Problem:
    paths = ranks.on_root(lambda: find_files(data.files, run_file.folder, run_file.origin))
    dictionary = None
    if data.noise:
        path = run_file.path(data.noise)
        dictionary = NoiseDictionary(str(path), ranks.on_root(lambda: read_json(path)))
    found = ranks.share_out(lambda path: [p.outline() for p in read_pulsars(path, with_design=False)], paths)
    outlines = sorted((outline for each in found for outline in each), key=lambda outline: outline.name)

    def build() -> Model:
        refuse_repeats(outlines)
        if dictionary and not any(dictionary.covers(outline.name) for outline in outlines):
            cure = f"Its keys should be like '{outlines[0].name}_<backend>_efac'."
            raise InputError(f"{dictionary.source}: it has white noise for none of the pulsars. {cure}")
        return ModelBuilder(run_file.settings.model, outlines, run_file.origin, dictionary, data.equad).build()

    @lru_cache(maxsize=1)  # a table holds many pulsars
    def pulsars_in(source: str) -> dict[str, Pulsar]:
        return {pulsar.name: pulsar for pulsar in read_pulsars(Path(source))}

    model = ranks.agree(build)
    if ranks.is_root and dictionary and (absent := [o.name for o in outlines if not dictionary.covers(o.name)]):
        log.warning(f"{dictionary.source} lacks {some_of(absent)}: their own dictionaries are used, or else efac = 1.")
    return Problem(run_file, model, lambda index: pulsars_in(outlines[index].source)[outlines[index].name])


def _from_mock(run_file: RunFile, mock: MockSettings, ranks: Ranks, mock_ranks: int) -> Problem:
    outlines = [blank_pulsar(mock, index).outline() for index in range(mock.pulsars)]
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
    return model.toa_count <= MAX_EIGEN_TOAS and any(process.band.continuous for process in model.processes())
