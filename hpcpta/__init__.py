"""Bayesian measurement of the gravitational-wave background in pulsar timing arrays.

The names in `__all__` are the public API. All else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcpta.errors import InputError, OutputError

if TYPE_CHECKING:
    from hpcpta.commands.check import check
    from hpcpta.commands.convert import convert
    from hpcpta.commands.detect.command import detect
    from hpcpta.commands.fit import fit
    from hpcpta.commands.loglike import loglike
    from hpcpta.commands.noise import noise
    from hpcpta.commands.run import run
    from hpcpta.commands.simulate import simulate
    from hpcpta.commands.study.command import study
    from hpcpta.store.run_result import Result, load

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
_HOMES = {
    "Result": "store.run_result",
    "load": "store.run_result",
    "detect": "commands.detect.command",
    "study": "commands.study.command",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hpcpta --help` need not wait for numpy."""
    if name not in __all__:
        raise AttributeError(f"module 'hpcpta' has no attribute '{name}'")
    return getattr(import_module(f"hpcpta.{_HOMES.get(name, f'commands.{name}')}"), name)
