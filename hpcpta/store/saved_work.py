"""Tells whether a job has got anywhere, from its output folder alone."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from hpcpta.errors import InputError
from hpcpta.store.atomic import read_document
from hpcpta.store.run_folder import JobFiles
from hpcpta.store.study_folder import StudyFiles


def saved_work(out: Path) -> set[Hashable]:
    """Return a marker for each checkpoint and each study cell in an output folder.

    Comparing two such sets tells whether a job has advanced, since saving the same work again adds no marker.
    """
    markers: set[Hashable] = set()
    # Bad files are for the job itself to report, and other tasks may remove theirs meanwhile.
    with suppress(InputError):
        markers |= {(key, record.error is None) for key, record in StudyFiles(out).read_records().items()}
    with suppress(OSError):
        for path in out.rglob(JobFiles(out).progress.name):
            with suppress(InputError):
                saved = read_document(path)
                markers.add((path, saved.get("stage"), saved.get("steps")))
    return markers
