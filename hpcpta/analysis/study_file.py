"""The study file: its schema, and the points of its grid."""

import copy
import hashlib
import itertools
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from hpcpta.analysis.capacity import require_bytes
from hpcpta.analysis.run_file import RunFile, RunSettings, Source, dotted, read_tables, validated
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.mock.settings import FutureSettings, MockSettings
from hpcpta.schema import Count, Section
from hpcpta.store.study_folder import label

CELL_BYTES, POINT_BYTES = 600, 10_000  # on the root, at least
MERGED = (("model",), ("mock", "truth"))  # a value for one of these sets only the keys that it has

Place = tuple[str, ...]


class StudySettings(Section):
    measure: Literal["snr", "maximum_likelihood", "posterior", "calibration"] = "snr"
    """What is found for each cell."""
    realisations: Count = 1
    """How many mocks are drawn at each point of the grid."""
    grid: dict[str, Any] | None = None
    """A list of values for each key that varies: one of `[mock]`, `truth.NAME`, or `model.` and a key of `[model]`.
    Left out: a single point."""


class _Tables(Section):
    """All but [study] are checked at each point, since the grid may complete them."""

    study: StudySettings
    """The grid, and the measure."""
    data: dict[str, Any] | None = None
    """A real array for the mocks to start from."""
    mock: dict[str, Any]
    """The mocks' settings, where the grid does not give them."""
    model: dict[str, Any] | None = None
    """As in a run file."""
    sampler: dict[str, Any] | None = None
    """As in a run file."""


class _Future(Section):
    mock: FutureSettings
    """What is added to the real array."""


@dataclass(frozen=True)
class Point:
    """A place on the grid. With a realisation, it is a cell."""

    coordinates: list[Any]  # as results.csv shows them
    run_file: RunFile  # whose origin names the point
    mock: MockSettings | FutureSettings

    @property
    def name(self) -> str:
        """From what is simulated, however the file spells it. Defaults are left out, so a release can add keys."""
        tables = (self.mock, self.run_file.settings.model)
        parts = [table.model_dump(exclude={"accept"}, exclude_defaults=True) for table in tables]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]

    def realised(self, realisation: int) -> "Point":
        """With the seeds of one cell. They have 48 bits, which a spreadsheet keeps."""
        seed = int(hashlib.sha256(f"{self.name} {realisation}".encode()).hexdigest()[:12], 16)
        sampler = self.run_file.settings.sampler
        return self.with_mock(seed=seed)._with(sampler=sampler.model_copy(update={"seed": seed + sampler.seed}))

    def with_mock(self, **changes: Any) -> "Point":
        changed = replace(self, mock=self.mock.model_copy(update=changes))
        return changed._with(mock=changed.mock) if self.run_file.settings.mock else changed

    def _with(self, **tables: Section) -> "Point":
        return replace(self, run_file=self.run_file.changed(**tables))


@dataclass(frozen=True)
class StudyFile:
    origin: str
    measure: str
    realisations: int
    axes: list[str]
    points: list[Point]  # sorted by their coordinates
    shared: dict[str, Any]  # the settings of [mock] and [model] as the file gives them, by dotted name

    @property
    def varies_model(self) -> bool:
        return any(_place(axis)[0] == "model" for axis in self.axes)


def read_study_file(source: Source) -> StudyFile:
    tables, origin, folder = read_tables(source)
    study = validated(_Tables, tables, origin).study
    del tables["study"]
    if study.grid == {}:
        raise InputError(f"{origin}: study.grid: it is empty. Add a key, like pulsars = [10, 20], or remove the table.")
    grid = {axis: _values(axis, values, tables, origin) for axis, values in dotted(study.grid or {})}
    _require_sane(math.prod(map(len, grid.values())), study.realisations, f"{origin}: study")
    _point(tables, {axis: values[-1] for axis, values in grid.items()}, origin, folder)  # past a limit, if any is
    places = (dict(zip(grid, at, strict=True)) for at in itertools.product(*grid.values()))
    points = [_point(tables, place, origin, folder) for place in places]
    shared = {key: _shown(value) for key, value in dotted({name: tables.get(name, {}) for name in ("mock", "model")})}
    return StudyFile(origin, study.measure, study.realisations, list(grid), points, shared)


def _require_sane(points: int, realisations: int, place: str) -> None:
    cells, cure = points * realisations, "Split it into several studies"
    require_within("cells", cells, place, f"{cure}.")
    require_within("points in a grid", points, place, f"{cure}.")
    require_bytes(cells * CELL_BYTES + points * POINT_BYTES, place, f"{cells:,} cells", cure)


def _values(axis: str, values: Any, tables: dict[str, Any], origin: str) -> list[Any]:
    if not isinstance(values, list | tuple) or not values:
        problem = "the list is empty" if values == [] else f"{values!r} is not a list"
        raise InputError(f"{origin}: study.grid.{axis}: {problem}. Give at least one value, as {axis} = [a, b].")
    if isinstance(truth := tables["mock"].get("truth"), dict) and axis in truth:
        raise InputError(f"{origin}: study.grid.{axis}: this is no key of [mock]. Write it as truth.{axis}.")
    if axis.split(".")[0] in ("sampler", "data", "study"):
        raise InputError(f"{origin}: study.grid.{axis}: only [mock] and [model] can vary. Make a study for each value.")
    return sorted(values, key=lambda value: (isinstance(shown := _shown(value), str), shown))


def _shown(value: Any) -> Any:
    """A number or a word as it is, a user's function by its name, and anything else as TOML."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_shown(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(_shown(each)) for each in value) + "]"
    return value if isinstance(value, int | float | str) and not isinstance(value, bool) else str(value).lower()


def _place(axis: str) -> Place:
    place = tuple(axis.split("."))
    place = place if place[0] in ("mock", "model") else ("mock", *place)
    return (*place[:2], ".".join(place[2:])) if place[:2] == ("mock", "truth") and place[2:] else place


def _point(base: dict[str, Any], at: dict[str, Any], origin: str, folder: Path) -> Point:
    tables, coordinates = copy.deepcopy(base), [_shown(value) for value in at.values()]
    origin = f"{origin}: cell {label(list(at), coordinates)}" if at else origin
    for axis, value in at.items():
        _set(tables, _place(axis), copy.deepcopy(value))
    future = validated(_Future, {"mock": tables.pop("mock", {})}, origin).mock if "data" in tables else None
    settings = validated(RunSettings, tables, origin)
    mock = future or settings.mock
    assert mock
    return Point(coordinates, RunFile(settings, origin, folder), mock)


def _set(tables: dict[str, Any], place: Place, value: Any) -> None:
    """`false` in place of a table turns it off."""
    if place in MERGED and isinstance(value, dict):
        for key, each in value.items():
            _set(tables, (*place, key), each)
        return
    for key in place[:-1]:
        if not isinstance(tables.get(key), dict):
            tables[key] = {}
        tables = tables[key]
    if value is False and place[0] == "model" and "pulsars" not in place:
        tables.pop(place[-1], None)
    else:
        tables[place[-1]] = value
