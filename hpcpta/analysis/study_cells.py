"""From a study's grid to its cells: checks each point before any work, and draws a cell's mock."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from hpcpta.analysis.approximation import cut_processes
from hpcpta.analysis.capacity import require_room_for_chains, require_room_for_draws
from hpcpta.analysis.plan import Plan, choose, plan_sampling
from hpcpta.analysis.problem import MAX_EIGEN_TOAS, Problem, draw_mock
from hpcpta.analysis.real_mocks import Blanks, Real, future_findings, future_model, read_real_array
from hpcpta.analysis.repeated_years import lacking_telescopes
from hpcpta.analysis.run_file import Source
from hpcpta.analysis.stored_truth import require_their_own_indices
from hpcpta.analysis.study_file import FORECASTS, Point, StudyFile, read_study_file, with_stored_truths
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, announce, enforce, warning
from hpcpta.inference.calibration import RANKED_DRAWS
from hpcpta.inference.pulsar_weights import pulsar_weight_obstacle
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.mock.residuals import Synthesis
from hpcpta.mock.schedule import blank_pulsar, pulsar_name, stream
from hpcpta.mock.settings import MockSettings
from hpcpta.mock.truth import true_values, truth_names
from hpcpta.model.array import Model
from hpcpta.model.builder import ModelBuilder, metadata_of
from hpcpta.model.digests import digest_of, model_digests
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import Vector
from hpcpta.store.fingerprint import MODEL_OF
from hpcpta.store.study_folder import StudyGrid

T = TypeVar("T")

OPERATIONS_PER_TOA = 10_000  # the part of a cell's rough cost that grows with its TOAs. It only orders the cells
# Of [sampler], what a cell's result does not depend on.
INCIDENTAL = {"max_minutes", "checkpoint_seconds", "ranks_per_chain"}
UNSAMPLED = ("snr", *FORECASTS)  # the measures that are taken at the true values


class _CheckedPoint(NamedTuple):
    """A point of a study's grid, and what its validation has shown."""

    point: Point
    name: str
    model_digest: str | None  # where the name may not tell all of the model
    findings: tuple[Finding, ...]
    cost: float  # of one cell, as a rough count of operations
    group_size: int  # the ranks that share one cell
    pulsars: frozenset[str]  # the names, if it continues a real array


@dataclass(frozen=True)
class Cells:
    """A study's validated grid, from which the mock array of any cell can be drawn."""

    grid: StudyGrid
    points: dict[str, Point]  # by name
    costs: dict[str, float]  # of one cell of each point, as a rough count of operations
    group_size: int  # the ranks that share one cell
    real: Real | None  # that the mocks continue
    findings: list[Finding]  # of the validation
    target_snr: list[float]
    scenarios: list[str]  # in the order of the study file

    @property
    def par_tim_keys(self) -> list[str]:
        """The fingerprint's entries for data from par and tim files."""
        return ["the data"] if self.real and any(pulsar.reading for pulsar in self.real.pulsars) else []

    def mock_problem(
        self, name: str, realisation: int, group: Ranks, is_lazy: bool = False, with_residuals: bool = True
    ) -> tuple[Problem, int]:
        """Draw the mock array of one realisation of the named point, and return it with its seed. Collective.

        If `is_lazy`, a real array's pulsars are drawn at each loading, and need not all fit in memory. They may then
        be had without their residuals.
        """
        point = self.points[name].realised(realisation, is_shared=self.grid.measure in FORECASTS)
        if self.grid.measure == "calibration":
            point = _with_drawn_truth(point, _build_model(point, self.real)[0])
        if isinstance(point.mock, MockSettings) and point.mock.method == "eigen" and group.size > 1:
            return draw_mock(point.run_file, group, group.size), point.mock.seed
        if self.real and is_lazy and group.size == 1:
            return future_problem(point, self.real, with_residuals), point.mock.seed
        model, pulsars, truth = group.on_root(with_input_errors(lambda: _draw_cell(point, self.real)))
        return Problem(point.run_file, model, pulsars.__getitem__, truth), point.mock.seed


