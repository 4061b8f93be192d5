"""Writes a folder's report anew."""

from pathlib import Path

from hpcpta.report.page import write_report
from hpcpta.runner.job import working


def report(folder: Path) -> Path:
    """Write the HTML report of an output folder from its stored results, and return the page's path."""
    with working(None) as ranks:
        return ranks.on_root(lambda: write_report(folder, {}))
