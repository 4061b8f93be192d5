"""Refuses what cannot fit in memory, before any of it is allocated. Each need is the least that the work takes."""

import math

from hpcpta.analysis.run_file import RunFile, SamplerSettings
from hpcpta.errors import InputError
from hpcpta.likelihood.reduced.compression import layout_of
from hpcpta.model.array import Model
from hpcpta.parallel.memory import bytes_per_rank
from hpcpta.parallel.ranks import Ranks
from hpcpta.sampling.samplers import SamplerKind

BASE_BYTES = 0.3e9  # Python and its libraries, on each rank
DENSE_MATRICES = 1.15  # the covariance, the right-hand sides, and ScaLAPACK's workspace
SHORTEST_BURN_IN = 80  # that a sampler chooses
CHAIN_BYTES = 4000  # beside its arrays
COPIES = 3  # that are alive while an array is gathered and written


def matrix_bytes(size: int, matrices: float = 1.0, ranks: int = 1) -> float:
    """On each rank of a group."""
    return 8 * size**2 * matrices / ranks


def require_room(size: int, matrices: float, group_size: int, ranks: Ranks, place: str, otherwise: str) -> None:
    room, total = bytes_per_rank(ranks), matrix_bytes(size, matrices)
    enough = math.ceil(total / max(room - BASE_BYTES, room / 4))

    def refuse() -> None:
        if group_size < enough:
            need = f"a {size:,} x {size:,} matrix needs {total / 1e9:,.1f} GB of memory"
            group = f"{group_size} rank{'s' * (group_size > 1)} with {room / 1e9:.1f} GB each"
            cure = f"Share it among at least {enough:,} such ranks (ranks_per_chain = {enough}), or {otherwise}."
            raise InputError(f"{place}: {need}, and is shared by {group}. {cure}")

    ranks.agree(refuse)


def require_bytes(need: float, place: str, what: str, cure: str) -> None:
    """For one process, which may have all of its node."""
    if BASE_BYTES + need > (room := bytes_per_rank(Ranks())):
        problem = f"{what} need at least {(BASE_BYTES + need) / 1e9:,.1f} GB of memory, and there are {room / 1e9:.1f}"
        raise InputError(f"{place}: {problem}. {cure}, or give the job more memory.")


def require_room_for_waves(model: Model, place: str) -> None:
    """The sines and cosines at one pulsar's TOAs."""
    toas, waves = max(
        ((own.metadata.toa_count, _most_waves(model, index)) for index, own in enumerate(model.pulsars)), key=math.prod
    )
    require_bytes(COPIES * 8 * toas * waves, place, f"{waves:,} frequencies at {toas:,} TOAs", "Ask for fewer")


def require_room_for_reduced(model: Model, place: str) -> None:
    """Every rank holds each pulsar's matrix twice."""
    columns = [2 * layout_of(model, index).mode_count for index in range(len(model.pulsars))]
    what = f"{len(columns):,} pulsar(s) with up to {max(columns) // 2:,} frequencies"
    require_bytes(2 * sum(map(matrix_bytes, columns)), place, what, "Ask for fewer")


def require_room_for_chains(run_file: RunFile, model: Model, sampler: SamplerKind) -> None:
    """The root saves them all. A chain keeps its points through burn-in, or else their covariance."""
    settings, count = run_file.settings.sampler, len(model.parameters.names)
    chains, burn_in = settings.chains, SHORTEST_BURN_IN if settings.burn_in is None else settings.burn_in
    rows = sampler.history_rows(burn_in, count)
    what = f"{chains:,} chains of {count:,} parameters, with their burn-in,"
    need = COPIES * chains * (CHAIN_BYTES + 8 * rows * count)
    require_bytes(need, f"{run_file.origin}: sampler", what, "Lower chains or burn_in")


def require_room_for_draws(settings: SamplerSettings, parameters: int, origin: str) -> None:
    """For work that holds them all at once."""
    draws = settings.chains * (settings.draws or 0)
    what = f"{draws:,} draws of {parameters:,} parameters"
    require_bytes(2 * 8 * draws * parameters, f"{origin}: sampler", what, "Lower chains or draws")


def _most_waves(model: Model, index: int) -> int:
    processes = (*model.pulsars[index].processes, *(common.process for common in model.commons))
    return max((len(process.grid) for process in processes), default=0)
