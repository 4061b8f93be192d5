"""The study file: its schema, and the points of its grid."""

import copy
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from hpcpta.analysis.capacity import require_bytes
from hpcpta.analysis.run_file import RunFile, RunSettings, Source, dotted, read_tables, validated
from hpcpta.analysis.stored_truth import stored_truth
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.findings import Finding
from hpcpta.mock.future_settings import FutureSettings, HoursSettings
from hpcpta.mock.settings import MockSettings
from hpcpta.schema import Count, Positive, Section
from hpcpta.store.study_folder import label

# The least memory that the root needs for each cell, and for each point of the grid.
CELL_BYTES = 600
POINT_BYTES = 10_000
MERGED = (("model",), ("mock", "truth"))  # a value for one of these sets only the keys that it has
SCENARIO = "scenario"  # the axis whose values are the names of [study.scenarios]
FORECASTS = ("optimal_statistic", "best_hours")  # the measures of the optimal statistic's S/N

Place = tuple[str, ...]  # a path of keys into nested tables, such as ("model", "gw", "gamma")


class StudySettings(Section):
    """The [study] table: what to measure, on how many mocks, over which grid; or else the variants of a run."""

    measure: Literal["snr", "optimal_statistic", "best_hours", "maximum_likelihood", "posterior", "calibration"] = "snr"
    """What is found for each cell. `"snr"` is the 2009 paper's S/N of the power, with or without correlations. The S/N
    of the correlations, which the field quotes, is `"optimal_statistic"`."""
    realisations: Count = 1
    """How many mocks are drawn at each point of the grid."""
    grid: dict[str, Any] | None = None
    """A list of values for each key that varies: one of `[mock]`, `truth.NAME`, or `model.` and a key of `[model]`.
    Left out: a single point."""
    scenarios: dict[str, dict[str, Any]] | None = None
    """By name, keys like the grid's with one value each. Every scenario is taken over the whole grid."""
    target_snr: list[Positive] = Field([3.0, 5.0], min_length=1)
    """Under `"optimal_statistic"`, the study says in which year each scenario reaches these."""
    variants: dict[str, Any] | None = None
    """In place of all the above, for real data: by name, the keys that replace the run file's. Each variant is sampled
    into a folder of that name, and all are compared."""


class _Tables(Section):
    """The tables of a study file. All but [study] are validated at each point, since the grid may complete them."""

    study: StudySettings
    """The grid, and the measure."""
    data: dict[str, Any] | None = None
    """A real array for the mocks to start from."""
    arrays: dict[str, Any] | None = None
    """Or several, which are joined."""
    mock: dict[str, Any]
    """The mocks' settings, where the grid does not give them."""
    model: dict[str, Any] | None = None
    """As in a run file."""
    sampler: dict[str, Any] | None = None
    """As in a run file."""


class _Future(Section):
    """The [mock] table of a study that starts from real data."""

    mock: FutureSettings
    """What is added to the real array."""


@dataclass(frozen=True)
class Point:
    """One combination of a study's grid values. A point and a realisation together are a cell."""

    coordinates: list[Any]  # as results.csv shows them
    run_file: RunFile  # whose origin names the point
    mock: MockSettings | FutureSettings
    stored_truth: Mapping[str, float] = field(default_factory=dict)  # what `truth_from` names

    @property
    def name(self) -> str:
        """A digest of the point's [mock] and [model] settings, which identifies it however the file spells them.

        Defaults are left out, so that a release can add keys without renaming stored points.
        """
        tables = (self.mock, self.run_file.settings.model)
        parts = [table.model_dump(exclude={"accept"}, exclude_defaults=True) for table in tables]
        parts += [dict(self.stored_truth)] if self.stored_truth else []
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]

    def realised(self, realisation: int, is_shared: bool = False) -> "Point":
        """Return this grid point with the seeds of one realisation. They have 48 bits, which a spreadsheet keeps.

        If `is_shared`, all points have the same seeds, so that a pulsar at a random position is at the same in each.
        """
        source = f"seed {self.mock.seed}" if is_shared else self.name
        seed = int(hashlib.sha256(f"{source} {realisation}".encode()).hexdigest()[:12], 16)
        sampler = self.run_file.settings.sampler
        return self.with_mock(seed=seed)._with_tables(sampler=sampler.model_copy(update={"seed": seed + sampler.seed}))

    def with_mock(self, **changes: Any) -> "Point":
        """Return this grid point with these keys of its [mock] table changed."""
        changed = replace(self, mock=self.mock.model_copy(update=changes))
        return changed._with_tables(mock=changed.mock) if self.run_file.settings.mock else changed

    def _with_tables(self, **tables: Section) -> "Point":
        """Return this grid point with whole tables of its run file replaced."""
        return replace(self, run_file=self.run_file.changed(**tables))


