"""The white noise that a par file states: as a dictionary where it goes by backend, and else in the error bars."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.data.dictionary import key_of
from hpcpta.data.pulsar import Labels
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.masks import selected
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.errors import InputError
from hpcpta.findings import Finding, warning
from hpcpta.quantities import Mask, Vector

EFACS = ("T2EFAC", "EFAC", "GLOBAL_EFAC", "TNGLOBALEF", "TNEF")
T2EQUADS, TNEQUADS, ECORRS = ("T2EQUAD", "EQUAD"), ("TNGLOBALEQ", "TNEQ"), ("ECORR", "TNECORR")
# tempo2 makes one pass for each of these. Within a pass it goes through a TOA's flags in their order.
TEMPO2_PASSES = (
    (*T2EQUADS, "T2EFAC", "EFAC"),
    ("GLOBAL_EFAC",),
    ("TNGLOBALEF",),
    ("TNGLOBALEQ",),
    ("TNEF", "TNEQ"),
)


@dataclass(frozen=True)
class WhiteNoise:
    errors_s: Vector
    dictionary: dict[str, float]
    notes: list[Finding]


def white_noise(par: Par, tim: Tim, errors_s: Vector, backends: Labels, is_used: bool) -> WhiteNoise:
    """`is_used` is false where the run has other white noise, which needs the error bars as they are."""
    lines = par.having(par_keys.WHITE_NOISE)
    if bad := next((line for line in lines if line.key in EFACS and line.value <= 0), None):
        raise par.error(bad, f"an EFAC of {bad.value:g} is not above zero. Correct it.")
    if bad := next((line for line in tim.white_noise if line.key in EFACS and line.value <= 0), None):
        raise InputError(f"{tim.path}: its {bad.key} of {bad.value:g} is not above zero. Correct it.")
    # A tim file's own terms belong to its error bars, unless the par file's EQUAD must come before them.
    if tim.white_noise and is_used and any(line.key in T2EQUADS for line in lines):
        lines += tim.white_noise
    elif tim.white_noise:
        errors_s = _scaled(errors_s, _terms(tim.white_noise, tim))
    terms, notes, stated = _terms(lines, tim), [], bool(lines)
    ecorrs = np.full(len(backends), np.nan)
    for line in (line for line in lines if line.key in ECORRS and line.value > 0):
        ecorrs[selected(line, tim)] = np.log10(line.value) - 6
    if not all(_goes_by_backend(values, backends) for values in terms.values()):
        errors_s, terms = _scaled(errors_s, terms) if is_used else errors_s, _terms([], tim)
        stated = any(line.key in ECORRS for line in lines)
        if is_used:
            note = "the par file's EFAC and EQUAD do not go by backend, so they are put into the error bars."
            notes.append(warning("reading", note))
    if _goes_by_backend(ecorrs, backends):
        terms["log10_ecorr"] = ecorrs
    elif is_used:
        notes.append(warning("reading", "the par file's ECORR does not go by backend, and is not used."))
    dictionary = {
        key_of(par.name, backend, term): float(values[first])
        for term, values in terms.items()
        for backend, first in zip(*np.unique(backends, return_index=True), strict=True)
        if not np.isnan(values[first])
    }
    return WhiteNoise(errors_s, dictionary if stated else {}, notes)


def _terms(lines: Sequence[Line], tim: Tim) -> dict[str, Vector]:
    """For each TOA, with NaN for none: the variance is efac^2 (error^2 + t2equad^2) + tnequad^2."""
    efac, t2_us, log10_tn = np.ones(len(tim.toas)), np.zeros(len(tim.toas)), np.full(len(tim.toas), np.nan)
    for line, toas in _in_order(lines, tim):
        if line.key in EFACS:
            efac[toas] *= line.value
            log10_tn[toas] += np.log10(line.value)
        elif line.key in T2EQUADS:
            t2_us[toas] = np.hypot(t2_us[toas], line.value / efac[toas])
        else:
            summed = np.log10(100 ** log10_tn[toas] + 100**line.value) / 2
            log10_tn[toas] = np.where(np.isnan(summed), line.value, summed)
    return {"efac": efac, "log10_t2equad": np.log10(np.where(t2_us > 0, t2_us, np.nan)) - 6, "log10_tnequad": log10_tn}


def _in_order(lines: Sequence[Line], tim: Tim) -> Iterator[tuple[Line, Mask]]:
    for kinds in TEMPO2_PASSES if tim.as_tempo2 else (T2EQUADS, EFACS, TNEQUADS):
        own = [line for key in kinds for line in lines if line.key == key]
        by_flag = [line for line in own if tim.as_tempo2 and line.selector and line.selector[0].startswith("-")]
        yield from ((line, selected(line, tim)) for line in own if line not in by_flag)
        for place in range(max(len(toa.flags) for toa in tim.toas) if by_flag else 0):
            flags = np.array(["-" + " ".join(*toa.flags[place : place + 1] or [()]) for toa in tim.toas])
            yield from ((line, flags == " ".join(line.selector)) for line in by_flag)


def _scaled(errors_s: Vector, terms: dict[str, Vector]) -> Vector:
    t2, tn = (np.nan_to_num(100 ** terms[term]) for term in ("log10_t2equad", "log10_tnequad"))
    return np.sqrt(terms["efac"] ** 2 * (errors_s**2 + t2) + tn)


def _goes_by_backend(values: Vector, backends: Labels) -> bool:
    _, firsts, which = np.unique(backends, return_index=True, return_inverse=True)
    return np.allclose(values, values[firsts[which]], rtol=1e-12, atol=0, equal_nan=True)
