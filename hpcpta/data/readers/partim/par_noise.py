"""The white noise that a par file states.

It becomes the pulsar's own dictionary. EFACs and EQUADs that do not go by backend are put into the error bars, and an
ECORR that does not is named, with marks on its TOAs.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpta.data.dictionary import key_of
from hpcpta.data.pulsar import Labels
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.masks import selected
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.data.white_keys import log10_in_quadrature
from hpcpta.errors import InputError
from hpcpta.quantities import Mask, Vector

EFACS = ("T2EFAC", "EFAC", "GLOBAL_EFAC", "TNGLOBALEF", "TNEF")
T2EQUADS = ("T2EQUAD", "EQUAD")
TNEQUADS = ("TNGLOBALEQ", "TNEQ")
ECORRS = ("ECORR", "TNECORR")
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
    """A par file's white noise, in the form that a Pulsar holds it."""

    errors_s: Vector
    dictionary: dict[str, float]
    ecorr_toas: dict[str, Mask]  # of each ECORR that is not one backend's, by the name that its key has


def white_noise(par: Par, tim: Tim, errors_s: Vector, backends: Labels, is_used: bool) -> WhiteNoise:
    """Return the error bars, noise dictionary and ECORR selections that a par and a tim file state.

    `is_used` is false where the run takes its white noise from elsewhere. The par file's terms are then never put into
    the error bars.

    Raises:
        InputError: An EFAC is not positive, or an ECORR is negative.
    """
    lines = par.having(par_keys.WHITE_NOISE)
    _require_valid_values(par, lines, tim)
    if not tim.as_tempo2:
        lines = _with_tneq_as_equad(lines, tim)
    # A tim file's own terms belong to its error bars, unless the par file's EQUAD must come before them.
    if tim.white_noise and is_used and any(line.key in T2EQUADS for line in lines):
        lines += tim.white_noise
    elif tim.white_noise:
        errors_s = _scaled_errors_s(errors_s, _terms_per_toa(tim.white_noise, tim))
    terms = _terms_per_toa(lines, tim)
    if not all(_goes_by_backend(values, backends) for values in terms.values()):
        if is_used:
            errors_s = _scaled_errors_s(errors_s, terms)
        terms = _terms_per_toa([], tim)
    dictionary = {
        key_of(par.name, backend, term): float(values[first])
        for term, values in terms.items()
        for backend, first in zip(*np.unique(backends, return_index=True), strict=True)
        if not np.isnan(values[first])
    }
    ecorrs, ecorr_toas = _ecorrs(lines, tim, backends)
    dictionary |= {key_of(par.name, owner, "log10_ecorr"): value for owner, value in ecorrs.items()}
    return WhiteNoise(errors_s, dictionary if lines else {}, ecorr_toas)


def _require_valid_values(par: Par, lines: Sequence[Line], tim: Tim) -> None:
    """Raise InputError for an EFAC that is not positive, in these lines or the tim file, or for a negative ECORR."""
    for line in lines:
        if line.key in EFACS and line.value <= 0:
            raise par.error(line, f"an EFAC of {line.value:g} is not above zero. Correct it.")
    for line in lines:
        if line.key in ECORRS and line.value < 0:
            problem = f"an ECORR of {line.value:g} is below zero"
            raise par.error(line, f"{problem}. Give it in microseconds, not as a logarithm.")
    for line in tim.white_noise:
        if line.key in EFACS and line.value <= 0:
            raise InputError(f"{tim.path}: its {line.key} of {line.value:g} is not above zero. Correct it.")


def _with_tneq_as_equad(lines: Sequence[Line], tim: Tim) -> list[Line]:
    """Return the white-noise lines with each TNEQ turned into an EQUAD, as PINT reads them.

    EFAC then scales it. A TNEQ is dropped where an EQUAD has the same selector.
    """

    def selection(line: Line) -> tuple[str, bytes]:
        return "".join(line.selector[:1]).lower(), selected(line, tim).tobytes()

    with_equad = {selection(line) for line in lines if line.key in T2EQUADS}
    tneqs = [line for line in lines if line.key == "TNEQ" and selection(line) not in with_equad]
    equads = [replace(line, key="EQUAD", words=(repr(10 ** (line.value + 6)),)) for line in tneqs]
    return [line for line in lines if line.key != "TNEQ"] + equads