@dataclass(frozen=True)
class StudyFile:
    """A validated study file, with its grid expanded into points."""

    origin: str
    measure: str
    realisations: int
    axes: list[str]
    points: list[Point]  # sorted by their coordinates
    shared: dict[str, Any]  # the settings of [mock] and [model] as the file gives them, by dotted name
    varies_model: bool  # whether the grid or a scenario sets a key of [model]
    target_snr: list[float]
    scenarios: list[str]  # their names, in the file's order
    findings: list[Finding] = field(default_factory=list)  # about the runs that give true values


def read_study_file(source: Source, needs_study: bool = True) -> StudyFile:
    """Read a study file, and expand its grid into validated points. Raise InputError for a fault at any of them.

    Unless it `needs_study`, a file without [study] is a study of one point.
    """
    tables, origin, folder = read_tables(source)
    study = validated(_Tables, tables if needs_study else {"study": {}} | tables, origin).study
    tables.pop("study", None)
    if study.grid == {}:
        raise InputError(f"{origin}: study.grid: it is empty. Add a key, like pulsars = [10, 20], or remove the table.")
    if "target_snr" in study.model_fields_set and study.measure != "optimal_statistic":
        raise InputError(
            f'{origin}: study.target_snr: it is for measure = "optimal_statistic". Set that, or remove it.'
        )
    grid = {axis: _axis_values(axis, values, tables, origin) for axis, values in dotted(study.grid or {})}
    scenarios = _scenario_keys(study, list(grid), origin)
    places = [*map(_key_path, grid), *(place for keys in scenarios.values() for place in keys)]
    grid = ({SCENARIO: sorted(scenarios)} if scenarios else {}) | grid
    _require_feasible_size(math.prod(map(len, grid.values())), study.realisations, f"{origin}: study")
    # If any point is past a size limit, the largest is. So it is validated first.
    _grid_point(tables, {axis: values[-1] for axis, values in grid.items()}, scenarios, origin, folder)
    combinations = (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))
    points = [_grid_point(tables, combination, scenarios, origin, folder) for combination in combinations]
    _require_use_of_hours(points, study.measure)
    shared_tables = {name: tables.get(name, {}) for name in ("mock", "model")}
    shared = {key: _csv_value(value) for key, value in dotted(shared_tables)}
    varies_model = any(place[0] == "model" for place in places)
    return StudyFile(
        origin,
        study.measure,
        study.realisations,
        list(grid),
        points,
        shared,
        varies_model,
        study.target_snr,
        list(scenarios),
    )


def _scenario_keys(study: StudySettings, axes: list[str], origin: str) -> dict[str, dict[Place, Any]]:
    """Return the values that each scenario sets, by their places. Raise InputError at a key that it cannot set."""

    def leaves(place: Place, value: Any) -> Iterator[tuple[Place, Any]]:
        """Yield each value of nested tables with its place."""
        if isinstance(value, dict) and value:
            for key, inner in value.items():
                yield from leaves((*place, key), inner)
        else:
            yield place, value

    if study.scenarios == {}:
        raise InputError(f"{origin}: study.scenarios: it is empty. Add a line like as_now = {{}}, or remove the table.")
    scenarios: dict[str, dict[Place, Any]] = {}
    for name, table in (study.scenarios or {}).items():
        at = f"{origin}: study.scenarios.{name}"
        if not name.strip() or not name.isprintable():
            raise InputError(f"{at}: {name!r} cannot name a scenario. Give it a word.")
        if fixed := table.keys() & {"sampler", "data", "arrays", "study"}:
            raise InputError(f"{at}.{min(fixed)}: only [mock] and [model] can vary. Make a study for each value.")
        scenarios[name] = dict(leaf for key, value in table.items() for leaf in leaves(_key_path(key), value))
        for axis in axes:
            if any(place[: len(_key_path(axis))] == _key_path(axis) for place in scenarios[name]):
                raise InputError(f"{at}: it sets {axis}, and so does the grid. Remove one of them.")
    return scenarios


def _require_use_of_hours(points: list[Point], measure: str) -> None:
    """Raise InputError unless [mock.hours] goes with the measure "best_hours", and that with a real array's future."""
    for point in points:
        origin = point.run_file.origin
        future = point.mock if isinstance(point.mock, FutureSettings) else None
        if measure != "best_hours" and future and future.hours != HoursSettings():
            raise InputError(f'{origin}: mock.hours: it is for measure = "best_hours". Set that, or remove it.')
        if measure == "best_hours" and not (future and future.extra_years):
            hint = "Give [data], which may be files from hpcpta simulate, and extra_years above 0 under [mock]."
            raise InputError(f'{origin}: study.measure: "best_hours" shares out the future of an array. {hint}')


