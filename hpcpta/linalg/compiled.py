"""Decorators that compile numerical kernels with numba."""

import gc
import inspect
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import compiler, event, typed_passes, untyped_passes

from hpcpta.linalg.kernel_cache import KernelCache
from hpcpta.linalg.lanes import intrinsic
from hpcpta.linalg.linking import LinkingLibrary

log = logging.getLogger(__name__)
F = TypeVar("F", bound=Callable[..., Any])


class _Pipeline(compiler.CompilerBase):
    """numba's compiler without two slow passes that plain loops do not need."""

    def define_pipelines(self) -> list[Any]:
        """Return numba's passes but for the one that fuses expressions of arrays, and any needless one for closures."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        needless: list[type] = [typed_passes.NopythonRewrites]
        if not any(map(inspect.iscode, self.state.func_id.code.co_consts)):
            needless.append(untyped_passes.InlineClosureLikes)
        pipeline.passes = [each for each in pipeline.passes if each[0] not in needless]
        pipeline.finalize()
        return [pipeline]


_njit: Any = numba.njit  # what it returns is called as the function is
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Pipeline}


def compiled(function: F) -> F:
    """Make a kernel that Python can call. It is compiled on first use, and its machine code is cached on disk."""
    kernel = _kernel(function, nogil=True)
    kernel._cache = KernelCache(function)
    return kernel


def non_allocating(function: F) -> F:
    """Make a kernel as `compiled` does, from a function that neither makes nor returns an array, nor do its helpers.

    It needs no counts of references, and so compiles and runs faster.
    """
    kernel = _kernel(function, nogil=True, _nrt=False)
    kernel._cache = KernelCache(function)
    return kernel


def helper(function: F) -> F:
    """Make a kernel that only compiled code can call. It gets machine code only as a part of its callers."""
    return _kernel(function, no_cpython_wrapper=True)


def inlined(function: F) -> F:
    """Make a small kernel that only compiled code can call, and that is always inlined into its caller."""
    return _kernel(function, no_cpython_wrapper=True, forceinline=True)


@intrinsic
def borrowed(typer: Any, argument: Any) -> Any:
    """Return a kernel's argument, an array or a tuple with arrays, in a form whose references are not counted.

    The caller keeps it alive, so it must not be returned. Each count is an atomic instruction, and numba makes one for
    every array that it hands to a helper.
    """

    def without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.BaseTuple):
            for place, member_kind in enumerate(cast(Any, kind).types):
                member = without_owners(context, builder, member_kind, builder.extract_value(value, place))
                value = builder.insert_value(value, member, place)
        elif isinstance(kind, numba.types.Array):
            value = builder.insert_value(value, value.type.elements[0](None), 0)
        return value

    return argument(argument), lambda context, builder, _, values: without_owners(context, builder, argument, values[0])


class KernelGenerator(np.random.Generator):
    """A random generator that tells numba its type, which numba takes as long to work out as a small kernel to run."""

    _numba_type_ = numba.typeof(np.random.default_rng(0))


def _kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Return numba's kernel for a function, which is not compiled anew for each constant that a caller gives it."""
    kernel = _njit(function, **OPTIONS, **options)
    template_of = kernel.get_call_template
    kernel.get_call_template = lambda types, named: template_of(tuple(map(numba.types.unliteral, types)), named)
    return kernel


class _Compilation(event.Listener):
    """Sets numba up while it compiles one of hpcpta's kernels, and tells the user once what the wait is for.

    A user's own compiled functions are left as numba makes them.
    """

    def __init__(self) -> None:
        self._was_logged = False
        self._outermost: Any = None  # the details of the compilation within which any others are made

    def on_start(self, compilation: Any) -> None:
        """Put in the quicker linking, and pause Python's collector, which would walk numba's many objects in vain."""
        kernel = compilation.data["dispatcher"]
        if self._outermost is not None or not kernel.py_func.__module__.startswith("hpcpta"):
            return
        if not self._was_logged:
            self._was_logged = True
            log.info("Compiling for this processor, which takes up to a minute. No part is compiled twice.")
        self._outermost = compilation.data
        self._was_collecting = gc.isenabled()
        gc.disable()
        kernel.targetctx.codegen()._library_class = LinkingLibrary

    def on_end(self, compilation: Any) -> None:
        """Leave numba and the collector as they were, once the outermost compilation has ended or failed."""
        if compilation.data is self._outermost:
            self._outermost = None
            del compilation.data["dispatcher"].targetctx.codegen()._library_class
            if self._was_collecting:
                gc.enable()


event.register("numba:compile", _Compilation())
