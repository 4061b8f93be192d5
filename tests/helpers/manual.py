"""The manual's pages, and the blocks of code in them."""

import re
from textwrap import dedent
from typing import NamedTuple

from tests.helpers.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


class Block(NamedTuple):
    """A fenced block of code in a page of the manual."""

    lead: str  # the text since the block before
    language: str
    code: str


def blocks(page, language=None):
    """Return a page's fenced blocks of code, or only those in one language."""
    found = re.findall(r"(.*?)```(\w*)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    return [Block(lead, kind, dedent(code)) for lead, kind, code in found if language in (None, kind)]
