"""Gives a pulsar the backends, flags and noise keys without which enterprise_extensions and discovery fail."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcpta.data.dictionary import key_of
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.white_keys import Terms, log10_in_quadrature

# Both packages want each term for every backend. An attosecond is lost in the rounding of any real variance.
NO_TERM_LOG10_S = -18.0
UNNAMED_BACKEND = "default"  # discovery gives no white noise at all to TOAs whose backend has an empty name
NANOGRAV_BACKENDS = ("ASP", "GUPPI", "PUPPI", "YUPPI", "CHIME", "VEGAS")  # by which model_2a selects its ECORRs


def for_enterprise(pulsar: Pulsar, white: Mapping[str, Terms], further_keys: Mapping[str, object]) -> Pulsar:
    """Return the pulsar with a name for every backend, a `pta` flag, and a complete noise dictionary.

    Args:
        pulsar: Its own dictionary is replaced.
        white: The terms of each backend, or nothing for a pulsar that has no white noise.
        further_keys: The rest of the new dictionary.
    """
    unnamed = UNNAMED_BACKEND
    while unnamed in pulsar.backends:
        unnamed += "_2"
    with_ecorr = [backend for backend, terms in white.items() if "log10_ecorr" in terms]
    # model_2a applies ECORR only where this flag says NANOGrav, and then wants the keys.
    is_nanograv = any(name in backend for backend in with_ecorr for name in NANOGRAV_BACKENDS)
    flags = {"pta": np.full(len(pulsar.toas_s), "NANOGrav" if is_nanograv else "unknown"), **pulsar.flags}
    complete = _completed(white, needs_ecorr=bool(with_ecorr) or "NANOGrav" in flags["pta"])
    noise: dict[str, object] = {}
    for backend, terms in complete.items():
        # A pulsar with no backends has its keys under both names, for models that select by backend and the others.
        owners = [unnamed, ""] if list(complete) == [""] else [backend or unnamed]
        noise |= {key_of(pulsar.name, owner, term): value for owner in owners for term, value in terms.items()}
    return replace(
        pulsar,
        backends=np.where(pulsar.backends == "", unnamed, pulsar.backends),
        file_backends=(),
        flags=flags,
        noise=noise | dict(further_keys),
    )


def _completed(white: Mapping[str, Terms], needs_ecorr: bool) -> dict[str, Terms]:
    """Return each backend's white noise with one kind of EQUAD, and with a negligible value for each absent term."""
    kinds = {term for terms in white.values() for term in terms if term.endswith("equad")}
    equad = "log10_tnequad" if kinds == {"log10_tnequad"} else "log10_t2equad"
    complete = {backend: dict(terms) for backend, terms in white.items()}
    for terms in complete.values():
        if equad == "log10_t2equad" and "log10_tnequad" in terms and terms["efac"] > 0:
            unscaled = terms.pop("log10_tnequad") - math.log10(terms["efac"])
            terms[equad] = log10_in_quadrature([terms.get(equad, NO_TERM_LOG10_S), unscaled])
        terms.setdefault(equad, NO_TERM_LOG10_S)
        if needs_ecorr:
            terms.setdefault("log10_ecorr", NO_TERM_LOG10_S)
    return complete
