"""The upgrade of a document from format 2, which release 0.3.0 wrote, to format 3.

A document of format 1 comes here too, after `format_1.py` has converted it. Nothing is validated
here: the result is read and checked like any document of format 3.
"""

from typing import Any, TypeAlias

_Node: TypeAlias = dict[str, Any]


def upgrade_document(old: _Node) -> _Node:
    """Convert a document from format 2 to format 3."""
    return old | {"measures": _upgrade_measures(old["measures"])}


def _upgrade_measures(old: _Node) -> _Node:
    # A fit that was stored without a calibration stays so, even if the file has its data.
    # Calibrating it on loading would change the probabilities that it predicts.
    return {"temperatures": []} | old
