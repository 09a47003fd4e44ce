"""The upgrade of a document from format 2, which release 0.3.0 wrote, to format 3.

A document of format 1 comes here too, after `format_1.py` has converted it. Nothing is validated
here: the result is read and checked like any document of format 3.
"""

from typing import Any, TypeAlias

_Node: TypeAlias = dict[str, Any]


def upgrade_document(old: _Node) -> _Node:
    """Convert a document from format 2 to format 3."""
    return old | {
        "steps": [[name, _upgrade_step(name, fields)] for name, fields in old["steps"]],
        # Its explained variances count the imputed values, and stay as they are.
        "completed_explained": None,
        "measures": _upgrade_measures(old["measures"], old["schema"]),
    }


def _upgrade_step(name: str, old: _Node) -> _Node:
    """Give an imputation no ranges, so that it clips no score and imputes what it always has."""
    return old | {"score_ranges": None} if name in ("imputation", "factor model") else old


def _upgrade_measures(old: _Node, schema: _Node) -> _Node:
    measures = dict(old)
    # A fit that was stored without a calibration stays so, even if the file has its data.
    # Calibrating it on loading would change the probabilities that it predicts.
    temperatures = measures.pop("temperatures", [])
    measures["calibrations"] = [_upgrade_temperature(item, schema) for item in temperatures]
    return measures


def _upgrade_temperature(old: _Node, schema: _Node) -> _Node:
    """Convert each column's temperature to the Platt scaling that gives the same probabilities."""
    _, encoding = schema["encodings"][old["block"]]
    scalings = []
    for temperature, (_, levels) in zip(old["values"], encoding["categories"], strict=True):
        intercepts = [0.0] * len(levels)
        scalings.append({"slope": 1 / temperature, "shrinkage": 1.0, "intercepts": intercepts})
    return {"block": old["block"], "subset": old["given"], "scalings": scalings}
