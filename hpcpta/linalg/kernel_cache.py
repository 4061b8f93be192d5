"""Keeps compiled kernels on disk, for any number of processes, processors and versions at once.

numba's own cache numbers its files from an index that writers overwrite, so one can get another's machine code. Here
there is no index: a file's name follows from all that its code depends on.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

from hpcpta import __version__
from hpcpta.atomic_write import atomic_write
from hpcpta.linalg.lanes import LANES, REGISTERS

PACKAGE = Path(__file__).parents[1]
SEAL_BYTES = hashlib.sha256().digest_size
HAS_COMPILED_CODE = re.compile(r"(numba[\w.]*|linalg\.compiled) import|# Kernels compile this")
IMPORT = re.compile(r"(?m)^from ((?:hpcpta)?\.[\w.]*) import (\([^)]*|.*)")


class KernelCache(caching.NullCache):
    """A file that is damaged, or cannot be written, costs only the time to compile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        self._module = function.__module__
        self._place = function.__module__, function.__qualname__, function.__code__.co_firstlineno

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the kernel's compiled code for this signature from the first intact file, or None if there is none."""
        rtsys.initialize(target_context)  # All else that numba would load is for compiling, and takes far longer.
        for path in self._paths(sig, target_context):
            with suppress(OSError):
                content = path.read_bytes()
                if content[:SEAL_BYTES] == hashlib.sha256(body := content[SEAL_BYTES:]).digest():
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(body))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write the kernel's compiled code for this signature, with its checksum, to the first folder that takes it."""
        if cres.library.has_dynamic_globals:  # addresses, which mean nothing to another process
            return
        body = serialize.dumps(cres._reduce())
        for path in self._paths(sig, cres.target_context):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    file.write(hashlib.sha256(body).digest() + body)
                return

    def _paths(self, signature: Any, context: Any) -> list[Path]:
        name = f"{self._name}-{_digest(self._place, signature)}.nbc"
        return [folder / name for folder in _folders(self._module, context)]


def compile_once(work: Callable[[], object], module: str, kind: object) -> None:
    """Call `work`, which serves only to compile kernels, unless the cache has a mark from an earlier call of its kind.

    The mark lasts as long as the kernels that `module` imports stay the same.
    """
    marks = [folder / f"done-{_digest(kind)}" for folder in _folders(module, cpu_target.target_context)]
    if any(map(os.path.exists, marks)):
        return
    work()
    for mark in marks:
        with suppress(OSError):
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()
            return


def _folders(module: str, context: Any) -> list[Path]:
    """Return the folders for this version of a module's kernels on this processor, in the order of choice."""
    processor = _digest(context.codegen().magic_tuple(), LANES, REGISTERS)
    return [home / f"kernels-{_version(module)}" / processor for home in _homes()]


def _homes() -> list[Path]:
    """In the order of choice. An installation that cannot be written may still hold its owner's kernels."""
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(given)]
    return [PACKAGE / "__pycache__", user_cache_path("hpcpta")]


@cache
def _version(module: str) -> str:
    """Return a digest of the compiled code in a module and in all that it imports, which its kernels may hold."""
    reached = {module}
    pending = [module]
    while pending:
        imported = _imports_of(pending.pop()) - reached
        reached |= imported
        pending += imported
    sources = [source for source in map(_source_of, sorted(reached)) if HAS_COMPILED_CODE.search(source)]
    return _digest(sources, __version__, numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)


@cache
def _imports_of(module: str) -> frozenset[str]:
    """Return the dotted names that a module takes from the package, some of which are modules themselves."""
    imported = set()
    for origin, names in IMPORT.findall(_source_of(module)):
        parent = resolve_name(origin, module.rpartition(".")[0])
        imported |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset(imported)


@cache
def _source_of(module: str) -> str:
    """Return the text of a module of the package, or nothing if the name is not that of a file."""
    path = PACKAGE.parent / f"{module.replace('.', '/')}.py"
    return path.read_text(encoding="utf-8") if path.is_file() else ""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
