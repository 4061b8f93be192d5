"""Compilation by numba."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

log = logging.getLogger(__name__)
F = TypeVar("F", bound=Callable[..., Any])

_njit: Any = numba.njit  # what it returns is called as the function is
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """Compile on first use, and keep the machine code on disk wherever there is a folder to write to."""
    try:
        kernel = _njit(function, cache=True, nogil=True, **OPTIONS)
    except RuntimeError:
        return _njit(function, nogil=True, **OPTIONS)
    # numba goes by a kernel's own file, and would keep one whose helpers in other files have changed.
    kernel._cache._cache_file._source_stamp = _digest_of_kernels()
    return kernel


@cache
def _digest_of_kernels() -> str:
    package = Path(__file__).parents[1]
    paths = sorted(path for part in ("linalg", "likelihood", "sampling") for path in (package / part).rglob("*.py"))
    sources = [text for path in paths if re.search(rb"(numba|linalg\.compiled) import", text := path.read_bytes())]
    return hashlib.sha256(b"".join(sources)).hexdigest()


def helper(function: F) -> F:
    """For compiled code alone to call. Without a way in from Python it takes half as long to compile."""
    return _njit(function, no_cpython_wrapper=True, **OPTIONS)


def inlined(function: F) -> F:
    return _njit(function, no_cpython_wrapper=True, forceinline=True, **OPTIONS)


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, happened: Any) -> None:
        if not self.has_spoken and happened.data["dispatcher"].py_func.__module__.startswith("hpcpta"):
            self.has_spoken = True
            log.info("Compiling for this processor, which takes up to half a minute. Later runs will not need to.")

    def on_end(self, happened: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
