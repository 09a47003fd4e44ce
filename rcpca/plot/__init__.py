"""Plots of a fit and of its inference. They need matplotlib (the extra `plot`).

Each takes `ax=` and returns the Axes; `overview` returns the Figure. None changes a global style
or calls `show`. A block has the same colour in all of them.
"""

from rcpca.plot._fit import contributions, convergence, explained_variance
from rcpca.plot._inference import control_chart, permutation, tuning
from rcpca.plot._overview import overview
from rcpca.plot._rows import scores
from rcpca.plot._variables import correlation_circle, loadings

__all__ = [
    "contributions",
    "control_chart",
    "convergence",
    "correlation_circle",
    "explained_variance",
    "loadings",
    "overview",
    "permutation",
    "scores",
    "tuning",
]
