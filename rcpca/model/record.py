"""Everything that is known about one fit, before it is labelled or put into words."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.data.context import weighted
from rcpca.data.new_rows import NewRows
from rcpca.data.recipe import Recipe
from rcpca.data.training import Rows, Training
from rcpca.engine import Covariances, InMemory, PerBlock, Projection, Settings, Solution, Store
from rcpca.errors import DataError
from rcpca.model.agreement import Agreement, ObservedPairs, on_observed_rows
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Predictor
from rcpca.model.views import (
    BlockAxes,
    GroupTables,
    KnownViews,
    RowViews,
    block_axes,
    group_tables,
    row_views,
)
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
    known_covariances, known_confusions, known_views : as stored. Otherwise they are worked out
        when they are needed.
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
    known_views: KnownViews = field(default_factory=KnownViews)

    @property
    def model(self) -> Model:
        """The model, spelled out."""
        return self.fitted.model

    @property
    def recipe(self) -> Recipe:
        return self.fitted.recipe

    def is_same_fit(self, other: "FitRecord") -> bool:
        """Whether the two have the same loadings, as a fit and its stored copy do."""
        ours, theirs = self.solution.loadings.consensus, other.solution.loadings.consensus
        return ours.shape == theirs.shape and np.allclose(ours, theirs)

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
        if self.known_covariances is not None:
            return Predictor(self.fitted, self.known_covariances)
        recipe, training = self.recipe, self.training_for("predicting")
        maps = recipe.columns, self.fitted.yields, self.fitted.projection.direct.consensus
        if training.original is None or recipe.only_scales:
            x, divisor = self._covariant_rows("predicting")
            return Predictor(self.fitted, Covariances.of(x, *maps, divisor=divisor))
        targets = weighted(
            recipe.targets_of(training.original.copy(), training.context), self.rows.weights
        )
        return Predictor(
            self.fitted, Covariances.of(training.weighted("predicting"), *maps, targets)
        )

    def projection_for(self, new: NewRows) -> Projection:
        """Return the map from the blocks of new rows to their scores and to the consensus."""
        if new.given == self.fitted.predictors:
            return self.fitted.projection.of_blocks(new.given, self.recipe.columns)
        return self.predictor.projection(new.given)

    @cached_property
    def confusions(self) -> list[Array]:
        """For each categorical column of a response, the training rows' confusion table."""
        if self.known_confusions is not None:
            return self.known_confusions
        if self.model.response is None or not self.recipe.encodings[self.model.response].categories:
            return []
        target = self.predictor.target(0)
        values = self.predictor.on_training_rows(0, self.training_for("the summary"))
        return [target.confusion(*values, j) for j in target.encoding.categories]

    @property
    def has_views(self) -> bool:
        """Whether the next two can be had. A file may hold neither them nor the data."""
        try:
            return self.row_views is not None and self.block_axes is not None
        except DataError:
            return False

    @cached_property
    def row_views(self) -> RowViews:
        """The partial scores, and how well the components show each row."""
        if self.known_views.rows is not None:
            return self.known_views.rows
        x = self.training_for("a table of the rows").unchanged("a table of the rows")
        return row_views(self.fitted, x, *self._covariant_consensus("a table of the rows"))

    @cached_property
    def block_axes(self) -> BlockAxes:
        """The blocks' own principal components."""
        if self.known_views.axes is not None:
            return self.known_views.axes
        x, y = self._covariant_consensus("partial_axes")
        variances = self.recipe.for_engine(x).spreads ** 2 * (
            len(y) if self.stand_in is None else 1
        )
        return block_axes(self.fitted, x, y, variances)

    @cached_property
    def group_tables(self) -> GroupTables:
        """The loadings and the explained variance within each group."""
        if self.known_views.groups is not None:
            return self.known_views.groups
        return group_tables(
            self.fitted, self.training_for("the groups' tables"), self.scores.consensus
        )

    @cached_property
    def sparse_terms(self) -> list[int]:
        """The blocks written as S(...), even if their bound lets them use every variable."""
        return [b for b, term in enumerate(terms_of(self.model)) if term.sparse]

    @cached_property
    def observed_pairs(self) -> ObservedPairs:
        """How each two blocks' components correlate, on the rows observed in both."""
        if (own := self.agreement.own_scores) is None:
            own = np.array(self.fitted.projection.of_own_variables(self.scores))
        return on_observed_rows(own, self.rows.observed, self.rows.weights)

    @cached_property
    def components(self) -> list[str]:
        """The components' names."""
        return component_names(self.settings.ncomp)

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

    def _covariant_rows(self, function: str) -> tuple[Store, int]:
        """Return the fewest rows whose sums of products, over a divisor, are the covariances."""
        if self.stand_in is not None:
            return InMemory(self.stand_in), 1
        return self.training_for(function).weighted(function), len(self.rows)

    def _covariant_consensus(self, function: str) -> tuple[Store, Array]:
        x, _ = self._covariant_rows(function)
        if self.stand_in is None:
            return x, weighted(self.scores.consensus, self.rows.weights)
        return x, self.stand_in @ self.fitted.projection.direct.consensus


def component_names(number: int) -> list[str]:
    return [f"comp{h}" for h in range(1, number + 1)]
