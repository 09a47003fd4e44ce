"""The fitted model: all that new rows need, and nothing of the training rows."""

from dataclasses import dataclass

import pandas as pd

from rcpca.data import streaming
from rcpca.data.new_rows import NewRows, prepare_new
from rcpca.data.recipe import Recipe
from rcpca.engine import PerBlock, Projection, Store
from rcpca.spec.model import Model


@dataclass(frozen=True)
class FittedModel:
    """A spelled-out model, the recipe that prepares rows, and the map from those to scores."""

    model: Model
    recipe: Recipe
    projection: Projection

    def prepare(self, new_data: object, dense_for: str = "", allow_unseen: bool = False) -> NewRows:
        """Return new rows, prepared as the training rows were. See `prepare_new`."""
        return prepare_new(new_data, self.model, self.recipe, dense_for, allow_unseen)

    def scores(self, x: Store, rows: pd.Index) -> PerBlock:
        """Return the scores of prepared rows, in memory."""
        scores = self.projection.scores(x, self.recipe.blocks)
        if x.is_lazy:
            streaming.check_finite(scores.consensus, rows)
        return scores

    def lazy_scores(self, x: Store) -> PerBlock:
        """Return the scores of a lazy store, without computing them."""
        return self.projection.scores(x, self.recipe.blocks, lazy=True)
