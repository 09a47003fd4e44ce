"""Each variable's correlation with the consensus of the other blocks, and its p-value.

A variable takes no part in that consensus, so unlike its weight or its loading, this correlation is
not inflated by the number of variables, and an ordinary test applies.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, column_squares, ratio
from rcpca.engine import BlockKind, RefitError, Refitter, Settings, rule_for
from rcpca.inference.draws import match
from rcpca.inference.plan import Plan


def consensus_without(block: int, refitter: Refitter, settings: Settings, target: Array) -> Array:
    """Refit without a block, and return the components in the order and signs of `target`.

    A component that the other blocks do not hold is 0. One block alone has no consensus but its
    principal components.
    """
    others = [b for b in range(len(settings.kinds)) if b != block]
    if len(others) == 1:
        mode_a, rule = (BlockKind(1.0),) * 2, rule_for(2, None)
        settings = replace(settings, kinds=mode_a, tau_super=1.0, rule=rule, deflation="global")
    found = np.zeros_like(target)
    for ncomp in range(settings.ncomp, 0, -1):
        try:
            found[:, :ncomp] = refitter.consensus_of(others, replace(settings, ncomp=ncomp))
            break
        except RefitError:
            continue
    order, signs = match(target, found)
    return np.asarray(found[:, order] * signs)


def correlate(x: Array, given: Mask, consensus: Array, plan: Plan) -> tuple[Array, Array]:
    """Return the correlations within strata, and their p-values: variables x components.

    Each variable is taken on the rows in which it was `given`. The p-value is that of Student's t
    for the correlation of normal scores, so that one outlier in two skewed variables proves
    nothing. It is NaN where there is no component.
    """
    from scipy.special import stdtr  # slow to import

    present = given.astype(float)
    x, consensus = _centred(x, present, plan), _centred(consensus, None, plan)
    correlations = _cosines(x, present, consensus)
    x = _centred(_normal_scores(np.where(given, x, np.nan)), present, plan)
    y = _centred(_normal_scores(consensus), None, plan)
    r = _cosines(x, present, y)
    freedom = np.maximum(present.sum(axis=0) - len(plan.counts) - 1, 0)[:, None]
    t = np.abs(r) * np.sqrt(freedom / (1 - r**2).clip(1e-15) / _inflation(x, present, y))
    p = 2 * stdtr(np.maximum(freedom, 1), -t)
    exists = consensus.any(axis=0)
    return np.where(exists, correlations, np.nan), np.where(exists, p, np.nan)


def _centred(x: Array, present: Array | None, plan: Plan) -> Array:
    """Centre each column within strata, on its `present` rows. Its other rows become 0."""
    present = np.ones_like(x) if present is None else present
    x = np.where(present, x, 0.0)
    centred = (x - ratio(plan.means(x.T), plan.means(present.T)).T) * present
    # A column that is constant within every stratum leaves only rounding.
    return np.asarray(centred * (column_squares(centred) > 1e-20 * column_squares(x)))


def _cosines(x: Array, present: Array, y: Array) -> Array:
    lengths = np.sqrt(column_squares(x))[:, None] * np.sqrt(present.T @ y**2)
    return ratio(x.T @ y, lengths).clip(-1, 1)


def _normal_scores(x: Array) -> Array:
    from scipy.special import ndtri  # slow to import

    ranks = pd.DataFrame(x).rank().to_numpy()
    return np.asarray(ndtri(ranks / (1 + np.sum(~np.isnan(x), axis=0))))


def _inflation(x: Array, present: Array, y: Array) -> Array:
    """Return by how much the variance of x'y exceeds what rows of equal noise would give.

    That happens if the rows in which y is large are noisy in every block. A row's noise is
    estimated from all of this block's variables, after their regression on y.
    """
    x, y = (ratio(a, np.sqrt(column_squares(a))) for a in (x, y))
    factors = np.ones(y.shape[1])
    for h, unit in enumerate(y.T):
        residuals = (x - np.outer(unit, unit @ x)) * present
        noise = ratio(column_squares(residuals.T), present.sum(axis=1) * (1 - unit**2))
        seen = present.any(axis=1)
        if (equal := noise[seen].mean() * np.sum(unit[seen] ** 2)) > 0:
            factors[h] = max(unit**2 @ noise / equal, 1)
    return factors
