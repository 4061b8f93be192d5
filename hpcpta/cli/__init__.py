"""The command line: arguments in, one call, text out.

Each `*_commands` module adds its commands to `app`, and imports the numerics only when a command is called.
"""

import io
import os
import pkgutil
import sys
from contextlib import nullcontext, suppress
from importlib import import_module
from pathlib import Path

from hpcpta.errors import InputError, OutputError
from hpcpta.parallel.launch import launched_as_root
from hpcpta.parallel.stopping import exiting_soon_after_signal

LONG_COMMANDS = {"run", "fit", "noise", "detect", "study", "sensitivity"}
GIVEN_UP = b"Stopped by a signal, in work that could not be saved. The same command resumes from the last save.\n"
SHOW_CURSOR = b"\x1b[?25h\n"  # which the progress bar hides


def main() -> None:
    """Run the `hpcpta` command. Bad input ends it with a message and status 2, and a failed write with status 1."""
    # Set before numpy loads, or every rank would start a thread for each core of its node.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if launched_as_root():
        exit_message = SHOW_CURSOR + GIVEN_UP if _has_own_terminal() else GIVEN_UP
    else:
        exit_message = b""
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal's encoding lacks must not fail a job.
        sys.stdout.reconfigure(errors="backslashreplace")
    is_long_command = bool(LONG_COMMANDS.intersection(sys.argv[1:2]))
    try:
        with exiting_soon_after_signal(exit_message) if is_long_command else nullcontext():
            for module in pkgutil.iter_modules(__path__):
                if module.name.endswith("_commands"):
                    import_module(f"{__name__}.{module.name}")
            import_module(f"{__name__}.app").app(prog_name="hpcpta")
    except (InputError, OutputError) as error:
        if launched_as_root():
            with suppress(OSError):
                print(f"error: {error}", file=sys.stderr, flush=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        _drop_what_cannot_be_written()


def _has_own_terminal() -> bool:
    """Return whether standard output is a terminal, other than the one that Open MPI gives every rank."""
    return os.isatty(1) and "OMPI_COMM_WORLD_SIZE" not in os.environ


def _drop_what_cannot_be_written() -> None:
    """Flush standard output and error, and discard their text if that fails, as on a full disk.

    Python would otherwise fail at its own last flush, and replace our exit status.
    """
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
