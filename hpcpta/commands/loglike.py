"""The likelihood at given points."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from hpcpta.analysis.approximation import UNMEASURED, is_approximate
from hpcpta.analysis.engines import engines_for
from hpcpta.analysis.plan import choose
from hpcpta.analysis.points import contradicts, point_vector
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import Engine, Source, read_run_file
from hpcpta.data.decoding import read_json
from hpcpta.errors import InputError, some_of, suggest
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Vector
from hpcpta.runner.job import working

log = logging.getLogger(__name__)

MAX_AUTO_DENSE_TOAS = 20_000  # a few points can afford a larger matrix than a chain
Points = Sequence[Mapping[str, float]]


def loglike(
    run_file: Source, points: Points | Path | str, *, engine: str | None = None, comm: Any = None
) -> list[float]:
    """Work out ln L. The ranks form one group.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        points: A list of {name: value}, or the path of a JSON file that has one under "points".
        engine: "dense", "reduced" or "auto", in place of the run file's.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        ln L at each point, and NaN where the covariance is not positive.
    Raises:
        InputError: The input is bad, or a point lacks a free parameter.
    """
    if engine not in (None, *get_args(Engine)):
        raise InputError(f"there is no engine '{engine}'. {suggest(str(engine), get_args(Engine))}")
    with working(comm) as ranks:
        given = ranks.on_root(lambda: read_run_file(run_file))
        problem = load_problem(given, ranks, given.settings.sampler.ranks_per_chain)
        vectors = ranks.on_root(lambda: _vectors(points, problem.model.parameters))
        engine = engine or given.settings.sampler.engine
        plan = ranks.agree(lambda: choose(problem, engine, "metropolis", ranks.size, MAX_AUTO_DENSE_TOAS))
        with engines_for(problem, plan, ranks, most_groups=1) as engines:
            values = ranks.broadcast(engines.lead(lambda: [engines.likelihood(vector) for vector in vectors])) or []
        if ranks.is_root:
            log.info(f"Used the {plan.engine} engine ({plan.reason}).")
            if is_approximate(problem.model, plan.engine):
                log.warning(UNMEASURED)
            if failed := [str(number) for number, value in enumerate(values, 1) if math.isnan(value)]:
                log.warning(f"The covariance is not positive, or not finite, at point {some_of(failed)}.")
        return values


def _vectors(points: Points | Path | str, parameters: Parameters) -> list[Vector]:
    is_file = isinstance(points, str | Path)
    origin, listed = (str(points), read_json(Path(str(points))).get("points")) if is_file else ("points", points)
    if not isinstance(listed, list | tuple):
        raise InputError(f'{origin}: there is no list of points. Write {{"points": [{{"name": value, ...}}]}}.')
    vectors = [point_vector(point, parameters, f"{origin}: point {n}") for n, point in enumerate(listed, 1)]
    known = {each.name: each.value for each in parameters.every}
    for number, point in enumerate(listed, 1):
        for name, value in point.items():
            fixed = known.get(name)
            if isinstance(fixed, float) and contradicts(value, fixed):
                problem = f"{name} is {value!r}, but the run file fixes it at {fixed:g}"
                raise InputError(f"{origin}: point {number}: {problem}. Leave it out, or give it a prior.")
    if unused := sorted({name for point in listed for name in point} - known.keys()):
        log.warning(f"{origin}: the model has no {some_of(unused)}, so these are ignored.")
    return vectors
