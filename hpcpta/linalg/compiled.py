"""Decorators that compile numerical kernels with numba."""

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
    """Make a kernel that Python can call. It is compiled on first use, and its machine code is cached on disk."""
    kernel = _njit(function, nogil=True, **OPTIONS)
    kernel._cache = KernelCache(function)
    return kernel


def helper(function: F) -> F:
    """Make a kernel that only compiled code can call. With no Python wrapper it compiles in half the time."""
    return _njit(function, no_cpython_wrapper=True, **OPTIONS)


def inlined(function: F) -> F:
    """Make a small kernel that only compiled code can call, and that is always inlined into its caller."""
    return _njit(function, no_cpython_wrapper=True, forceinline=True, **OPTIONS)


class _CompilationNotice(event.Listener):
    """Tells the user, once, that the wait is for the compiler."""

    was_logged = False

    def on_start(self, compilation: Any) -> None:
        """Log a notice if this is the first of hpcpta's kernels that numba compiles in this process."""
        if not self.was_logged and compilation.data["dispatcher"].py_func.__module__.startswith("hpcpta"):
            self.was_logged = True
            log.info("Compiling for this processor, which takes up to a minute. No part is compiled twice.")

    def on_end(self, compilation: Any) -> None:
        """Do nothing when a compilation ends. numba requires a listener to have this method."""


event.register("numba:compile", _CompilationNotice())
