"""Finds data files, and picks the reader for each."""

import glob
import json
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

# A pulsar with a B name and one with a J name are the same if they are this close.
SAME_PLACE_DEG = 3 / 60
SAME_PLACE_IN_A_CLUSTER_DEG = 0.3 / 3600
BACKSLASH_HINT = "Write paths with / in place of \\, or between single quotes."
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
    """Return the files that these paths or globs match, relative to `folder`, each once.

    Raises:
        InputError: A pattern matches no file. The message names the run file `origin`, and its key data.<key>.
    """
    by_resolved_path: dict[Path, Path] = {}
    for pattern in patterns:
        literal = path_in(pattern, folder, origin)
        relative = str(Path(pattern.replace("\\", "/")).expanduser())
        matches = [folder / match for match in glob.glob(relative, root_dir=folder, recursive=True)]  # noqa: PTH207
        files = [literal] if literal.is_file() else sorted(match for match in matches if match.is_file())
        if not files:
            problem = f"no file matches '{pattern}' (looked for {literal})"
            if literal.is_dir():
                hint = f"It is a folder: name its files, as in '{Path(pattern, '*.par')}'."
            else:
                hint = "Correct the path, which is relative to the run file."
            raise InputError(f"{origin}: data.{key}: {problem}. {hint}")
        by_resolved_path |= {file.resolve(): file for file in files}
    paths = list(by_resolved_path.values())
    if key == "files" and any(path.suffix.lower() == ".par" for path in paths):
        return [path for path in paths if path.suffix.lower() != ".tim"]  # each is read with its par file
    return paths


def path_in(text: str, folder: Path, origin: str) -> Path:
    """Return a path of the run file `origin` relative to `folder`, with ~ expanded. It may have Windows' backslashes.

    Raises:
        InputError: The path names nothing, and holds a tab or the like, which TOML makes of a backslash and a letter.
    """
    path = folder / Path(text).expanduser()
    if re.search(r"[\b\t\n\f\r]", text) and not (path.exists() or glob.glob(text, root_dir=folder)):  # noqa: PTH207
        problem = f"the path {json.dumps(text)} names no file, since between double quotes a backslash starts an escape"
        raise InputError(f"{origin}: {problem}. {BACKSLASH_HINT}")
    if "\\" not in text or path.exists():
        return path
    return folder / Path(text.replace("\\", "/")).expanduser()


def read_pulsars(path: Path, with_design: bool = True, options: ReadOptions | None = None) -> list[Pulsar]:
    """Return the pulsars in a data file of any format. Leaving out the design matrices makes a first look quick."""
    if hint := REFUSED.get(path.suffix.lower()):
        raise InputError(f"{path}: {hint}")
    try:
        require_within("bytes in a data file", path.stat().st_size, path, "Check that it is the right file.")
        return _read(path, with_design, options or ReadOptions())
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        hint = "Check that it is whole and of the format that its ending says."
        raise InputError(f"{path}: cannot be read ({error}). {hint}") from None


def _read(path: Path, with_design: bool, options: ReadOptions) -> list[Pulsar]:
    """Return the pulsars in a file, from the reader for its ending: HDF5, feather, par, or else a text table."""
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
    """Raise InputError if a pulsar comes twice, under one name or its B and J names, and so as a correlated pair.

    Each entry is a pulsar's name, source and position.
    """
    source_by_name: dict[str, str] = {}
    for name, source, _ in pulsars:
        if name in source_by_name:
            problem = f"pulsar {name} is repeated: it is also in {source_by_name[name]}"
            raise InputError(f"{source}: {problem}. Give it once.")
        source_by_name[name] = source
    b_named = [pulsar for pulsar in pulsars if re.match(r"B\d{4}[+-]", pulsar[0])]
    j_named = [pulsar for pulsar in pulsars if re.match(r"J\d{4}[+-]", pulsar[0])]
    for (b_name, b_source, b_place), (j_name, j_source, j_place) in product(b_named, j_named):
        # The pulsars of a globular cluster lie close together, and differ in their last letters.
        same_letters = re.sub(r".*\d", "", b_name) == re.sub(r".*\d", "", j_name)
        # enterprise has put some B-named pulsars at their places of 1950.
        apart_deg = min(separation_deg(b_place, place) for place in (j_place, in_b1950(j_place)))
        if apart_deg < (SAME_PLACE_DEG if same_letters else SAME_PLACE_IN_A_CLUSTER_DEG):
            problem = f"pulsar {j_name} is repeated: it is {b_name} of {b_source}, under its other name"
            raise InputError(f"{j_source}: {problem}. Give each pulsar once.")
