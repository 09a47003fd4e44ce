"""Plots of a fit and of its inference. They need matplotlib (the extra `plot`).

Each takes `ax=` and returns the Axes; `overview` and `group_scores` return the Figure. None changes
a global style or calls `show`. A block has the same colour in all of them.
"""

from rcpca.plot._biplot import biplot
from rcpca.plot._blocks import blocks, partial_axes
from rcpca.plot._design import design
from rcpca.plot._fit import contributions, convergence, explained_variance
from rcpca.plot._heatmap import heatmap
from rcpca.plot._inference import control_chart, permutation, stability, tuning
from rcpca.plot._missing import missing
from rcpca.plot._multigroup import multigroup
from rcpca.plot._network import network
from rcpca.plot._overview import overview
from rcpca.plot._predictions import predictions
from rcpca.plot._roc import roc
from rcpca.plot._rows import block_scores, group_scores, scores
from rcpca.plot._sharing import sharing
from rcpca.plot._variables import correlation_circle, loadings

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