def plan_cells(source: Source, ranks: Ranks, needs_study: bool = True) -> Cells:
    """Read a study file, validate every point of its grid in parallel, and return its cells. Collective.

    The grid's fingerprint holds all that the results depend on, so that a resume can refuse a change. `needs_study` is
    that of `read_study_file`.
    """
    study = ranks.on_root(lambda: with_stored_truths(read_study_file(source, needs_study)))
    real, data_findings = read_real_array(study.points, ranks) if study.points[0].run_file.settings.data else (None, ())
    checked = ranks.share_out(heeding(lambda point: _check_point(study, point, real)), study.points)
    points, names, digests, model_findings, costs, group_sizes, pulsars = zip(*checked, strict=True)
    ranks.on_root(lambda: _refuse_idle_truths(study, points, real))
    ranks.on_root(lambda: _refuse_repeats(points, names))
    accept = points[0].run_file.accept
    findings = ranks.agree(lambda: enforce(_findings_of_grid(points, model_findings), accept, study.origin))
    findings = [finding for finding in findings if finding not in data_findings] + study.findings
    if real:
        findings += ranks.agree(lambda: future_findings(points, set().union(*pulsars), real.span_s))
        findings += ranks.on_root(lambda: list(lacking_telescopes(real, points)))
    if ranks.is_root:
        announce(findings)
    sampler = points[0].run_file.settings.sampler
    relevant_keys = {"engine"} if study.measure in UNSAMPLED else type(sampler).model_fields.keys() - INCIDENTAL
    settings = sampler.model_dump(include=relevant_keys, exclude_defaults=True)
    fingerprint = {"study.measure": study.measure} | study.shared
    fingerprint |= {f"sampler.{key}": value for key, value in settings.items()}
    if real:
        fingerprint["the data"] = ranks.on_root(real.digest)
    fingerprint |= {f"{MODEL_OF}point {name}": digest for name, digest in zip(names, digests, strict=True) if digest}
    coordinates = {name: point.coordinates for name, point in zip(names, points, strict=True)}
    grid = StudyGrid(study.measure, study.realisations, study.axes, coordinates, fingerprint)
    by_name = dict(zip(names, points, strict=True))
    cost_by_name = dict(zip(names, costs, strict=True))
    findings = [*data_findings, *findings]
    return Cells(grid, by_name, cost_by_name, max(group_sizes), real, findings, study.target_snr, study.scenarios)


def _findings_of_grid(points: Sequence[Point], model_findings: Sequence[tuple[Finding, ...]]) -> Iterator[Finding]:
    """Yield each finding about the points' models once.

    A table that is idle at only some points is no mistake, since the grid varies what it acts on. That is a warning.
    """
    for finding in dict.fromkeys(finding for findings in model_findings for finding in findings):
        cells = [point.run_file.origin for point, known in zip(points, model_findings, strict=True) if finding in known]
        if len(cells) == len(points):
            yield finding
        else:
            yield warning(finding.kind, f"{some_of(cells, 2)}: {finding}")


def count_cells(source: Source) -> int:
    """Return the number of cells in a study, after validating each point on this process alone."""
    grid = plan_cells(source, Ranks()).grid
    return len(grid.points) * grid.realisations


def _build_model(point: Point, real: Real | None) -> tuple[Model, Blanks]:
    """Return the model of a study's grid point, and what makes each pulsar with its dates but without residuals.

    A plain mock's first pulsar stands in for all, which keeps the check of a large grid quick.
    """
    settings = point.run_file.settings
    origin = point.run_file.origin
    if isinstance(point.mock, MockSettings):
        if settings.model.has_functions or settings.model.needs_details:  # which may read the positions
            blanks = [blank_pulsar(point.mock, index) for index in range(point.mock.pulsars)]
            metadata = [metadata_of(blank, settings.model) for blank in blanks]
            return ModelBuilder(settings.model, metadata, origin).build(), blanks.__getitem__
        blank = blank_pulsar(point.mock, 0)
        names = [pulsar_name(point.mock, index) for index in range(point.mock.pulsars)]
        typical = metadata_of(replace(blank, name="any"), settings.model)
        overridden = {name: metadata_of(replace(blank, name=name), settings.model) for name in settings.model.pulsars}
        metadata = [overridden.get(name) or replace(typical, name=name) for name in names]
        return ModelBuilder(settings.model, metadata, origin).build(), lambda _: blank
    assert real
    return future_model(point, real)


def _true_values(point: Point, model: Model) -> Vector:
    """Return the full vector of a point's true values. Of `truth_from`, only those of free parameters count."""
    stored = {name: point.stored_truth[name] for name in model.parameters.names if name in point.stored_truth}
    if unusable := [name for name, value in stored.items() if math.isnan(value) and name not in point.mock.truth]:
        problem = f"the value of {unusable[0]} there is not a finite number"
        raise InputError(f"{point.run_file.origin}: mock.truth_from: {problem}. Write one, without quotes.")
    values = true_values(model, stored | point.mock.truth, point.run_file.origin)
    require_their_own_indices(model, values, point.stored_truth, point.mock.truth, point.run_file.origin)
    return values


