"""Writing the command's results to standard output, and its notes to standard error."""

import os
import sys
from typing import TextIO

from rcpca._text import escape_controls, escape_for_console
from rcpca._writing import make_write_error


def print_note(message: str) -> None:
    """Print a note, a warning or an error to standard error. A failure to write is ignored."""
    lines = (escape_controls(line) for line in message.split("\n"))
    try:
        print(escape_for_console("\n".join(lines)), file=sys.stderr)
    except OSError:
        _redirect_to_null(sys.stderr)


def write_output(text: str) -> None:
    """Write text to standard output, and flush it."""
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        _redirect_to_null(sys.stdout)
    except OSError as error:
        _redirect_to_null(sys.stdout)
        raise make_write_error("to standard output", error) from None


def _redirect_to_null(stream: TextIO) -> None:
    """Discard what a broken stream has buffered, or Python would try to flush it again at exit."""
    with open(os.devnull, "w") as null_device:
        os.dup2(null_device.fileno(), stream.fileno())
