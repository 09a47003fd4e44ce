"""What a fit's resampling takes as its unit: rows, subjects, runs of a series, or blocks."""

import numpy as np
import pandas as pd

from rcpca._linalg import Positions
from rcpca._text import count, show
from rcpca.data.align.outside import along
from rcpca.data.rows import Rows
from rcpca.errors import DataError
from rcpca.inference.resampling.plan import Plan, crossed
from rcpca.inference.resampling.series import Series, run_length
from rcpca.inference.resampling.subjects import Subjects
from rcpca.model.record import FitRecord
from rcpca.spec.model import Model


def plan_of_rows(record: FitRecord, strata: object = None) -> Plan:
    """Return the plan for the argument `strata`. Every draw also stays within the fit's groups."""
    codes = crossed(_codes(strata, record.rows), record.rows.groups)
    _check_members(codes, "rows")
    return plan_within(record, codes)


def plan_within(record: FitRecord, codes: Positions) -> Plan:
    """Return the plan of a fit's rows, given the number of each one's stratum."""
    if (subjects := record.rows.subjects) is not None:
        if not subjects.any():
            raise DataError(
                f"all the rows have the same {show(record.model.options.subject)}, and one subject "
                "cannot be resampled. If its rows are in order of time, use series=true instead."
            )
        return Subjects(codes, subjects)
    if record.model.options.series:
        return Series(codes, run_length(record.scores.consensus))
    return Plan(codes)


def plan_of_blocks(model: Model, strata: object) -> Plan:
    """Return the plan for drawing a model's blocks."""
    codes = _codes(strata, pd.Index(model.blocks))
    _check_members(codes, "blocks")
    return Plan(codes)


def unit_in_words(model: Model, rows: Rows) -> str:
    """Return what a summary says of the unit."""
    if rows.subjects is not None:
        subjects = count(int(rows.subjects.max()) + 1, "whole subject")
        return f"{subjects}, by {show(model.options.subject)}"
    if model.options.series:
        return "stretches of rows, in order of time"
    return "rows, taken as independent; if they are not, see the options subject and series"


def check_groups(record: FitRecord, function: str, least: int) -> None:
    """Refuse a fit with over a quarter of its units in groups of fewer than `least`.

    A draw may take a single one of such a group, and centring leaves nothing of its level.
    """
    if record.rows.groups is None:
        return
    plan, unit = plan_within(record, record.rows.groups), "rows"
    if isinstance(plan, Subjects):
        plan, unit = plan.among, "subjects"
    few = int((plan.counts[plan.codes] < least).sum())
    if 4 * few > len(plan.codes) and (len(plan.counts) > 1 or unit == "rows"):
        raise DataError(
            f"{function} draws within the fit's groups, which takes {least} {unit} in a group, and "
            f"{few:,} of the {len(plan.codes):,} {unit} are in smaller ones. Merge groups; or for "
            "the differences within pairs, name the pairs in both groups= and subject=."
        )


def _codes(strata: object, members: Rows | pd.Index) -> Positions:
    if strata is None:
        return np.zeros(len(members), np.intp)
    return pd.factorize(along(strata, members, "strata", complete=True))[0]


def _check_members(codes: Positions, unit: str) -> None:
    if codes.max() + 1 == len(codes):
        cause = "there is one block" if len(codes) == 1 else "each stratum has one member"
        raise DataError(
            f"{cause}, so every draw would be the same. Resample larger groups of {unit}."
        )