def future_problem(point: Point, real: Real, with_residuals: bool = True) -> Problem:
    """Return the mock that continues a real array. Each pulsar is drawn when it is loaded, and always alike."""
    model, blank = future_model(point, real)
    values = _true_values(point, model)
    truth = dict(zip((parameter.name for parameter in model.parameters.all), values.tolist(), strict=True))
    if not with_residuals:
        return Problem(point.run_file, model, blank, truth)
    synthesis = Synthesis(model, values, point.mock.seed)
    return Problem(point.run_file, model, lambda index: synthesis.pulsar(index, blank(index)), truth)


def _draw_cell(point: Point, real: Real | None) -> tuple[Model, list[Pulsar], dict[str, float]]:
    """Draw a study cell's mock on this rank alone, and return its model, its pulsars and its true values by name."""
    problem = draw_mock(point.run_file, Ranks()) if real is None else future_problem(point, real)
    return problem.model, problem.pulsars(), problem.truth


def _with_drawn_truth(point: Point, model: Model) -> Point:
    """Return the grid point with each free parameter's true value drawn from its prior, as a calibration needs."""
    prior = model.parameters.prior
    drawn = prior.rounded(prior.draw(stream(point.mock.seed, 4))).tolist()
    return point.with_mock(truth=point.mock.truth | dict(zip(model.parameters.names, drawn, strict=True)))


def _check_point(study: StudyFile, point: Point, real: Real | None) -> _CheckedPoint:
    """Validate one point of a study's grid without drawing a mock, and return its name, findings and cost.

    Raises InputError, whose message names the point, if its cells could not be done.
    """
    origin = point.run_file.origin
    try:
        model, blank = _build_model(point, real)
        # Then a true value may be meant for another point's model, or for a pulsar that is not yet timed.
        if study.varies_model or any(_has_new_pulsars(other) for other in study.points if real):
            known = truth_names(model)
            point = point.with_mock(truth={name: value for name, value in point.mock.truth.items() if name in known})
        _true_values(_with_drawn_truth(point, model) if study.measure == "calibration" else point, model)
        # A real pulsar that has enough TOAs for its timing model today has enough in any future.
        is_first = point.coordinates == study.points[0].coordinates
        for index, pulsar in enumerate(model.pulsars):
            has_own_tables = pulsar.metadata.name in point.run_file.settings.model.pulsars
            is_new = pulsar.metadata.source == "[mock]"
            if (is_first or is_new or study.varies_model) if real else (not index or has_own_tables):
                model.timing_basis(index, blank(index))
        digest = None
        if real:
            digest = digest_of([model_digests(model), real.file_digests()])
        elif point.run_file.settings.model.has_functions or point.run_file.settings.model.needs_details:
            digest = digest_of(model_digests(model))
        problem = Problem(point.run_file, model, blank)
        if study.measure in FORECASTS:
            _require_correlations(problem, study.measure)
            name = point.name
            cost, group_size = float(OPERATIONS_PER_TOA * model.toa_count), 1
        else:
            plan = plan_snr(problem) if study.measure == "snr" else plan_sampling(problem)
            # Release 0.2.0 cut the spectrum of such a point short. Under another name, its cells are done again.
            name = f"{point.name}-followed" if _needs_following(study.measure, point, model, plan) else point.name
            name += "-timed" if real else ""  # Likewise, it gave a real pulsar a quadratic for its timing model.
            cost, group_size = _cost_and_ranks(study.measure, problem, plan)
        pulsars = frozenset(pulsar.metadata.name for pulsar in model.pulsars if real)
        return _CheckedPoint(point, name, digest, model.findings, cost, group_size, pulsars)
    except InputError as error:
        raise InputError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}") from None


def _has_new_pulsars(point: Point) -> bool:
    """Return whether a point adds pulsars to a real array."""
    return not isinstance(point.mock, MockSettings) and bool(point.mock.extra_pulsars or point.mock.new_pulsars)


def _require_correlations(problem: Problem, measure: str) -> None:
    """Raise InputError unless the model has an optimal statistic, and one that this measure can find."""
    origin = problem.run_file.origin
    model = problem.model
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: the S/N is that of the background, and there is none. Add [model.gw].")
    if len(model.pulsars) < 2:
        raise InputError(f"{origin}: there is one pulsar, and a correlation needs a pair. Give more pulsars.")
    if hindrance := obstacle(model):
        hint = "Give every pulsar white noise, and leave cutoff_per_yr out."
        raise InputError(f"{origin}: model: the optimal statistic needs the reduced engine, but {hindrance}. {hint}")
    if measure == "best_hours" and (hindrance := pulsar_weight_obstacle(model)):
        raise InputError(f'{origin}: model: "best_hours" weighs each pulsar alone, but {hindrance}')


