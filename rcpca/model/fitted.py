"""The fitted model: all that new rows need, and nothing of the training rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._text import show
from rcpca.data import streaming
from rcpca.data.encode.context import ContextTables
from rcpca.data.encode.matrices import naming_the_row
from rcpca.data.new_rows import NewRows, observed_beside, prepare_new
from rcpca.data.recipe import Recipe
from rcpca.data.select.by_fit import Finder
from rcpca.engine import PerBlock, Projection, Store, yields_of
from rcpca.errors import DataError
from rcpca.spec.model import Model


@dataclass(frozen=True)
class FittedModel:
    """A spelled-out model, the recipe that prepares rows, and the map from those to scores."""

    model: Model
    recipe: Recipe
    projection: Projection

    @property
    def predictors(self) -> list[int]:
        """The positions of all the blocks but a response, which is always the first."""
        return list(range(self.model.response is not None, len(self.model.blocks)))

    @property
    def yields(self) -> list[Array]:
        """The map from each block to what prediction regresses on."""
        return yields_of(self.projection, self.recipe.columns, self.model.options.deflation)

    def others_than(self, block: int | None) -> list[int]:
        """Return the predictors from which a block could be predicted."""
        if not (others := [b for b in self.predictors if b != block]):
            raise DataError(
                f"the fit has no other block to predict {show(self.model.blocks[block or 0])} "
                "from, and a response is never used for that. Fit it beside another block."
            )
        return others

    def find(self, new_data: object, without: int | None = None) -> Finder:
        """Return new data, in which to look for the predictors, `without` one to be predicted."""
        wanted = [self.model.blocks[b] for b in self.others_than(without)]
        return Finder(new_data, self.model, self.recipe, wanted)

    def prepare(self, finder: Finder, remedy: str = "", allow_unseen: bool = False) -> NewRows:
        """Return new rows of all the predictors, prepared as the training rows were.

        `remedy` ends the error for an absent block. See `prepare_new` for the rest.
        """
        tables, na = finder.all_wanted(remedy), self.model.options.na
        return prepare_new(tables, self._beside(finder), self.recipe, na, allow_unseen=allow_unseen)

    def prepare_given(self, finder: Finder, dense_for: str = "") -> NewRows:
        """Return new rows of whichever predictors are there."""
        tables, doubt = finder.any_wanted()
        new = prepare_new(
            tables, self._beside(finder), self.recipe, self.model.options.na, dense_for
        )
        return replace(new, warnings=[*new.warnings, doubt]) if doubt else new

    def observed(self, block: int, finder: Finder, new: NewRows) -> Array | None:
        """Return a block's variables beside the new rows, with NaN for gaps, if it is given."""
        name = self.model.blocks[block]
        if name in self.recipe.matrices or (table := finder.beside(name)) is None:
            return None
        return observed_beside(name, table, self.recipe.encodings[name], new)

    def response_scores(self, observed: Array, new: NewRows) -> Array:
        """Return the scores of the response, from its variables in their own units."""
        known = np.flatnonzero(~np.isnan(observed).any(axis=1))
        scores = np.full((len(observed), self.model.options.ncomp), np.nan)
        with naming_the_row(self.model.blocks, new.rows[known]):
            columns = self.recipe.of_blocks([0]).apply(
                observed[known], new.context.take(known, known)
            )
        scores[known] = columns @ self.projection.direct.blocks[0]
        return scores

    def scores(self, x: Store, rows: pd.Index) -> PerBlock:
        """Return the scores of prepared rows of all the blocks, in memory."""
        return _checked(self.projection.scores(x, self.recipe.columns), x, rows)

    def lazy_scores(self, x: Store) -> PerBlock:
        """Return the scores of a lazy store, without computing them."""
        return self.projection.scores(x, self.recipe.columns, lazy=True)

    def _beside(self, finder: Finder) -> ContextTables:
        return finder.context()


def scores_of(new: NewRows, projection: Projection) -> PerBlock:
    """Return the scores of new rows in memory, by a projection of just their blocks."""
    return _checked(projection.scores(new.x, new.recipe.columns), new.x, new.rows)


def _checked(scores: PerBlock, x: Store, rows: pd.Index) -> PerBlock:
    if x.is_lazy:
        streaming.check_finite(scores.consensus, rows)
    return scores
