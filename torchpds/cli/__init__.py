"""The `torchpds` command."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Annotated

import typer

from .. import __version__
from . import messages
from .denoise import denoise
from .report import report
from .train import train

app = typer.Typer(
    help="Unrolled primal-dual splitting: train denoisers, and apply them to signals and pictures.",
    add_completion=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"torchpds {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


app.command()(train)
app.command()(denoise)
app.command()(report)


@contextlib.contextmanager
def _exiting_on_termination() -> Iterator[None]:
    """So that partial files are removed, as they are after any other exit."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            stack.callback(signal.signal, signal.SIGTERM, usual)
        yield


def main() -> None:
    """Run the command, and turn bad input into one line and a nonzero exit."""
    try:
        with _exiting_on_termination(), messages.held():
            sys.exit(app(sys.argv[1:] or ["--help"], prog_name="torchpds", standalone_mode=False))
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    except Exception as error:
        if not hasattr(error, "format_message"):  # which the parser's errors have
            raise
        message = f"{error.format_message()} See --help."
    print("error:", " ".join(message.split()), file=sys.stderr)
    sys.exit(2)
