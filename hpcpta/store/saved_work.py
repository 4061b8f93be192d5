"""Tells whether a job has got anywhere, from its output folder alone."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from hpcpta.errors import InputError
from hpcpta.store.atomic import read_document
from hpcpta.store.run_folder import JobFiles
from hpcpta.store.study_folder import StudyFiles


def saved_work(out: Path) -> set[Hashable]:
    """A mark for each checkpoint and each cell of a study. Saving the same work again makes no new mark."""
    marks: set[Hashable] = set()
    # Bad files are for the job itself to report, and other tasks may remove theirs meanwhile.
    with suppress(InputError):
        marks |= {(key, record.error is None) for key, record in StudyFiles(out).read_records().items()}
    with suppress(OSError):
        for path in out.rglob(JobFiles(out).progress.name):
            with suppress(InputError):
                saved = read_document(path)
                marks.add((path, saved.get("stage"), saved.get("steps")))
    return marks
