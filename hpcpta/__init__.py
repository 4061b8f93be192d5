"""Bayesian measurement of the gravitational-wave background in pulsar timing arrays.

The names in `__all__` are the public API. All else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcpta.errors import InputError, OutputError

if TYPE_CHECKING:
    from hpcpta.store.result import Result, load
    from hpcpta.workflows.check import check
    from hpcpta.workflows.convert import convert
    from hpcpta.workflows.detect import detect
    from hpcpta.workflows.fit import fit
    from hpcpta.workflows.loglike import loglike
    from hpcpta.workflows.noise import noise
    from hpcpta.workflows.run import run
    from hpcpta.workflows.simulate import simulate
    from hpcpta.workflows.study import study

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "OutputError",
    "Result",
    "check",
    "convert",
    "detect",
    "fit",
    "load",
    "loglike",
    "noise",
    "run",
    "simulate",
    "study",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hpcpta --help` need not wait for numpy."""
    if name not in __all__:
        raise AttributeError(f"module 'hpcpta' has no attribute '{name}'")
    return getattr(
        import_module("hpcpta.store.result" if name in ("Result", "load") else f"hpcpta.workflows.{name}"), name
    )