def _needs_following(measure: str, point: Point, model: Model, plan: Plan) -> bool:
    """Return whether the reduced engine would leave out a part of a continuous spectrum in the point's cells.

    With shared, even dates, a folded spectrum leaves nothing out, and the S/N has an exact shortcut.
    """
    processes = cut_processes(model)
    if plan.engine == "dense" or not processes:
        return False
    is_even = isinstance(point.mock, MockSettings) and not point.mock.jitter_days
    has_shortcut = measure == "snr" and point.run_file.settings.sampler.engine == "auto"
    return not (is_even and (processes[0].grid.folds_at or has_shortcut))


def _refuse_idle_truths(study: StudyFile, points: Sequence[Point], real: Real | None) -> None:
    """Raise InputError for a value in [mock.truth] that names a parameter of no model in the study's grid."""
    used = {name for point in points for name in point.mock.truth}
    for point in study.points:
        if idle := {name: value for name, value in point.mock.truth.items() if name not in used}:
            true_values(_build_model(point, real)[0], idle, study.origin)


def _refuse_repeats(points: Sequence[Point], names: Sequence[str]) -> None:
    """Raise InputError if two points of a study's grid have the same settings, and so the same name."""
    first: dict[str, Point] = {}
    for name, point in zip(names, points, strict=True):
        if first.setdefault(name, point) is not point:
            hint = "Give each value once. For more mocks of a cell, raise realisations."
            raise InputError(f"{point.run_file.origin}: another cell has the very same settings. {hint}")


def with_input_errors(work: Callable[[], T]) -> Callable[[], T]:
    """Return `work` wrapped so that any failure is an InputError, which `Ranks.on_root` passes to every rank.

    Another kind of error would leave the rest of the group waiting.
    """

    def wrapped() -> T:
        """Do the work, and raise any failure as an InputError that names its type."""
        try:
            return work()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{type(error).__name__}: {error}") from error

    return wrapped


def _cost_and_ranks(measure: str, problem: Problem, plan: Plan) -> tuple[float, int]:
    """Return a rough count of operations for one cell of a study, and how many ranks share the cell.

    The count only orders the cells. Raises InputError if the measure lacks the draws or the memory that it needs.
    """
    model = problem.model
    sampler = problem.run_file.settings.sampler
    if measure == "calibration" and sampler.chains * (sampler.draws or RANKED_DRAWS) < RANKED_DRAWS:
        raise InputError(f"sampler.draws: each truth is ranked among {RANKED_DRAWS} draws. Ask for several hundred.")
    if measure in ("posterior", "calibration"):
        require_room_for_chains(problem.run_file, model, plan.sampler)
        require_room_for_draws(sampler, len(model.parameters.names), problem.run_file.origin)
    cost = float(matrix_rows(model, plan.engine == "dense") ** 3 + OPERATIONS_PER_TOA * model.toa_count)
    if measure != "snr":
        return cost * len(model.parameters.names), plan.group_size
    if (mock := problem.run_file.settings.mock) and not mock.jitter_days:
        return float(mock.toa_count**3 + OPERATIONS_PER_TOA * model.toa_count), 1
    return cost, 1


def matrix_rows(model: Model, dense: bool) -> int:
    """Return the size of the largest matrix that an engine takes: all the TOAs, or all the common coefficients."""
    columns = sum(2 * len(common.process.grid) for common in model.commons)
    return model.toa_count if dense else min(model.toa_count, len(model.pulsars) * columns)


def plan_snr(problem: Problem) -> Plan:
    """Return the plan for measuring the background's S/N. Raise InputError if the model lacks [model.gw] or noise."""
    origin = problem.run_file.origin
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: the S/N is that of the background, and there is none. Add [model.gw].")
    for pulsar in problem.model.pulsars:
        if not (pulsar.has_white_noise or any(process.basis.continuous for process in pulsar.processes)):
            name = pulsar.metadata.name
            problem_text = f"the S/N needs white or continuous noise in each pulsar, and {name} has none"
            raise InputError(f"{origin}: model.white: {problem_text}. Raise efac.")
    return choose(problem, problem.run_file.settings.sampler.engine, "auto", 1, MAX_EIGEN_TOAS)
