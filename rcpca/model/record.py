"""Everything that is known about one fit, before it is labelled or put into words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.data.new_rows import NewRows
from rcpca.data.recipe import Recipe
from rcpca.data.training import Rows, Training
from rcpca.engine import Covariances, InMemory, PerBlock, Projection, Settings, Solution
from rcpca.errors import DataError
from rcpca.model.agreement import Agreement, ObservedPairs, on_observed_rows
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Predictor
from rcpca.spec.model import Model, terms_of
from rcpca.spec.terms import SUPER


@dataclass(frozen=True)
class FitRecord:
    """A fit.

    Attributes
    ----------
    asked : the model as the user gave it.
    known_scores : None for tall data, whose scores are worked out when they are asked for.
    training : the data; None in a fit that was saved without it.
    stand_in : for tall data, a few rows whose sums of products are its covariances.
    known_covariances, known_confusions : as stored. Otherwise they are worked out when needed.
    """

    asked: Model
    fitted: FittedModel
    settings: Settings
    solution: Solution
    agreement: Agreement
    rows: Rows
    known_scores: PerBlock | None
    training: Training | None
    stand_in: Array | None = None
    known_covariances: Covariances | None = None
    known_confusions: list[Array] | None = None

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
    def predictor(self) -> Predictor:
        """What predicts from any of the blocks."""
        known, places = self.known_covariances, self.recipe.blocks
        if known is None and self.stand_in is not None:
            known = Covariances.of(InMemory(self.stand_in), places, self.fitted.yields, n=1)
        elif known is None:
            x = self.training_for("predicting").unchanged("predicting")
            known = Covariances.of(x, places, self.fitted.yields)
        return Predictor(self.fitted, known)

    def projection_for(self, new: NewRows) -> Projection:
        """Return the map from the blocks of new rows to their scores and to the consensus."""
        if new.given == self.fitted.predictors:
            return self.fitted.projection.of_blocks(new.given, self.recipe.blocks)
        return self.predictor.projection(new.given)

    @cached_property
    def confusions(self) -> list[Array]:
        """For each categorical column of a response, the training rows' confusion table."""
        if self.known_confusions is not None:
            return self.known_confusions
        if self.model.response is None or not self.recipe.encodings[self.model.response].categories:
            return []
        target = self.predictor.target(0)
        values = self.predictor.on_training_rows(0, self.training_for("the summary").x)
        return [target.confusion(*values, j) for j in target.encoding.categories]

    @cached_property
    def sparse_terms(self) -> list[int]:
        """The blocks written as S(...), even if their bound lets them use every variable."""
        return [b for b, term in enumerate(terms_of(self.model)) if term.sparse]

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
