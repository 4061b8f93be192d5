"""The TOAs that a line of a par file selects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpcpta.data.decoding import is_number, to_number
from hpcpta.data.pulsar import Labels
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.par import RANGES, Line, Par
from hpcpta.data.readers.partim.tim import TIM_JUMP, Tim, Toa
from hpcpta.findings import refusal
from hpcpta.quantities import Mask


def selected(line: Line, tim: Tim) -> Mask:
    """Return which TOAs a line is for.

    tempo2's ranges leave out their upper end, and its NAME is any part of a name. A site has several names, so the
    line and the TOAs must have been through `with_site_codes`.
    """
    if not line.selector:
        return np.full(len(tim.toas), True)
    kind, *wanted = line.selector
    if kind in RANGES:
        values = np.array([float(toa.shifted_mjd) if kind == "MJD" else toa.mhz for toa in tim.toas])
        low, high = map(to_number, wanted)
        if tim.as_tempo2:
            values[np.isinf(values)] = 0
        return (values >= low) & ((values < high) if tim.as_tempo2 else (values <= high))
    if kind == "NAME" or (kind == "-name" and not tim.as_tempo2):
        return np.array([wanted[0] in toa.name if tim.as_tempo2 else wanted[0] == toa.name for toa in tim.toas])
    if kind == "TEL":
        return np.array([wanted[0].lower() == toa.site.lower() for toa in tim.toas])
    return np.array([(kind[1:], wanted[0]) in toa.flags for toa in tim.toas])


def flag_table(toas: Sequence[Toa]) -> dict[str, Labels]:
    """Return an array of values for each flag and for "name", with an empty string where a TOA lacks the flag.

    Where a TOA has a flag twice, the last value stands, as in enterprise.
    """
    rows = [{"name": toa.name} | dict(toa.flags) for toa in toas]
    return {name: np.array([row.get(name, "") for row in rows]) for name in sorted(set().union(*rows))}


def spelt_as_in(tim: Tim, par: Par) -> Par:
    """Return the par file with the flags that its lines select by in the tim file's letter case.

    Flags are case-sensitive, so a line is respelt only if one of the files is all in one case or, in PINT's dialect, if
    only the flag's name differs. Another line that misses its TOAs by case alone adds a refusal to the notes.
    """
    present = {(f"-{name}", value) for toa in tim.toas for name, value in toa.flags}
    by_lower_case: dict[tuple[str, ...], tuple[str, str]]
    by_lower_case = {(name.lower(), value.lower()): (name, value) for name, value in sorted(present)}
    written = {(line.key, line.selector) for line in par.lines}
    lines = []
    findings = list(par.notes)
    for line in par.lines:
        tim_spelling = (
            None if line.selector in present else by_lower_case.get(tuple(word.lower() for word in line.selector))
        )
        if tim_spelling and (
            not (par.has_case and tim.has_case) or (not tim.as_tempo2 and tim_spelling[1] == line.selector[1])
        ):
            line = replace(line, selector=tim_spelling)
        elif tim_spelling and (line.key, tim_spelling) not in written and not par_keys.INERT.fullmatch(line.key):
            cause = f"flags heed letter case, so no TOA is selected by '{line.key} {' '.join(line.selector)}'"
            hint = f"The TOAs have '{' '.join(tim_spelling)}'. Write it so, or remove the line."
            findings.append(refusal("ignored_lines", f"{par.place(line)}: {cause}. {hint}"))
        lines.append(line)
    return replace(par, lines=tuple(lines), notes=tuple(findings))


def with_tim_jumps(par: Par, tim: Tim) -> Par:
    """Return the par file with a fitted JUMP for each pair of JUMP commands that it has no line for.

    PINT writes such a pair back as a flag on its TOAs, so in its dialect that flag counts as the pair does.
    """
    jumped = (toa for toa in tim.toas if toa.jumps % 2 or not tim.as_tempo2)
    numbers = dict.fromkeys(value for toa in jumped for name, value in toa.flags if name == TIM_JUMP)
    stated = {line.selector for line in par.having("JUMP")}
    added = [
        Line("JUMP", ("0", "1"), (f"-{TIM_JUMP}", number))
        for number in numbers
        if stated.isdisjoint({(f"-{TIM_JUMP}", number), ("-jump", number)})
    ]
    return replace(par, lines=(*par.lines, *added))


def sites_named(par: Par, tim: Tim) -> dict[str, str]:
    """Return the sites that TOAs or selections name, in small letters, each with a file and line that names it."""
    places = {toa.site.lower(): toa.place for toa in reversed(tim.toas)}
    for line in (*par.lines, *tim.white_noise):
        if line.selector[:1] == ("TEL",):
            place = f"{par.source}: line {line.number}" if line.number else str(tim.path)
            places.setdefault(line.selector[1].lower(), place)
    return places


def with_site_codes(par: Par, tim: Tim, codes: Mapping[str, str]) -> tuple[Par, Tim]:
    """Return both files with one name for each site. `codes` gives it for the other names, in small letters."""

    def code_of(site: str) -> str:
        return codes.get(site.lower(), site)

    def renamed(line: Line) -> Line:
        if line.selector[:1] == ("TEL",):
            return replace(line, selector=("TEL", code_of(line.selector[1])))
        if line.key == "TOFFSET":  # Its site follows four numbers, and flags may follow its offset.
            start = (word if is_number(word) else code_of(word) for word in line.words[:6])
            return replace(line, words=(*start, *line.words[6:]))
        return line

    toas = [replace(toa, site=code_of(toa.site)) for toa in tim.toas]
    white_noise = [renamed(line) for line in tim.white_noise]
    return replace(par, lines=tuple(map(renamed, par.lines))), replace(tim, toas=toas, white_noise=white_noise)
