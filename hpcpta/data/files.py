"""Finds data files, and picks the reader for each."""

import glob
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcpta.data.pulsar import Outline, Pulsar
from hpcpta.errors import InputError


def find_files(patterns: Iterable[str], folder: Path, origin: str) -> list[Path]:
    """The files that the globs match below `folder`, each once."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        given = Path(pattern).expanduser()
        matches = [given] if (folder / given).exists() else glob.glob(str(given), root_dir=folder, recursive=True)  # noqa: PTH207
        files = sorted(folder / match for match in matches if (folder / match).is_file())
        if not files:
            problem = f"no file matches '{pattern}' (looked for {folder / given})"
            raise InputError(f"{origin}: data.files: {problem}. Correct the path, which is relative to the run file.")
        found |= {file.resolve(): file for file in files}
    return list(found.values())


def read_pulsars(path: Path, with_design: bool = True) -> list[Pulsar]:
    """The pulsars in a file. Leaving out the design matrices makes a first look quick."""
    # Each reader's library is imported only by the runs that need it.
    match path.suffix.lower():
        case ".hdf5" | ".h5" | ".hdf":
            from hpcpta.data.hdf5 import read_hdf5 as reader
        case ".feather" | ".arrow":
            from hpcpta.data.feather import read_feather as reader
        case ".par" | ".tim" | ".pkl" | ".pickle":
            raise InputError(f"{path}: {path.suffix} files are not read. Save the pulsar as a feather file.")
        case _:
            from hpcpta.data.table import read_table as reader
    try:
        return reader(path, with_design)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError, NotImplementedError) as error:
        cure = "Check that it is whole and of the format that its ending says."
        raise InputError(f"{path}: cannot be read ({error}). {cure}") from None


def refuse_repeats(outlines: Sequence[Outline]) -> None:
    first: dict[str, Outline] = {}
    for outline in outlines:
        if (earlier := first.setdefault(outline.name, outline)) is not outline:
            problem = f"pulsar {outline.name} is repeated: it is also in {earlier.source}"
            raise InputError(f"{outline.source}: {problem}. Give each pulsar once.")
