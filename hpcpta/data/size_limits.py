"""Limits far above any real array, so that a wrong or damaged input is refused before it fills the memory."""

from hpcpta.errors import InputError

LIMITS = {
    "bytes in a data file": 20_000_000_000,
    "bytes in a text file": 500_000_000,
    "TOAs in a pulsar": 2_000_000,
    "entries in a pulsar's design matrix": 1_000_000_000,
    "pulsars": 5_000,
    "frequencies in a process": 2_000,
}


def require_within(what: str, count: float, place: object, cure: str) -> None:
    if count > LIMITS[what]:
        raise InputError(f"{place}: {count:,.0f} {what} are more than the limit of {LIMITS[what]:,}. {cure}")


def require_size(toas: int, design_columns: int, place: object) -> None:
    cure = "Check the file, or average the TOAs of each observation."
    require_within("TOAs in a pulsar", toas, place, cure)
    require_within("entries in a pulsar's design matrix", toas * design_columns, place, cure)
