"""Standard output, and standard error, where the command says what it decided."""

import os
import sys
from typing import TextIO

from rcpca._text import for_console, printable
from rcpca._writing import cannot_write


def say(message: str) -> None:
    """Tell the user something, apart from the output. If that fails, the work goes on."""
    lines = (printable(line) for line in message.split("\n"))
    try:
        print(for_console("\n".join(lines)), file=sys.stderr)
    except OSError:
        _give_up(sys.stderr)


def put(text: str) -> None:
    """Write to standard output, now."""
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        _give_up(sys.stdout)
    except OSError as error:
        _give_up(sys.stdout)
        raise cannot_write("to standard output", error) from None


def _give_up(stream: TextIO) -> None:
    """Discard what a stream still holds, or Python would try it again on its way out."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
