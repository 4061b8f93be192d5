"""Bayesian measurement of the gravitational-wave background in pulsar timing arrays.

The names in `__all__` are the public API. All else may change between releases.
"""

from typing import TYPE_CHECKING, Any

from hpcpta.errors import InputError, OutputError
from hpcpta.importing import import_quickly

if TYPE_CHECKING:
    from hpcpta.analysis.posterior import Posterior as Posterior
    from hpcpta.commands.check import check as check
    from hpcpta.commands.compare import compare as compare
    from hpcpta.commands.convert import convert as convert
    from hpcpta.commands.detect.command import detect as detect
    from hpcpta.commands.fit import fit as fit
    from hpcpta.commands.loglike import loglike as loglike
    from hpcpta.commands.merge import merge as merge
    from hpcpta.commands.noise import noise as noise
    from hpcpta.commands.refit import refit as refit
    from hpcpta.commands.run import run as run
    from hpcpta.commands.sensitivity import sensitivity as sensitivity
    from hpcpta.commands.simulate import simulate as simulate
    from hpcpta.commands.study.command import study as study
    from hpcpta.store.run_result import Result as Result
    from hpcpta.store.run_result import load as load

__version__ = "0.3.0"
# The module that defines each public name.
_HOMES = {
    "check": "commands.check",
    "compare": "commands.compare",
    "convert": "commands.convert",
    "fit": "commands.fit",
    "loglike": "commands.loglike",
    "merge": "commands.merge",
    "noise": "commands.noise",
    "run": "commands.run",
    "refit": "commands.refit",
    "sensitivity": "commands.sensitivity",
    "simulate": "commands.simulate",
    "Posterior": "analysis.posterior",
    "detect": "commands.detect.command",
    "study": "commands.study.command",
    "Result": "store.run_result",
    "load": "store.run_result",
}
__all__ = ["InputError", "OutputError", *_HOMES]


def __getattr__(name: str) -> Any:
    """Import a public name of the package on first use, so that `hpcpta --help` need not wait for numpy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcpta' has no attribute '{name}'")
    return getattr(import_quickly(f"hpcpta.{_HOMES[name]}"), name)