def _ecorrs(lines: Sequence[Line], tim: Tim, backends: Labels) -> tuple[dict[str, float], dict[str, Mask]]:
    """Return the log10 of each ECORR by its backend or else by a new name, and the TOAs of those with a new name.

    Each line is a term of its own. Lines that select the same TOAs therefore add in quadrature.
    """
    values: dict[str, list[float]] = {}
    marks: dict[str, Mask] = {}
    for line in (line for line in lines if line.key in ECORRS and line.value > 0):
        toas = selected(line, tim)
        if not toas.any():
            continue
        owner = str(backends[toas][0])
        if not np.array_equal(toas, backends == owner):
            owner = "_".join(["par", *re.findall(r"[A-Za-z0-9.+]+", " ".join(line.selector))])
            while owner in backends or not np.array_equal(marks.setdefault(owner, toas), toas):
                owner += "_2"
        values.setdefault(owner, []).append(float(np.log10(line.value) - 6))
    return {owner: log10_in_quadrature(listed) for owner, listed in values.items()}, marks


def _terms_per_toa(lines: Sequence[Line], tim: Tim) -> dict[str, Vector]:
    """Combine EFAC and EQUAD lines into arrays of efac, log10_t2equad and log10_tnequad over the TOAs.

    A TOA's variance is efac^2 (error^2 + t2equad^2) + tnequad^2, in seconds squared. NaN stands for no EQUAD.
    """
    efac = np.ones(len(tim.toas))
    t2_us = np.zeros(len(tim.toas))
    log10_tn = np.full(len(tim.toas), np.nan)
    for line, toas in _in_order_of_application(lines, tim):
        if line.key in EFACS:
            efac[toas] *= line.value
            log10_tn[toas] += np.log10(line.value)
        elif line.key in T2EQUADS:
            t2_us[toas] = np.hypot(t2_us[toas], line.value / efac[toas])
        else:
            summed = np.log10(100 ** log10_tn[toas] + 100**line.value) / 2
            log10_tn[toas] = np.where(np.isnan(summed), line.value, summed)
    return {"efac": efac, "log10_t2equad": np.log10(np.where(t2_us > 0, t2_us, np.nan)) - 6, "log10_tnequad": log10_tn}


def _in_order_of_application(lines: Sequence[Line], tim: Tim) -> Iterator[tuple[Line, Mask]]:
    """Yield each EFAC and EQUAD line with the TOAs that it acts on, in the order that the timing package applies them.

    The order matters, since an EFAC scales only the EQUADs that came before it.
    """
    passes = TEMPO2_PASSES if tim.as_tempo2 else (T2EQUADS, EFACS, TNEQUADS)
    for keys in passes:
        in_pass = [line for key in keys for line in lines if line.key == key]
        by_flag = [line for line in in_pass if tim.as_tempo2 and line.selector and line.selector[0].startswith("-")]
        for line in in_pass:
            if line not in by_flag:
                yield line, selected(line, tim)
        if not by_flag:
            continue
        for index in range(max(len(toa.flags) for toa in tim.toas)):
            flags = np.array(["-" + " ".join(toa.flags[index] if index < len(toa.flags) else ()) for toa in tim.toas])
            for line in by_flag:
                yield line, flags == " ".join(line.selector)


def _scaled_errors_s(errors_s: Vector, terms: dict[str, Vector]) -> Vector:
    """Return the error bars with white noise applied: sqrt(efac^2 (error^2 + t2equad^2) + tnequad^2)."""
    t2equad_s2, tnequad_s2 = (np.nan_to_num(100 ** terms[term]) for term in ("log10_t2equad", "log10_tnequad"))
    return np.sqrt(terms["efac"] ** 2 * (errors_s**2 + t2equad_s2) + tnequad_s2)


def _goes_by_backend(values: Vector, backends: Labels) -> bool:
    """Return whether all the TOAs of each backend have the same value, to within rounding."""
    _, first_toas, backend_indices = np.unique(backends, return_index=True, return_inverse=True)
    return np.allclose(values, values[first_toas[backend_indices]], rtol=1e-12, atol=0, equal_nan=True)
