"""Imports the package's heavy modules, with the libraries that they need, in about three quarters of the usual time."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """Import a module while Python's collector is paused, which would walk the new objects again and again in vain."""
    is_managed = not gc.isenabled() or gc.get_freeze_count()  # by the caller, who has plans for the collector
    if is_managed or name in sys.modules:
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        # This moves all objects to the oldest generation, without a walk through each younger one.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
