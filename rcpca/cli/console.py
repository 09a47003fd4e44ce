"""Writing the command's results to standard output, and its notes to standard error."""

import os
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from rcpca._text import escape_controls, escape_for_console
from rcpca._writing import make_write_error


def escape_lines(text: str) -> str:
    """Write as escapes the control characters within lines, and what the console cannot encode."""
    return escape_for_console("\n".join(map(escape_controls, text.split("\n"))))


def format_command(words: Iterable[str]) -> str:
    """Join words into a command line that is safe to print, and that a shell reads back as them."""
    return " ".join(map(_quote_word, words))


def _quote_word(word: str) -> str:
    """Quote a word for the shell. One that cannot be printed gets the $'...' of bash and zsh."""
    if escape_for_console(escape_controls(word)) == word:
        return shlex.quote(word)
    escaped = os.fsencode(word).decode("latin-1").encode("unicode_escape").decode()
    return "$'" + escaped.replace("'", r"\'") + "'"


def print_note(message: str) -> None:
    """Print a note, a warning or an error to standard error. A failure to write is ignored."""
    try:
        print(escape_lines(message), file=sys.stderr)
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


def format_reading_flags(flags: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return the words of the reading flags, which are given by scope and then by keyword."""
    words = []
    for scope, values in flags.items():
        if scope:
            words += format_flag("for", scope)
        for keyword, value in values.items():
            words += format_flag(keyword, value)
    return words


def format_flag(keyword: str, value: Any) -> list[str]:
    """Return the words of one flag. The flag is repeated for each item of a list."""
    name = keyword.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{name}" if value else f"--no-{name}"]
    items = value if isinstance(value, list) else [value]
    words = []
    for item in map(str, items):
        # argparse would take a separate word that starts with "-" for a flag.
        words += [f"--{name}={item}"] if item.startswith("-") else [f"--{name}", item]
    return words
