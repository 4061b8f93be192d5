"""What MkDocs needs beyond docs: the references, the README as the first page, and the files that pages link to."""

import posixpath
import re
import runpy
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PAGES_AT_ROOT = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    made = runpy.run_path(str(ROOT / "scripts/reference.py"))["pages"]()
    texts = {f"docs/{page.src_uri}": page.content_string for page in files.documentation_pages()}
    texts |= {f"docs/{path}": text for path, text in made.items()}
    texts |= {path: (ROOT / path).read_text(encoding="utf-8") for path in PAGES_AT_ROOT}
    contents = {}
    for path, text in texts.items():
        contents[in_site(path)] = LINK.sub(lambda link, path=path: relinked(link[0], path, contents), text)
    for uri, content in contents.items():
        if earlier := files.get_file_from_path(uri):
            files.remove(earlier)
        files.append(File.generated(config, uri, content=content))
    return files


def in_site(path: str) -> str:
    """Where a file of the project goes. One that is no part of the manual is shown as plain text."""
    return path.removeprefix("docs/") if path.startswith("docs/") else PAGES_AT_ROOT.get(path, f"source/{path}.txt")


def relinked(target: str, page: str, contents: dict[str, str]) -> str:
    """The link as the site needs it. Any file outside the manual that it leads to is added to `contents`."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(page), target))
    if (uri := in_site(path)).startswith("source/") and (ROOT / path).is_file():
        contents[uri] = (ROOT / path).read_text(encoding="utf-8")
    return posixpath.relpath(uri, posixpath.dirname(in_site(page)) or ".")
