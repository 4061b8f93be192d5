"""The output folder of a study: what it is to hold, and a log of cells for each shard."""

import json
import logging
import os
import time
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.store import migrate
from hpcpta.store.atomic import check_version, read_document, strict_json, write_document, writing
from hpcpta.store.fingerprint import MODEL_OF, refuse_changes
from hpcpta.store.lock import Lock, is_held
from hpcpta.store.run_folder import RunFiles

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
SYNC_S = 1.0  # the least time between two flushes of a cell log to disk
PATIENCE_S = 600.0  # with another shard that is writing the files which all share
VARIANTS = "variants"  # the measure of a study whose points are named variants, each with a folder of its own

Key = tuple[str, int]  # a grid point's name, and a realisation
Values = dict[str, float | None]


@dataclass(frozen=True)
class Record:
    """The outcome of one attempt at a study's cell: its measured values, or its error."""

    point: str
    realisation: int
    seconds: float
    values: Values = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class StudyGrid:
    """The content of study.json: a study's grid of settings, and how many realisations each point gets."""

    measure: str
    realisations: int
    axes: list[str]
    points: dict[str, list[Any]]  # each point's coordinates by its name, in the order of results.csv
    fingerprint: dict[str, Any]  # the settings that all cells share

    def cells(self) -> Iterator[Key]:
        """Yield the grid point's name and the realisation's number for every cell of the study."""
        return ((point, realisation) for point in self.points for realisation in range(self.realisations))

    def label(self, key: Key) -> str:
        """Return a study cell's name for messages, such as "pulsars = 20, realisation 3"."""
        return ", ".join(filter(None, [label(self.axes, self.points[key[0]]), f"realisation {key[1]}"]))


def label(axes: list[str], coordinates: list[Any]) -> str:
    """Return a grid point's name for messages, such as "pulsars = 20, years = 10"."""
    return ", ".join(f"{axis} = {value}" for axis, value in zip(axes, coordinates, strict=True))


class StudyFiles:
    """A study's output folder: its paths, its grid, and the records of its cells."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.grid = folder / "study.json"
        self.results = folder / "results.csv"
        self.partial = folder / "results.partial.csv"
        self.findings = folder / "findings.json"  # only where there are some
        self.figure = folder / "results.png"
        self.forecast = folder / "forecast.csv"  # when each scenario reaches each S/N
        self.assumed = folder / "forecast.json"  # each scenario's true background, and the date of 0 yr
        self.hours = folder / "hours.csv"  # each pulsar's best hours
        self.logs = folder / "cells"
        self.unfinished = self.logs / "unfinished"  # a folder of checkpoints for each cell that is under way

    def read_grid(self) -> StudyGrid:
        """Read the study's grid from study.json."""
        content = read_document(self.grid)
        try:
            return StudyGrid(**{name: content[name] for name in StudyGrid.__dataclass_fields__})
        except KeyError as missing:
            raise InputError(f"{self.grid}: it lacks {missing}. Restore it, or choose another folder.") from None

    def adopt(self, grid: StudyGrid, par_tim_keys: Collection[str] = ()) -> None:
        """Write this study's grid to study.json, so that the folder is its own.

        Raises:
            InputError: The folder holds other results, or cells of a study that differs in more than its grid.
        """
        if self.grid.exists() and self.read_grid() == grid:
            return
        outputs = (self.results, self.partial, self.figure, RunFiles(self.folder).checkpoint)
        existing = [path for path in outputs if path.exists()]
        if existing and not self.grid.exists():
            problem = "this output exists, and is no part of a study here"
            raise InputError(f"{existing[0]}: {problem}. Choose another folder.")
        with self.alone():
            if self.grid.exists():
                old = self.read_grid()
                self._refuse_changes(old, grid, par_tim_keys)
                # A point that leaves the grid keeps its cells, and may come back.
                model_digests = {key: value for key, value in old.fingerprint.items() if key.startswith(MODEL_OF)}
                grid = replace(grid, fingerprint=model_digests | grid.fingerprint)
            write_document(self.grid, asdict(grid))

    def read_records(self) -> dict[Key, Record]:
        """Return each cell's result, or else its last failure, from all shards' logs. Skip lines that a kill cut."""
        records: dict[Key, Record] = {}
        for path in sorted(self.logs.glob("*.log")):
            for line in _lines(path):
                checksum, _, text = line.partition(b" ")
                if not text or checksum != _checksum(text):
                    continue
                content = json.loads(text)
                check_version(path, content.pop("format_version", None), FORMAT_VERSION)
                record = Record(**content)
                key = (record.point, record.realisation)
                if key not in records or records[key].error:
                    records[key] = record
        return records

    def writers(self) -> int:
        """Return how many jobs are working on the study now, by the shards' locks that are held."""
        return sum(is_held(path) for path in self.logs.glob("*.lock"))

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Hold the study's lock within the block, waiting for it, so that shards take turns at the shared files."""
        deadline = time.monotonic() + PATIENCE_S
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(Lock(self.folder / "study.lock"))
                    break
                except InputError:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.1)
            yield

    def _refuse_changes(self, old: StudyGrid, new: StudyGrid, par_tim_keys: Collection[str]) -> None:
        """Raise InputError if a study has finished cells, and a setting that its grid does not vary has changed."""
        varied = tuple(f"{prefix}{axis}." for axis in (*old.axes, *new.axes) for prefix in ("", "mock."))
        before, after = (
            {key: value for key, value in grid.fingerprint.items() if not f"{key}.".startswith(varied)}
            for grid in (old, new)
        )
        if all(record.error for record in self.read_records().values()):
            return
        upgraded = migrate.upgraded_fingerprint(before, after, par_tim_keys)
        refuse_changes(self.folder, "study", upgraded, after)
        if upgraded != before:
            log.warning(f"{self.folder}: {migrate.UNCHECKED_PAR_TIM}")


class CellLog:
    """One shard's file, which only grows. A line holds a CRC-32, a space, and a record as JSON."""

    def __init__(self, files: StudyFiles, number: int, shards: int) -> None:
        self._path = files.logs / f"{number}-of-{shards}.log"
        self.lock = Lock(self._path.with_suffix(".lock"))
        self._synced = 0.0

    def append(self, record: Record) -> None:
        """Append a cell's record to the shard's log.

        It survives a kill of this process at once. The flush that lets it survive a crash of the node is made at most
        once in SYNC_S.
        """
        text = json.dumps(strict_json({"format_version": FORMAT_VERSION} | asdict(record))).encode()
        self.lock.confirm()
        with writing(self._path), self._path.open("ab") as file:
            file.write(b"\n" + _checksum(text) + b" " + text)  # the newline goes first, to end a line that was cut
            if time.monotonic() - self._synced > SYNC_S:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()


def _lines(path: Path) -> list[bytes]:
    """Return the lines of a study's cell log. Raise InputError if it cannot be read."""
    try:
        return path.read_bytes().split(b"\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Mend that, or its cells would be lost.") from None


def _checksum(text: bytes) -> bytes:
    """Return the CRC-32 of `text` as eight hexadecimal digits."""
    return b"%08x" % zlib.crc32(text)
