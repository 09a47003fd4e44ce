"""TableDict: a dict of DataFrames that prints each table under its key."""

import html
from collections.abc import Hashable
from typing import TypeVar

import pandas as pd

from rcpca._text import escape_controls, escape_for_console, quote_label

Key = TypeVar("Key", bound=Hashable)

_MAX_SHOWN_TABLES = 12


class TableDict(dict[Key, pd.DataFrame]):
    """An ordinary dict but for its display. pandas' display options apply to each table."""

    def __repr__(self) -> str:
        if not self:
            return super().__repr__()
        keys, note = self._select_shown_keys()
        parts = [f"{_format_heading(key)}\n{_render_text(self[key])}" for key in keys]
        return escape_for_console("\n\n".join([*parts, note]).rstrip())

    def _repr_html_(self) -> str:
        keys, note = self._select_shown_keys()
        parts = []
        for key in keys:
            parts.append(f"<p><code>{html.escape(_format_heading(key))}</code></p>")
            parts.append(_render_html(self[key]))
        if note:
            parts.append(f"<p>{note}</p>")
        # The classes keep a notebook from typesetting a label that has dollar signs.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _select_shown_keys(self) -> tuple[list[Key], str]:
        """Return the keys to show, and a note if some are omitted.

        The last key is always shown, since it is usually the consensus.
        """
        keys = list(self)
        if len(keys) <= _MAX_SHOWN_TABLES:
            return keys, ""
        n_first = _MAX_SHOWN_TABLES - 1
        note = f"These are the first {n_first} and the last of {len(keys):,} tables."
        return [*keys[:n_first], keys[-1]], note


def _format_heading(key: object) -> str:
    """Return a key as it is written to select its table: ['super']."""
    return escape_controls(f"[{quote_label(key)}]")


def _render_text(table: object) -> str:
    return "\n".join(map(escape_controls, repr(table).split("\n")))


def _render_html(table: object) -> str:
    """Return pandas' HTML, which escapes the labels; or escaped text if that is turned off."""
    markup = None
    if isinstance(table, pd.DataFrame):
        markup = table._repr_html_()  # type: ignore[operator]
    return markup or f"<pre>{html.escape(_render_text(table))}</pre>"
