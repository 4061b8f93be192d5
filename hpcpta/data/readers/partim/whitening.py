"""Par files that subtract a fitted curve from the residuals, and with it the red signal that a run looks for."""

from hpcpta.data.decoding import is_number, to_number
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.errors import some_of
from hpcpta.findings import Finding, refusal, warning

# Lines that give a sine's and a cosine's amplitude.
AMPLITUDE_PAIRS = r"WAVE\d+|WAVDM\d+|WAVE_(SIN|COS)\d*"
# Lines that give a date and then a point of an interpolated curve.
CURVE_POINTS = r"IFUNC\d+|DMOFF|_DM"
# PINT's lines that give one amplitude, with a fit flag of its own.
WAVEX_AMPLITUDES = r"(DM|CM)?WX(SIN|COS)_\d+"


def whitening_findings(par: Par) -> list[Finding]:
    """Refuse the curves that a par file subtracts at fixed values, and warn of fitted sinusoids.

    A fixed curve was fitted to these same TOAs, so the residuals lack part of their red signal, and the likelihood
    does not know that. A fitted one is marginalised, which is right, but leaves the run blind at its frequencies.
    """
    findings = []
    curves = [line for line in par.having(AMPLITUDE_PAIRS) if _any_nonzero(line.words[:2])]
    curves += [line for line in par.having(CURVE_POINTS) if _any_nonzero(line.words[1:2])]
    if curves:
        findings.append(_refusal(par, curves, "Remove those lines, and let the run file model the noise."))
    amplitudes = par.having(WAVEX_AMPLITUDES)
    if fixed := [line for line in amplitudes if not line.fitted and _any_nonzero(line.words[:1])]:
        hint = "Remove those lines and let the run file model the noise, or set their fit flags to 1."
        findings.append(_refusal(par, fixed, hint))
    if any(line.fitted and line.key.startswith("WX") for line in amplitudes):
        note = (
            "the par file fits WaveX sinusoids. They are marginalised, so this pulsar says nothing of a red signal at "
            "their frequencies. To measure it there, remove the WX lines."
        )
        findings.append(warning("wavex", note))
    return findings


def _any_nonzero(words: tuple[str, ...]) -> bool:
    """Return whether any of the words is a number other than zero."""
    return any(is_number(word) and to_number(word) != 0 for word in words)


def _refusal(par: Par, lines: list[Line], hint: str) -> Finding:
    """Return the refusal of a par file whose fixed terms, in these lines, take red noise out of the residuals."""
    keys = some_of(dict.fromkeys(line.key for line in lines), 3)
    cause = f"the fixed terms {keys} take red noise out of the residuals, so its amplitude would come out too low"
    return refusal("whitened", f"{par.place(lines[0])}: {cause}. {hint}")
