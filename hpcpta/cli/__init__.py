"""The command line: arguments in, one call, text out.

Each module here adds its commands to `app`, and imports the numerics only when a command is called.
"""

import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

from hpcpta.cli.app import app
from hpcpta.errors import InputError, OutputError
from hpcpta.parallel.launch import launched_as_root


def main() -> None:
    # Set before numpy loads, or every rank would start a thread for each core of its node.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if not launched_as_root():
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    try:
        app(prog_name="hpcpta")
    except (InputError, OutputError) as error:
        if launched_as_root():
            print(f"error: {error}", file=sys.stderr, flush=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
