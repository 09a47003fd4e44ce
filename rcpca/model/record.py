"""Everything that is known about one fit, before it is labelled or put into words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.data.recipe import Recipe
from rcpca.data.training import Rows, Training
from rcpca.engine import PerBlock, Settings, Solution
from rcpca.errors import DataError
from rcpca.model.agreement import Agreement, ObservedPairs, on_observed_rows
from rcpca.model.fitted import FittedModel
from rcpca.spec.model import Model
from rcpca.spec.terms import SUPER


@dataclass(frozen=True)
class FitRecord:
    """A fit.

    Attributes
    ----------
    asked : the model as the user gave it.
    known_scores : None for tall data, whose scores are worked out when they are asked for.
    training : the data; None in a fit that was saved without it.
    """

    asked: Model
    fitted: FittedModel
    settings: Settings
    solution: Solution
    agreement: Agreement
    rows: Rows
    known_scores: PerBlock | None
    training: Training | None

    @property
    def model(self) -> Model:
        """The model, spelled out."""
        return self.fitted.model

    @property
    def recipe(self) -> Recipe:
        return self.fitted.recipe

    def training_for(self, function: str) -> Training:
        """Return the data for a function that needs it."""
        if self.training is None:
            raise DataError(
                f"{function} needs the data, and this fit was saved without it. Save it with "
                "rcpca.save(result, path, data=True), or fit again."
            )
        return self.training

    @cached_property
    def scores(self) -> PerBlock:
        """The scores, in memory."""
        if self.known_scores is not None:
            return self.known_scores
        return self.fitted.scores(self.training_for("scores").x, self.rows.labels)

    @cached_property
    def observed_pairs(self) -> ObservedPairs:
        """How each two blocks' components correlate, on the rows observed in both."""
        if (own := self.agreement.own_scores) is None:
            own = np.array(self.fitted.projection.of_own_variables(self.scores))
        return on_observed_rows(own, self.rows.observed)

    @cached_property
    def components(self) -> list[str]:
        """The components' names."""
        return [f"comp{h}" for h in range(1, self.settings.ncomp + 1)]

    @cached_property
    def block_index(self) -> pd.Index:
        """The blocks' names, and the superblock's."""
        return pd.Index([*self.model.blocks, SUPER], name="block")

    @cached_property
    def proved(self) -> list[bool]:
        """Whether each component is known to be the global maximum."""
        pairs = zip(self.solution.searches, self.solution.converged, strict=True)
        return [bool(search.proved and converged) for search, converged in pairs]

    @property
    def optima(self) -> list[str]:
        """The same in the words of every table."""
        return ["global" if proved else "best found" for proved in self.proved]

    @cached_property
    def upper_bounds(self) -> Array:
        """The proved bound on each component's criterion."""
        excess = np.array([search.excess for search in self.solution.searches])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isinf(excess), np.inf, self.solution.criterion * (1 + excess))
