"""Finds data files, and picks the reader for each."""

import glob
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.partim.options import PartimOptions
from hpcpta.data.size_limits import require_within
from hpcpta.data.sky import in_b1950, separation_deg
from hpcpta.errors import InputError
from hpcpta.quantities import Vector

SAME_PLACE_DEG, SAME_PLACE_IN_A_CLUSTER_DEG = 3 / 60, 0.3 / 3600
_PICKLE = "loading a pickle can run any code, so none is read. Load it in Python, and give hpcpta the objects."
_WORKBOOK = "workbooks are not read. Save the sheet as CSV."
_PACKED = "packed files are not read. Unpack it."
REFUSED = {
    **dict.fromkeys((".pkl", ".pickle"), _PICKLE),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), _WORKBOOK),
    **dict.fromkeys((".gz", ".zip", ".bz2", ".xz", ".tar"), _PACKED),
    ".tim": "a tim file needs its par file. Name the par file in files, and the tim file in tim.",
}


@dataclass(frozen=True)
class ReadOptions:
    """What some formats need beside the file itself."""

    partim: PartimOptions = field(default_factory=PartimOptions)
    positions: Mapping[str, Vector] = field(default_factory=dict)
    columns: Sequence[str] | None = None
    with_details: bool = False  # the flags and the geometry, which take long to read


def find_files(patterns: Iterable[str], folder: Path, origin: str, key: str = "files") -> list[Path]:
    """The files that the globs match below `folder`, each once."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        given = path_in(pattern, folder)
        relative = str(Path(pattern.replace("\\", "/")).expanduser())
        matches = [folder / each for each in glob.glob(relative, root_dir=folder, recursive=True)]  # noqa: PTH207
        files = [given] if given.is_file() else sorted(match for match in matches if match.is_file())
        if not files:
            problem = f"no file matches '{pattern}' (looked for {given})"
            cure = "Correct the path, which is relative to the run file."
            cure = f"It is a folder: name its files, as in '{Path(pattern, '*.par')}'." if given.is_dir() else cure
            raise InputError(f"{origin}: data.{key}: {problem}. {cure}")
        found |= {file.resolve(): file for file in files}
    pars = key == "files" and any(path.suffix.lower() == ".par" for path in found.values())
    return [path for path in found.values() if not (pars and path.suffix.lower() == ".tim")]


def path_in(given: str, folder: Path) -> Path:
    """A run file from Windows has backslashes between its folders."""
    path = folder / Path(given).expanduser()
    return path if "\\" not in given or path.exists() else folder / Path(given.replace("\\", "/")).expanduser()


def read_pulsars(path: Path, with_design: bool = True, options: ReadOptions | None = None) -> list[Pulsar]:
    """The pulsars in a file. Leaving out the design matrices makes a first look quick."""
    if cure := REFUSED.get(path.suffix.lower()):
        raise InputError(f"{path}: {cure}")
    try:
        require_within("bytes in a data file", path.stat().st_size, path, "Check that it is the right file.")
        return _read(path, with_design, options or ReadOptions())
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        cure = "Check that it is whole and of the format that its ending says."
        raise InputError(f"{path}: cannot be read ({error}). {cure}") from None


def _read(path: Path, with_design: bool, options: ReadOptions) -> list[Pulsar]:
    # Each reader's library is imported only by the runs that need it.
    match path.suffix.lower():
        case ".hdf5" | ".h5" | ".hdf":
            from hpcpta.data.readers.hdf5 import read_hdf5

            return read_hdf5(path, with_design, options.with_details)
        case ".feather" | ".arrow":
            from hpcpta.data.readers.feather import read_feather

            return read_feather(path, with_design, options.with_details)
        case ".par":
            from hpcpta.data.readers.partim.reader import read_partim

            return [read_partim(path, options.partim, with_design, options.with_details)]
        case _:
            from hpcpta.data.readers.table import read_table

            return read_table(path, options.positions, options.columns)


def refuse_repeats(pulsars: Sequence[tuple[str, str, Vector]]) -> None:
    """Given the name, source and position of each. A pulsar that came twice would pass for a correlated pair."""
    first: dict[str, str] = {}
    for name, source, _ in pulsars:
        if name in first:
            raise InputError(f"{source}: pulsar {name} is repeated: it is also in {first[name]}. Give it once.")
        first[name] = source
    old, new = ([each for each in pulsars if re.match(rf"{letter}\d{{4}}[+-]", each[0])] for letter in "BJ")
    for (b_name, b_source, b_place), (j_name, j_source, j_place) in product(old, new):
        # The pulsars of a globular cluster lie close together, and differ in their last letters.
        same_letters = re.sub(r".*\d", "", b_name) == re.sub(r".*\d", "", j_name)
        # enterprise has put some B-named pulsars at their places of 1950.
        apart_deg = min(separation_deg(b_place, place) for place in (j_place, in_b1950(j_place)))
        if apart_deg < (SAME_PLACE_DEG if same_letters else SAME_PLACE_IN_A_CLUSTER_DEG):
            problem = f"pulsar {j_name} is repeated: it is {b_name} of {b_source}, under its other name"
            raise InputError(f"{j_source}: {problem}. Give each pulsar once.")
