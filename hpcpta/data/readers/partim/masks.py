"""The TOAs that a line of a par file selects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcpta.data.decoding import to_number
from hpcpta.data.pulsar import Labels
from hpcpta.data.readers.partim.par import RANGES, Line, Par
from hpcpta.data.readers.partim.tim import Tim, Toa
from hpcpta.errors import some_of
from hpcpta.findings import warning
from hpcpta.quantities import Mask


def selected(line: Line, tim: Tim) -> Mask:
    """tempo2's ranges leave out their upper end, and its NAME is any part of a name."""
    if not line.selector:
        return np.full(len(tim.toas), True)
    kind, *wanted = line.selector
    if kind in RANGES:
        values = np.array([float(toa.shifted_mjd) if kind == "MJD" else toa.mhz for toa in tim.toas])
        low, high = map(to_number, wanted)
        if tim.as_tempo2:
            values[np.isinf(values)] = 0
        return (values >= low) & ((values < high) if tim.as_tempo2 else (values <= high))
    if kind == "NAME":
        return np.array([wanted[0] in toa.name if tim.as_tempo2 else wanted[0] == toa.name for toa in tim.toas])
    if kind == "TEL":
        return np.array([wanted[0].lower() == toa.site.lower() for toa in tim.toas])
    return np.array([(kind[1:], wanted[0]) in toa.flags for toa in tim.toas])


def flag_table(toas: Sequence[Toa]) -> dict[str, Labels]:
    """Where a TOA has a flag twice, the last value stands, as in enterprise."""
    each = [{"name": toa.name} | dict(toa.flags) for toa in toas]
    return {name: np.array([own.get(name, "") for own in each]) for name in sorted(set().union(*each))}


def spelt_as_in(tim: Tim, par: Par) -> Par:
    """Flags heed case. It is ignored only where a file has lost it, and in the names of PINT's flags."""
    present = {(f"-{name}", value) for toa in tim.toas for name, value in toa.flags}
    folded: dict[tuple[str, ...], tuple[str, str]]
    folded = {(name.lower(), value.lower()): (name, value) for name, value in sorted(present)}
    lines, missed = [], []
    for line in par.lines:
        near = None if line.selector in present else folded.get(tuple(word.lower() for word in line.selector))
        if near and (not (par.has_case and tim.has_case) or (not tim.as_tempo2 and near[1] == line.selector[1])):
            line = replace(line, selector=near)
        elif near:
            missed.append(f"'{line.key} {' '.join(line.selector)}' (the TOAs have '{' '.join(near)}')")
        lines.append(line)
    note = f"flags heed letter case, so no TOA is selected by {some_of(missed, 3)}."
    return replace(par, lines=tuple(lines), notes=(*par.notes, warning("reading", note)) if missed else par.notes)
