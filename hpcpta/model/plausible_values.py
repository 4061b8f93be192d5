"""Refuses the values and priors of a parameter that nobody can mean, such as an amplitude in place of its logarithm."""

import math

from hpcpta.model.priors import BOUNDED, Prior

# The keys that hold the log10 of a number far below 1, each with a usual value to show in messages.
SMALL_QUANTITIES = {
    "log10_A": -14.5,
    "log10_Amp": -6.0,
    "log10_rho": -7.0,
    "log10_rms": -7.0,
    "log10_t2equad": -6.5,
    "log10_tnequad": -6.5,
    "log10_ecorr": -6.5,
    "log10_fb": -8.0,
    "lf0": -8.0,
}
# A positive logarithm below this is the quantity itself: nobody sets a logarithm to 1e-14.
LEAST_LOGARITHM = 1e-3
# With a basis of its own, such as the solar wind's, an amplitude is not in seconds and may be 1 or more.
LARGEST_IN_OTHER_UNITS = 6.0
# The largest logarithm or slope. A variance then still fits in a double.
LARGEST_EXPONENT = 50.0
SLOPES = ("gamma", "gamma_2009", "idx", "delta")
LARGEST_EFAC = 1e6


def require_plausible(key: str, value: Prior | float, name: str | None = None, in_seconds: bool = True) -> None:
    """Raise ValueError, with the cure, if this value or prior cannot be meant for a parameter with this key.

    `name` is what the message calls the parameter, if not by its key.
    """
    low, high = _extent(value)
    stated = f"{name or key} is {value if isinstance(value, Prior) else format(value, 'g')}"
    if key in SMALL_QUANTITIES:
        if low > -LEAST_LOGARITHM and 0 < high < LEAST_LOGARITHM:
            raise ValueError(f"{stated}, but it is a logarithm. {_as_logarithm(name or key, value)}")
        if low >= (0 if in_seconds else LARGEST_IN_OTHER_UNITS):
            usual = f"such as {SMALL_QUANTITIES[key]:g}"
            raise ValueError(f"{stated}, but it is the log10 of a small number, {usual}. Is a minus sign missing?")
    is_exponent = key in SMALL_QUANTITIES or key.startswith("log10_") or key in SLOPES
    if is_exponent and (high > LARGEST_EXPONENT or (low < -LARGEST_EXPONENT and key not in SMALL_QUANTITIES)):
        raise ValueError(f"{stated}, at which its power overflows. Keep it within ±{LARGEST_EXPONENT:g}.")
    if key == "efac" and (high > LARGEST_EFAC or 0 < high < 1 / LARGEST_EFAC):
        raise ValueError(f"{stated}, but it scales the error bars. Give a number near 1, or 0 for no white noise.")


def require_plausible_truth(name: str, value: float) -> None:
    """Raise ValueError if a mock's true value cannot be meant for this parameter, judged by the end of its name."""
    stem = name.rstrip("0123456789").removesuffix("_") if "_rho_" in name else name
    for key in (*SMALL_QUANTITIES, *SLOPES, "efac"):
        if f"_{stem}".endswith(f"_{key}"):
            require_plausible(key, value, name, in_seconds=False)


def _extent(value: Prior | float) -> tuple[float, float]:
    """Return the bounds of a bounded prior. For a peaked prior return its centre twice, and a number twice."""
    if not isinstance(value, Prior):
        return value, value
    return (value.low, value.high) if value.kind in BOUNDED else (value.centre, value.centre)


def _as_logarithm(key: str, value: Prior | float) -> str:
    """Return a hint that shows how to write this value or prior as a logarithm."""
    low, high = _extent(value)
    if not isinstance(value, Prior):
        return f"Write {key} = {math.log10(high):.4g}."
    if value.kind not in BOUNDED:
        return f"Give its centre as {math.log10(high):.4g}, and its width in log10 too."
    bounds = f"[{math.log10(low if low > 0 else high / 1e7):.4g}, {math.log10(high):.4g}]"
    flat = f"{{ linear_exp = {bounds} }} for a prior that is flat in the quantity itself"
    return f"Write {key} = {{ uniform = {bounds} }}, or {flat}."
