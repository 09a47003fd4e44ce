"""Standard error, where the command says what it decided."""

import sys

from rcpca._text import for_console, printable


def say(message: str) -> None:
    """Tell the user something, apart from the output."""
    lines = (printable(line) for line in message.split("\n"))
    print(for_console("\n".join(lines)), file=sys.stderr)