def with_stored_truths(study: StudyFile) -> StudyFile:
    """Return the study with the values that each point's `truth_from` names, and any accepted refusals of those."""
    by_path: dict[str, dict[str, float]] = {}
    findings: list[Finding] = []
    completed = []
    for point in study.points:
        path = point.mock.truth_from if isinstance(point.mock, FutureSettings) else None
        if path is not None and path not in by_path:
            by_path[path], accepted = stored_truth(point.run_file.path(path), point.run_file.accept, study.origin)
            findings += accepted
        completed.append(point if path is None else replace(point, stored_truth=by_path[path]))
    return replace(study, points=completed, findings=findings)


def _require_feasible_size(points: int, realisations: int, place: str) -> None:
    """Raise InputError if a study has more points or cells than the size limits or the root's memory allow."""
    cells = points * realisations
    hint = "Split it into several studies"
    require_within("cells", cells, place, f"{hint}.")
    require_within("points in a grid", points, place, f"{hint}.")
    require_bytes(cells * CELL_BYTES + points * POINT_BYTES, place, f"{cells:,} cells", hint)


def _axis_values(axis: str, values: Any, tables: dict[str, Any], origin: str) -> list[Any]:
    """Return the values of one axis of a study's grid, numbers first and sorted. Raise InputError for a bad axis."""
    if not isinstance(values, list | tuple) or not values:
        problem = "the list is empty" if values == [] else f"{values!r} is not a list"
        raise InputError(f"{origin}: study.grid.{axis}: {problem}. Give at least one value, as {axis} = [a, b].")
    if isinstance(truth := tables["mock"].get("truth"), dict) and axis in truth:
        raise InputError(f"{origin}: study.grid.{axis}: this is no key of [mock]. Write it as truth.{axis}.")
    if axis.split(".")[0] in ("sampler", "data", "arrays", "study"):
        raise InputError(f"{origin}: study.grid.{axis}: only [mock] and [model] can vary. Make a study for each value.")
    return sorted(values, key=lambda value: (isinstance(shown := _csv_value(value), str), shown))


def _csv_value(value: Any) -> Any:
    """Return a setting as results.csv shows it: a number or word as it is, a function by name, and else as TOML."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_csv_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(_csv_value(item)) for item in value) + "]"
    return value if isinstance(value, int | float | str) and not isinstance(value, bool) else str(value).lower()


def _key_path(axis: str) -> Place:
    """Return the path of keys that a grid's axis sets: "pulsars" gives ("mock", "pulsars")."""
    path = tuple(axis.split("."))
    if path[0] not in ("mock", "model"):
        path = ("mock", *path)
    if path[:2] == ("mock", "truth") and path[2:]:  # a parameter's name may hold dots
        return (*path[:2], ".".join(path[2:]))
    return path


def _grid_point(
    base: dict[str, Any], axis_values: dict[str, Any], scenarios: dict[str, dict[Place, Any]], origin: str, folder: Path
) -> Point:
    """Return the validated point of a study that has the tables `base`, with each axis set to its value."""
    tables = copy.deepcopy(base)
    coordinates = [_csv_value(value) for value in axis_values.values()]
    origin = f"{origin}: cell {label(list(axis_values), coordinates)}" if axis_values else origin
    for axis, value in axis_values.items():
        keys = scenarios[value] if scenarios and axis == SCENARIO else {_key_path(axis): value}
        for place, setting in keys.items():
            _set_key(tables, place, copy.deepcopy(setting))
    is_real = "data" in tables or "arrays" in tables
    future = validated(_Future, {"mock": tables.pop("mock", {})}, origin).mock if is_real else None
    settings = validated(RunSettings, tables, origin)
    mock = future or settings.mock
    assert mock
    run_file = RunFile(settings, origin, folder)
    return Point(coordinates, run_file.with_arrays(run_file.arrays), mock)  # Any arrays' files are read here, once.


def _set_key(tables: dict[str, Any], place: Place, value: Any) -> None:
    """Set the key at this path of nested tables, in place. `false` for a table of the model removes that table."""
    if place in MERGED and isinstance(value, dict):
        for key, item in value.items():
            _set_key(tables, (*place, key), item)
        return
    for key in place[:-1]:
        if not isinstance(tables.get(key), dict):
            tables[key] = {}
        tables = tables[key]
    if value is False and place[0] == "model" and "pulsars" not in place:
        tables.pop(place[-1], None)
    else:
        tables[place[-1]] = value
