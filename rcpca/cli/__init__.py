"""The rcpca command: arguments.py has its flags, and files.py reads its files."""

import argparse
import contextlib
import functools
import io
import sys
import warnings
from collections.abc import Sequence

from rcpca.cli.applying import run_apply
from rcpca.cli.arguments import parse_arguments
from rcpca.cli.cataloguing import run_catalog
from rcpca.cli.console import put, say
from rcpca.cli.fitting import run_fit, run_tune, run_validate
from rcpca.cli.inspecting import run_inspect
from rcpca.errors import RcpcaError, RcpcaWarning

__all__ = ["main"]

_USER_MISTAKE = 2
_COMMANDS = {
    "inspect": run_inspect,
    "fit": run_fit,
    "tune": run_tune,
    "validate": run_validate,
    "apply": run_apply,
    "catalog": run_catalog,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 after a user's mistake."""
    try:
        arguments = _parsed(sys.argv[1:] if argv is None else argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", RcpcaWarning)
            say_once = functools.cache(say)  # tune and the fit of its choice screen the same data
            warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
            output = _COMMANDS[arguments.command](arguments)
        if output is not None:
            put(f"{output}\n")
    except RcpcaError as error:
        say(f"{type(error).__name__}: {error}")
        return _USER_MISTAKE
    except MemoryError:
        say("DataError: the memory ran out. Use fewer rows or variables.")
        return _USER_MISTAKE
    except KeyboardInterrupt:
        return 130
    return 0


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    """Return the flags. argparse would not notice a failure to write --help or --version."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            return parse_arguments(argv)
    finally:
        put(printed.getvalue())
