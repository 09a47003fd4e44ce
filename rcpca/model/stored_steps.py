"""Kernels and adjustments in the document of format 1, each way."""

from typing import Any

import numpy as np

from rcpca._linalg import Mask
from rcpca.model.checks import array, below, scalar
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.kernels import Kernel, KernelKind


def adjustment_entry(adjustment: Adjustment | None) -> dict[str, Any] | None:
    if adjustment is None:
        return None
    return {
        "means": adjustment.means,
        "spreads": adjustment.spreads,
        "covariate_means": adjustment.covariate_means,
        "slopes": adjustment.slopes,
        "effects": adjustment.effects,
        "stretches": adjustment.stretches,
        "pooled": adjustment.pooled,
        "used": adjustment.used,
    }


def adjustment_in(
    entry: Any, groups: int, covariates: int, scaled: Mask, indicators: Mask
) -> Adjustment:
    """Read the adjustment of variables that are, or are not, `scaled` within groups."""
    width = len(scaled)
    return Adjustment(
        means=array(entry["means"], width),
        spreads=array(entry["spreads"], width),
        covariate_means=array(entry["covariate_means"], covariates),
        slopes=array(entry["slopes"], covariates, width),
        seen=np.ones(groups, dtype=bool),
        effects=array(entry["effects"], groups, width),
        stretches=array(entry["stretches"], groups, width),
        pooled=array(entry["pooled"], width),
        scaled=scaled,
        indicators=indicators,
        used=scalar(entry["used"], int),
    )


def kernel_entry(kernel: Kernel) -> dict[str, Any]:
    return {
        "gamma": float(kernel.gamma),
        "units": kernel.units,
        "positions": kernel.positions,
        "landmarks": kernel.landmarks,
        "shares": kernel.shares,
        "column_means": kernel.column_means,
        "axes": kernel.axes,
        "negative": kernel.negative,
        "kept": kernel.kept,
        "means": kernel.means,
        "spreads": kernel.spreads,
        "factor": kernel.factor,
        "adjustment": adjustment_entry(kernel.adjustment),
    }


def kernel_in(
    entry: Any, kind: KernelKind, variables: int, n: int, like: Adjustment | None
) -> Kernel:
    """Read a kernel of so many `variables`. Its adjustment has the groups of `like`."""
    positions, means = array(entry["positions"], None, kinds="i"), array(entry["means"], None)
    for position in positions.tolist():
        below(position, n)
    number, width, adjustment = len(positions), len(means), None
    if kind.is_identity != (number == 0) or (kind.is_identity and width != variables):
        raise ValueError(number)
    if like is not None and not kind.takes_prepared:
        none = np.zeros(width, dtype=bool)
        adjustment = adjustment_in(
            entry["adjustment"], len(like.seen), len(like.slopes), none, none
        )
    return Kernel(
        kind=kind,
        gamma=scalar(entry["gamma"], float),
        units=array(entry["units"], variables),
        positions=positions,
        landmarks=array(entry["landmarks"], number, variables if number else 0),
        shares=array(entry["shares"], number),
        column_means=array(entry["column_means"], number),
        axes=array(entry["axes"], number, width if number else 0),
        negative=scalar(entry["negative"], float),
        kept=scalar(entry["kept"], float),
        means=means,
        spreads=array(entry["spreads"], width),
        factor=scalar(entry["factor"], float),
        adjustment=adjustment,
    )
