"""Plots of a fit and of its inference. They need matplotlib (the extra `plot`).

Every function takes `ax=` and returns the Axes, except that `overview` and `group_scores` return
the Figure. None changes a global style or calls `show`. A block has the same colour in every plot.
"""

from rcpca.plot._blocks import blocks, design, partial_axes, sharing
from rcpca.plot._fit import contributions, convergence, explained_variance, overview
from rcpca.plot._inference import control_chart, multigroup, permutation, stability, tuning
from rcpca.plot._missing import missing
from rcpca.plot._predictions import predictions, roc
from rcpca.plot._scores import block_scores, group_scores, scores
from rcpca.plot._signature import heatmap, network
from rcpca.plot._variables import biplot, correlation_circle, loadings

__all__ = [
    "biplot",
    "block_scores",
    "blocks",
    "contributions",
    "control_chart",
    "convergence",
    "correlation_circle",
    "design",
    "explained_variance",
    "group_scores",
    "heatmap",
    "loadings",
    "missing",
    "multigroup",
    "network",
    "overview",
    "partial_axes",
    "permutation",
    "predictions",
    "roc",
    "scores",
    "sharing",
    "stability",
    "tuning",
]
