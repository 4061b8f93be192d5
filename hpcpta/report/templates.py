"""Fills in the templates of the report's pages. All text that goes into one is escaped."""

from pathlib import Path
from typing import Any

import jinja2

from hpcpta import __version__
from hpcpta.report.findings import interval, interval_or_limit


def rendered(template: str, folder: Path, **content: Any) -> bytes:
    """Return the page that a template of this package gives for an output folder, with this content."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"interval": interval, "interval_or_limit": interval_or_limit, "shown": _shown}
    title = folder.resolve().name.encode(errors="replace").decode()
    return environment.get_template(template).render(title=title, version=__version__, **content).encode()


def _shown(value: float | None, form: str) -> str:
    """Format a number for the page, with a true minus sign. A missing one is a dash."""
    return "\N{EN DASH}" if value is None else format(value, form).replace("-", "\N{MINUS SIGN}")
