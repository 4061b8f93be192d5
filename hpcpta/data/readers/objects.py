"""The pulsars that a Python session already holds: enterprise's, discovery's and PINT's."""

from typing import Any

import numpy as np

from hpcpta.data.pulsar import GEOMETRY, Pulsar, backends_from_flags, geometry_of

_ARRAYS = ("name", "pos", "toas", "residuals", "toaerrs", "Mmat")


def is_pint_pair(given: Any) -> bool:
    """Whether it is a timing model and its TOAs, in either order."""
    return len(given) == 2 and any(hasattr(a, "as_parfile") and hasattr(b, "ntoas") for a, b in (given, given[::-1]))


def pulsar_from(given: Any) -> Pulsar:
    """Objects are known by their attributes, so that none of their packages need be installed."""
    if isinstance(given, Pulsar):
        return given
    if all(hasattr(given, name) for name in _ARRAYS):
        return _from_arrays(given)
    pair = given if isinstance(given, list | tuple) else (getattr(given, "model", None), getattr(given, "toas", None))
    if not is_pint_pair(pair):
        cure = "Give a path in quotes or, from Python, an enterprise Pulsar, or PINT's (model, toas) or fitter."
        raise ValueError(f"{repr(given)[:60]} is neither a path nor a pulsar. {cure}")
    from hpcpta.data.readers.partim.pint_native import pulsar_of

    model, toas = pair if hasattr(pair[0], "as_parfile") else pair[::-1]
    return pulsar_of(model, toas)


def _from_arrays(given: Any) -> Pulsar:
    flags = {name: np.array(values, dtype=str) for name, values in getattr(given, "flags", {}).items()}
    backends = getattr(given, "backend_flags", None)
    site_toas_s = getattr(given, "stoas", None)
    has_site_toas = site_toas_s is not None and np.shape(site_toas_s) == np.shape(given.toas)
    return Pulsar(
        name=str(given.name),
        source=f"<{type(given).__name__} {given.name}>",
        position=np.array(given.pos, dtype=float),
        toas_s=np.array(given.toas, dtype=float),
        residuals_s=np.array(given.residuals, dtype=float),
        errors_s=np.array(given.toaerrs, dtype=float),
        backends=backends_from_flags(flags, len(given.toas)) if backends is None else np.array(backends, dtype=str),
        radio_mhz=np.array(given.freqs, dtype=float) if hasattr(given, "freqs") else None,
        design=np.array(given.Mmat, dtype=float),
        noise=dict(getattr(given, "noisedict", None) or {}),
        extras={"stoas": np.array(site_toas_s, dtype=float)} if has_site_toas else {},
        flags=flags,
        **geometry_of({name: getattr(given, name, ()) for name in GEOMETRY.values()}, len(given.toas)),
    )
