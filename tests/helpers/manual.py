"""The manual's pages, and the blocks of code in them."""

import re
from textwrap import dedent
from typing import NamedTuple

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


class Block(NamedTuple):
    lead: str  # the text since the block before
    language: str
    code: str


def blocks(page, language=None):
    found = re.findall(r"(.*?)```(\w*)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    return [Block(lead, kind, dedent(code)) for lead, kind, code in found if language in (None, kind)]
