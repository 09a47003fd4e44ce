"""Putting the options, as options.py declares them, into docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from rcpca.spec.options import reference

Documented = TypeVar("Documented", bound=Callable[..., Any])


def lists_options(documented: Documented) -> Documented:
    """Add a section with the options that a function or class takes: all, if it has ``**``."""
    parameters = inspect.signature(documented).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    entries = [
        f"{name} : {values}{f'; default {default}' if default else ''}\n"
        + textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")
        for name, default, values, text in reference()
        if takes_all or name in parameters
    ]
    section = "\n".join(["Other Parameters", "----------------", *entries]) + "\n\n"
    text = inspect.cleandoc(documented.__doc__ or "")  # python -OO keeps none
    if following := re.search(r"^(Returns|Attributes)\n-", text, re.MULTILINE):
        documented.__doc__ = text[: following.start()] + section + text[following.start() :]
    return documented
