"""The application, and the arguments that commands share."""

import logging
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hpcpta import __version__

RunFileArgument = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")]
OutOption = Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The output folder.")]


class _WholeSummaries(TyperGroup):
    """The list of commands in the help, with each summary wrapped where Typer would cut it at the end of its line."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Write the help's list of commands, each with its whole summary."""
        rows = [(name, command.get_short_help_str(limit=sys.maxsize)) for name, command in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


app = typer.Typer(
    cls=_WholeSummaries,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class _Lines(logging.Handler):
    """Prints the log: notes to standard output and warnings to standard error, wherever these point at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one log record, as a warning or as a note."""
        with suppress(OSError):  # a log on a full disk must not cost the work
            if record.levelno >= logging.WARNING:
                print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)
            else:
                print(record.getMessage(), flush=True)


def _print_version(asked: bool) -> None:
    """Print hpcpta's version and exit, if --version was given."""
    if asked:
        print(f"hpcpta {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Measure the gravitational-wave background in pulsar timing data.

    Every command works alone, and under mpirun or srun. Exit status: 0 done, 2 bad input, 75 stopped early and
    resumable, 1 anything else.
    """
    log = logging.getLogger("hpcpta")
    log.handlers, log.propagate = [_Lines()], False
    log.setLevel(logging.INFO)
