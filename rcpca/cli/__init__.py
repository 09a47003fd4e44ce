"""The rcpca command.

`arguments.py` parses the flags. `files.py` parses the files, `inputs.py` combines their tables into
blocks and metadata, and `data.py` runs both for a subcommand. The subcommands are in `inspect.py`,
`fit.py` (with tune and validate), `apply.py` and `catalog.py`. `layouts.py` has the advice of
`inspect`, and `remedies.py` is imported only after an error.
"""

import argparse
import contextlib
import functools
import io
import sys
import warnings
from collections.abc import Sequence

from rcpca.cli.apply import run_apply
from rcpca.cli.arguments import parse_arguments
from rcpca.cli.catalog import run_catalog
from rcpca.cli.console import escape_lines, print_note, write_output
from rcpca.cli.fit import run_fit, run_tune, run_validate
from rcpca.cli.inspect import run_inspect
from rcpca.errors import DataError, RcpcaError, RcpcaWarning

__all__ = ["main"]

_EXIT_SUCCESS = 0
_EXIT_USER_ERROR = 2
_EXIT_INTERRUPTED = 130

_SUBCOMMANDS = {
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
        arguments = _parse_and_print_help(sys.argv[1:] if argv is None else argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", RcpcaWarning)
            # Tuning and the final fit screen the same data, and would give each warning twice.
            print_once = functools.cache(print_note)
            warnings.showwarning = lambda message, *_, **__: print_once(f"warning: {message}")
            output = _SUBCOMMANDS[arguments.command](arguments)
        if output is not None:
            if arguments.command != "apply":  # its table is data, which it escapes for a terminal
                output = escape_lines(str(output))
            write_output(f"{output}\n")
    except DataError as error:  # its subclasses are private
        print_note(f"DataError: {error}")
        return _EXIT_USER_ERROR
    except RcpcaError as error:
        print_note(f"{type(error).__name__}: {error}")
        return _EXIT_USER_ERROR
    except MemoryError:
        print_note("DataError: the memory ran out. Use fewer rows or variables.")
        return _EXIT_USER_ERROR
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    return _EXIT_SUCCESS


def _parse_and_print_help(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments, and print any help, version or error of argparse.

    argparse itself would ignore a failed write, and would echo an argument without escaping it.
    """
    output = io.StringIO()
    errors = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            return parse_arguments(argv)
    finally:
        if errors.getvalue():
            print_note(errors.getvalue().removesuffix("\n"))
        write_output(output.getvalue())
