"""The `torchpds` command."""

import os
import sys

import typer

from .denoise import denoise
from .train import train

app = typer.Typer(
    help="Unrolled primal-dual splitting: train a fused LASSO denoiser, and apply it.",
    add_completion=False,
    rich_markup_mode=None,
)
app.command()(train)
app.command()(denoise)


def main() -> None:
    """Run the command, and turn bad input into one line and a nonzero exit."""
    try:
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
