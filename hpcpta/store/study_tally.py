"""How much of a study is done."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hpcpta.inference.calibration import ranks_of
from hpcpta.quantities import Vector
from hpcpta.store.study_folder import Key, Record, StudyFiles, StudyGrid, label
from hpcpta.store.study_table import read_results


@dataclass(frozen=True)
class Tally:
    """Of a whole study, whichever shard asks."""

    folder: Path
    measure: str
    cells: int
    done: int
    failures: dict[str, str]  # each cell's error
    stopped_by: str | None = None  # why this call ended before it had tried all its cells
    _left: dict[str, int] = field(default_factory=dict, repr=False)  # realisations, by grid point
    _seconds: float = field(default=0.0, repr=False)  # that the finished cells took
    _own_failures: int = field(default=0, repr=False)  # in this call

    @property
    def finished(self) -> bool:
        return 0 < self.done == self.cells

    def _ranks(self) -> dict[str, Vector]:
        """Of each quantity, for a finished calibration study."""
        path = StudyFiles(self.folder).results
        return ranks_of(read_results(path)) if self.measure == "calibration" and self.finished and path.exists() else {}


def tally(files: StudyFiles, grid: StudyGrid, records: Mapping[Key, Record]) -> Tally:
    tried = {key: records[key] for key in grid.cells() if key in records}
    failures = {grid.label(key): record.error for key, record in tried.items() if record.error}
    done = Counter(record.point for record in tried.values() if not record.error)
    left = {
        label(grid.axes, coordinates): grid.realisations - done[point]
        for point, coordinates in grid.points.items()
        if done[point] < grid.realisations
    }
    cells, seconds = len(grid.points) * grid.realisations, sum(r.seconds for r in tried.values() if not r.error)
    return Tally(files.folder, grid.measure, cells, done.total(), failures, None, left, seconds)
