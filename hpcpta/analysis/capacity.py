"""Refuses a matrix that cannot fit, before any of it is allocated."""

import math

from hpcpta.errors import InputError
from hpcpta.parallel.memory import bytes_per_rank
from hpcpta.parallel.ranks import Ranks

BASE_BYTES = 0.3e9  # Python and its libraries, on each rank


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
