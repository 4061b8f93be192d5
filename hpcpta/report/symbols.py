"""The symbols of parameters, as plain text, and the formulae that stand for them in print.

The page has plain text, since matplotlib takes a third of a second to set its first formula.
"""

import math
import re
from collections.abc import Callable

GAMMA = "\N{GREEK SMALL LETTER GAMMA}"
RHO = "\N{GREEK SMALL LETTER RHO}"
LABELS = {"gw_log10_A": "log₁₀ A", "gw_gamma": GAMMA, "gw_A_2009": "A₂₀₀₉", "gw_gamma_2009": f"{GAMMA}₂₀₀₉"}
LABELS |= {"cw_log10_h": "log₁₀ h", "cw_log10_fgw": "log₁₀ (frequency / Hz)"}
LABELS |= {"cw_log10_Mc": "log₁₀ (chirp mass / solar mass)", "cw_costheta": "sin (declination)"}
LABELS |= {"cw_phi": "right ascension (rad)", "cw_cosinc": "cos (inclination)", "cw_phase0": "phase (rad)"}
LABELS |= {"cw_psi": "polarisation (rad)"}
POWER_LAW = f"S(f) = A² / (12π²) (f · 1 yr)^(\N{MINUS SIGN}{GAMMA}) yr³"
CHROMATIC = "(1400 MHz / \N{GREEK SMALL LETTER NU})"
T2EQUAD = "EFAC² (\N{GREEK SMALL LETTER SIGMA}² + EQUAD²)"
TNEQUAD = "EFAC² \N{GREEK SMALL LETTER SIGMA}² + EQUAD²"
# The symbols of the keys of a signal's table, where the key itself does not read well.
KEYS = {
    "log10_A": "log₁₀ A",
    "gamma": GAMMA,
    "A_2009": "A₂₀₀₉",
    "gamma_2009": f"{GAMMA}₂₀₀₉",
    "log10_rho": f"each log₁₀ ({RHO} / s)",
    "log10_rms": "log₁₀ (rms / s)",
    "log10_f0": "log₁₀ (f0 · 1 yr)",
    "log10_fb": "log₁₀ (break frequency / Hz)",
    "lf0": "log₁₀ (turnover frequency / Hz)",
    "frequencies": "the count of harmonics",
    "log10_ecorr": "log₁₀ (ECORR / s)",
    "n_earth": "the electron density at 1 au, per cubic centimetre,",
    "log10_Amp": "log₁₀ (amplitude / s)",
    "log10_tau": "log₁₀ (tau / day)",
    "log10_sigma": "log₁₀ (sigma / day)",
    "t0": "t0 (MJD)",
    "epoch": "the centre (MJD)",
    "sign": "the sign",
    "log10_h": "log₁₀ h",
    "log10_fgw": "log₁₀ (frequency / Hz)",
    "log10_Mc": "log₁₀ (chirp mass / solar mass)",
    "costheta": "the sine of the declination",
    "phi": "the right ascension",
    "cosinc": "the cosine of the inclination",
    "phase0": "the phase",
    "psi": "the angle of polarisation",
    "p_phase": "each pulsar's phase",
    "orf_spline": "each value of the spline",
    "orf_bin": "each bin's correlation",
    "orf_legendre": "each Legendre coefficient",
    "clm": "each coefficient of the sky",
}
# Each is written so that both matplotlib and LaTeX set it.
FORMULAE = {
    POWER_LAW: r"S(f) = \frac{A^2}{12\pi^2} (f \cdot 1\,\mathrm{yr})^{-\gamma}\,\mathrm{yr}^3",
    T2EQUAD: r"\mathrm{EFAC}^2 (\sigma^2 + \mathrm{EQUAD}^2)",
    TNEQUAD: r"\mathrm{EFAC}^2 \sigma^2 + \mathrm{EQUAD}^2",
    "log₁₀ A": r"\log_{10} A",
    "log₁₀ h": r"\log_{10} h",
    "log₁₀": r"\log_{10}",
    "A₂₀₀₉": "A_{2009}",
    f"{GAMMA}₂₀₀₉": r"\gamma_{2009}",
    f"{GAMMA} = 13/3": r"\gamma = 13/3",
    GAMMA: r"\gamma",
    RHO: r"\rho",
    "A²": "A^2",
    "2Fp": r"2\mathcal{F}_p",
    "2Fe": r"2\mathcal{F}_e",
}
RAISED = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
HARMONIC = r"\b\d+/T\b"
PLAIN_FORMULA = re.compile(
    f"({'|'.join(map(re.escape, FORMULAE))}|{HARMONIC}|[{RAISED}]+|"
    f"{re.escape(CHROMATIC)}\\^(?:idx|[\N{MINUS SIGN}\\d.]*\\d))"
)


def symbol(key: str) -> str:
    """Return what stands in a sentence for a key of a signal's table."""
    return KEYS.get(key, key)


def parameter_symbol(name: str) -> str | None:
    """Return what stands for a common parameter on an axis or in a table, or None if it has only its name."""
    if of_bin := re.fullmatch(r"gw_log10_rho_(\d+)", name):
        return f"log₁₀ ({RHO} / s) at {int(of_bin[1]) + 1}/T"
    if of_sky := re.fullmatch(r"gw_clm_(\d+)", name):
        degree = math.isqrt(int(of_sky[1]) + 1)
        return f"c(l = {degree}, m = {int(of_sky[1]) + 1 - degree * (degree + 1)})".replace("-", "\N{MINUS SIGN}")
    return LABELS.get(name)


def with_formulae(text: str, of_words: Callable[[str], str] = str) -> str:
    """Return the text with each symbol as a formula between dollar signs. All else goes through `of_words`."""
    pieces = PLAIN_FORMULA.split(text)
    pieces[::2] = map(of_words, pieces[::2])
    pieces[1::2] = (f"${FORMULAE.get(plain) or _with_number(plain)}$" for plain in pieces[1::2])
    return "".join(pieces)


def _with_number(plain: str) -> str:
    """Return the formula of a HARMONIC, of a power of CHROMATIC, or of an exponent that is written in raised digits."""
    if re.fullmatch(HARMONIC, plain):
        return plain
    if plain.startswith(CHROMATIC):
        exponent = plain.partition("^")[2].replace("\N{MINUS SIGN}", "-")
        return rf"(1400\,\mathrm{{MHz}}/\nu)^{{\mathrm{{{exponent}}}}}"
    return f"^{{{plain.translate(str.maketrans(RAISED, '-0123456789'))}}}"
