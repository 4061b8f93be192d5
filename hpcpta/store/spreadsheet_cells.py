"""Keeps a spreadsheet from taking the text in a CSV file for a formula."""

import re

# The apostrophe is a spreadsheet's own mark of text. Text that has one already gets another, to read back whole.
FORMULA = re.compile(r"['\s]*[=+@-]")


def as_cell(value: object) -> object:
    """Return the value to write in a cell. Text that looks like a formula gets an apostrophe, and numbers stay."""
    if isinstance(value, str) and FORMULA.match(value):
        return f"'{value}"
    return value


def from_cell(text: str) -> str:
    """Return a CSV cell's text, without the apostrophe that `as_cell` puts before text that looks like a formula."""
    return text.removeprefix("'") if FORMULA.match(text) else text
