"""The `jaxdd` command."""

import gc
import os
import re
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxdd import __version__
from jaxdd.cli.calibrate import calibrate
from jaxdd.cli.check import check
from jaxdd.cli.compare import compare
from jaxdd.cli.convert import convert
from jaxdd.cli.dynamics import deform, evolve
from jaxdd.cli.plot import plot
from jaxdd.cli.relax import relax
from jaxdd.cli.terminal import spell_out_missing_signs

_EXIT_ERROR, _EXIT_INTERRUPTED = 2, 130
# How XLA, CUDA and C++ report a lack of memory. The word "memory" alone would also match other
# errors, such as an illegal access.
_OUT_OF_MEMORY = re.compile(r"out.of.memory|failed to allocate|bad_alloc", re.IGNORECASE)
_WITHOUT_GPU = ("plot", "convert")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in relax, evolve, deform, calibrate, check, plot, convert:
    app.command(no_args_is_help=True)(command)
app.command()(compare)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxdd {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Two-dimensional discrete dislocation dynamics."""


def main(arguments: list[str] | None = None) -> None:
    spell_out_missing_signs()
    # The list of commands needs no panels, and loading them would double the wait for it.
    lists_commands = (sys.argv[1:] if arguments is None else arguments) in ([], ["--help"])
    app.rich_markup_mode = None if lists_commands else "rich"
    try:
        app(arguments, prog_name="jaxdd")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError) as error:
        _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        ours = type(error) is MemoryError and str(error)
        _fail(ours or "Out of memory; use fewer dislocations or members.")


def _fail(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(_EXIT_ERROR)


def _warning_line(message: Any, *_: Any, **__: Any) -> str:
    """Format a warning without its file and line, which mean nothing to a command's user."""
    return f"Warning: {message}\n"


def as_process() -> None:
    """Run `main` as the whole process: set up signals and warnings, and exit with its code."""
    for request in signal.SIGINT, signal.SIGTERM:  # batch queues send one before they kill a job
        signal.signal(request, signal.default_int_handler)
    # Importing makes many objects and no garbage; later, memory is held by arrays.
    gc.set_threshold(200_000)
    warnings.formatwarning = _warning_line
    if sys.argv[1:2] and sys.argv[1] in _WITHOUT_GPU:  # a campaign may be using the GPU
        os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        main()
    except KeyboardInterrupt:
        code = _EXIT_INTERRUPTED
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else 1
    if code == _EXIT_INTERRUPTED:
        print(
            "Stopped. A run folder keeps what is done; the same command resumes.", file=sys.stderr
        )
    sys.stdout.flush()
    sys.stderr.flush()
    # Every file is closed. An orderly exit would wait for a thread that is still compiling.
    os._exit(code)
