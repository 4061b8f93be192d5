"""Validates a run file and its data, and says what the run would be."""

import logging
import pickle
from collections import Counter
from dataclasses import dataclass
from typing import Any

from hpcpta.data.pulsar import Pulsar, Reading
from hpcpta.likelihood.compression import Compressed, compress
from hpcpta.likelihood.reduced import ReducedLikelihood
from hpcpta.model.array import Model
from hpcpta.quantities import YEAR_S
from hpcpta.workflows.capacity import require_room
from hpcpta.workflows.context import working
from hpcpta.workflows.engines import DENSE_MATRICES
from hpcpta.workflows.estimate import estimate
from hpcpta.workflows.problem import pose
from hpcpta.workflows.review import PulsarReview, review_dictionary, review_pulsar
from hpcpta.workflows.run import plan_run
from hpcpta.workflows.runfile import Source, read_run_file

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Overview:
    pulsars: list[str]
    toas: int
    years: float
    priors: dict[str, str]  # of each free parameter
    engine: str
    method: str
    ranks: int  # that the run can keep busy
    gigabytes_per_rank: float
    minutes: float  # on that many ranks like this one; good to a factor of about three
    warnings: list[str]  # about the data
    _readings: dict[str, Reading]  # of the pulsars from par and tim files
    _reviews: list[PulsarReview]
    _plan: str
    _kinds: dict[tuple[str, str], int]  # the count of parameters, by pattern of name and by prior


def check(run_file: Source, *, comm: Any = None) -> Overview:
    """Read and validate all that `run` would, and estimate its needs. No result is written."""
    with working(comm) as ranks:
        given = ranks.on_root(lambda: read_run_file(run_file))
        problem = pose(given, ranks, given.settings.sampler.ranks_per_chain)
        model, plan = problem.model, ranks.agree(lambda: plan_run(problem))
        if plan.engine == "dense":
            require_room(
                model.toa_count, DENSE_MATRICES, plan.group_size, ranks, given.origin, "use the reduced engine"
            )

        def prepare(index: int, pulsar: Pulsar) -> tuple[Compressed | int, PulsarReview]:
            ready = compress(model, index, pulsar) if plan.needs_reduced else model.timing_basis(index, pulsar).rank
            return ready, review_pulsar(problem, index, pulsar)

        prepared, reviews = zip(*problem.each_pulsar(prepare, ranks), strict=True)
        warnings = review_dictionary(problem) + [warning for review in reviews for warning in review.warnings]
        for warning in warnings if ranks.is_root else ():
            log.warning(warning)
        reduced = ReducedLikelihood(model, prepared) if plan.needs_reduced else None
        needs = ranks.on_root(lambda: estimate(problem, plan, reduced, len(pickle.dumps(prepared))))
    return Overview(
        pulsars=[pulsar.outline.name for pulsar in model.pulsars],
        toas=model.toa_count,
        years=model.span_s / YEAR_S,
        priors={parameter.name: str(parameter.value) for parameter in model.parameters.free},
        engine=plan.engine,
        method=plan.method,
        ranks=needs.ranks,
        gigabytes_per_rank=needs.bytes_per_rank / 1e9,
        minutes=needs.seconds / 60,
        warnings=(problem.intake.warnings if problem.intake else []) + warnings,
        _readings=model.readings,
        _reviews=list(reviews),
        _plan=str(plan),
        _kinds=_kinds(model),
    )


def _kinds(model: Model) -> dict[tuple[str, str], int]:
    kinds: Counter[tuple[str, str]] = Counter()
    for parameter in model.parameters.free:
        name = parameter.name
        if parameter.pulsar is not None:
            outline = model.pulsars[parameter.pulsar].outline
            name = name.replace(outline.name, "<pulsar>", 1)
            for backend in outline.backends:
                if parameter.part == f"{outline.name}_{backend}_white":
                    name = name.replace(f">_{backend}_", ">_<backend>_", 1)
        kinds[name, str(parameter.value)] += 1
    return dict(kinds)
