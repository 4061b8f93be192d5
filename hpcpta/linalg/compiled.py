"""Compilation by numba."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from hpcpta.linalg.kernel_cache import KernelCache

log = logging.getLogger(__name__)
F = TypeVar("F", bound=Callable[..., Any])

_njit: Any = numba.njit  # what it returns is called as the function is
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """Compile on first use, and keep the machine code on disk wherever there is a folder to write to."""
    kernel = _njit(function, nogil=True, **OPTIONS)
    kernel._cache = KernelCache(function)
    return kernel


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
            log.info("Compiling for this processor, which takes up to a minute. No part is compiled twice.")

    def on_end(self, happened: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
