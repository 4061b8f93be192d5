"""Refusals for the lines of a par file that would not be applied as they are written."""

from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.errors import some_of
from hpcpta.findings import Finding, refusal

# PINT's keys that add no delay of their own: the zero of phase, and settings of terms that have other keys.
HARMLESS_PINT_KEYS = ("PHOFF", "K96", "FDJUMPLOG", "SWP", "SWEPOCH", "CMEPOCH")
# Noise that tempo2 uses only to weigh its own fit, and that is not in its residuals or its error bars.
NOISE_OF_TEMPO2S_FIT = "TNDMEVENT|TNSECORR|ESCORR"


def unknown_keys(par: Par, lines: list[Line], package: str) -> list[Finding]:
    """Return the refusal of lines whose keys the timing package does not know, if there are any."""
    if not lines:
        return []
    keys = some_of(dict.fromkeys(line.key for line in lines))
    cause = f"{package} does not know {keys}, and would leave that out of the timing model"
    return [_refusal(par, lines[0], cause, "Correct the spelling, or start the line with # if it is not needed.")]


def unapplied_in_tempo2s_dialect(par: Par) -> list[Finding]:
    """Return a refusal for each kind of line that has no effect, or only part of it, in tempo2's dialect."""
    findings = unknown_keys(par, [line for line in par.lines if not par_keys.is_listed(line.key)], "tempo2 2025.02.1")
    pint_lines = [line for line in par.having(par_keys.PINT_ONLY) if _would_matter(line, par)]
    if pint_lines and par.is_tempo2s:
        keys = some_of(dict.fromkeys(line.key for line in pint_lines))
        cause = f"EPHVER marks the file as tempo2's, but tempo2 passes over PINT's {keys}"
        hint = "If the file is PINT's, remove EPHVER. If not, remove those lines, or spell them as tempo2 does."
        findings.append(_refusal(par, pint_lines[0], cause, hint))
    for line in par.having(r"GLEP_\d+"):
        if line.fitted:
            cause = f"{line.key} is marked as fitted, but tempo2 cannot fit a glitch's epoch, so it would be held fixed"
            hint = f"Set its fit flag to 0, and fit GLPH_{line.key[5:]}, which allows for an error in the epoch."
            findings.append(_refusal(par, line, cause, hint))
    if noise := par.having(NOISE_OF_TEMPO2S_FIT):
        cause = f"the noise that {some_of(dict.fromkeys(line.key for line in noise))} describes would be left out"
        findings.append(_refusal(par, noise[0], cause, "Remove those lines, and model that noise in the run file."))
    return findings


def _would_matter(line: Line, par: Par) -> bool:
    """Return whether PINT would make other residuals or another design matrix with this line than without it."""
    if line.key == "CLOCK":
        return par.text("CLOCK") != par.text("CLK", "TT(TAI)")
    if line.key in HARMLESS_PINT_KEYS:
        return False
    return line.fitted or line.words[:1] not in (("0",), ("0.0",))


def _refusal(par: Par, line: Line, cause: str, hint: str) -> Finding:
    """Return the refusal of a par file's line that would be ignored, with its place, the cause and a hint."""
    return refusal("ignored_lines", f"{par.place(line)}: {cause}. {hint}")
