"""The temperatures of a fit's probabilities, from refits without each of five inner folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.blocks import Blocks
from rcpca.data.context import numbered_rows, renumbered, shares_of, strata_of_subjects
from rcpca.engine import Evidence, relative_temperature
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Given, Predictor, Temperature
from rcpca.model.samples import Sampler

_FOLDS, _SEED = 5, 0

# Up to so many blocks, each set of them gets a temperature of its own.
_MOST_BLOCKS = 6

# The held-out rows that a set of blocks needs, unless it has half of all, and the most it needs.
_FEWEST_ROWS, _MOST_ROWS = 10, 20_000

# Rows whose fingerprints are closer than this are equal.
_SAME = 1e-9


def blocks_with_classes(fitted: FittedModel) -> list[int]:
    """Return what is calibrated: a response with categories, and any block that is one category."""
    return [
        b
        for b, (name, encoding) in enumerate(fitted.pipeline.schema.encodings.items())
        if encoding.categories
        and (name == fitted.model.response or len(encoding.columns) == 1)
        and fitted.predictors != [b]
    ]


def _sets_of(blocks: Sequence[int]) -> list[Given]:
    """Return every set of a few blocks. Of many: each alone, all but one, and all."""
    count = len(blocks)
    sizes = range(1, count + 1) if count <= _MOST_BLOCKS else (1, count - 1, count)
    return [given for size in sizes for given in combinations(blocks, size)]


@dataclass(frozen=True)
class Calibration:
    """A `predictor` of one `block`, which was fitted to some `rows` of a sampler.

    Attributes
    ----------
    training : those rows, as it prepared them.
    widths : each block's varying variables in all the data, by which a sparse block is bounded.
    """

    predictor: Predictor
    block: int
    training: Blocks
    sampler: Sampler
    rows: Positions
    widths: Sequence[int]

    def temperatures(self, for_rows: Blocks | None = None) -> list[Temperature]:
        """Return one for each set of blocks that enough rows have, or that some rows may need.

        A fold that fails raises a RefitError or a DataError.
        """
        fitted, block = self.predictor.fitted, self.block
        target, others = self.predictor.target(block), fitted.others_than(block)
        names = [fitted.model.blocks[b] for b in others]
        absent, sets = self.training.absent(names), _sets_of(others)
        if for_rows is not None and for_rows.absent(names) is None and absent is None:
            sets = [tuple(others)]
        observed = self.predictor.observed(block, self.training)
        classes = np.column_stack(
            [target.encoding.classes(observed, j) for j in target.encoding.categories]
        )
        split = self._split(classes)
        held_out, evidence = [], []
        for fold in range(_FOLDS):
            if len(rows := np.flatnonzero((split.folds == fold) & (split.counts > 0))):
                fitted_to = np.flatnonzero((split.folds >= 0) & (split.folds != fold) | split.recur)
                if not len(fitted_to):
                    raise DataError("all the rows are alike or of one subject, so none is left")
                held_out.append(rows)
                evidence.append(self._evidence(fitted_to, rows, sets))
        rows, found = np.concatenate(held_out), []
        for k, given in enumerate(sets):
            counts = split.counts[rows]
            if absent is not None:
                counts[absent[rows][:, np.isin(others, given)].any(axis=1)] = 0
            if counts.sum() < min(_FEWEST_ROWS, split.counts.sum() / 2):
                continue
            by_column = zip(*(fold[k] for fold in evidence), strict=True)
            values = [
                relative_temperature(list(folds), column, counts)
                for folds, column in zip(by_column, classes[rows].T, strict=True)
            ]
            found.append(Temperature(block, given, np.array(values)))
        return found

    def _evidence(
        self, fitted_to: Positions, held_out: Positions, sets: Sequence[Given]
    ) -> list[list[Evidence]]:
        """Return, for each set of blocks and each categorical column, what a refit finds."""
        fitted = self.predictor.fitted
        sample = self.sampler.take(self.rows[fitted_to])
        refit = sample.fit_anew(fitted.model, self.widths, fewer_will_do=True)
        predictor = sample.predictor(fitted.model, refit, self.block)
        raw = self.sampler.held_out(self.rows[held_out], sample)
        new = sample.prepare(raw, fitted.others_than(self.block))
        return predictor.evidence(self.block, new, sets)

    def _split(self, classes: Positions) -> "_Split":
        context = self.training.context
        shares, fingerprints = shares_of(context.weights, len(classes)), self._fingerprints()
        rows = np.flatnonzero(shares)
        rows = rows[np.argsort(fingerprints[rows])]
        values = np.cumsum(np.diff(fingerprints[rows], prepend=-1) > _SAME)
        labels = numbered_rows(classes)
        groups = context.codes(len(shares))
        if context.subjects is not None:
            return _Split.of_subjects(context.subjects, fingerprints, (groups, labels), shares)
        keys = np.column_stack([values, labels[rows], groups[rows]])
        split = _Split.of(rows, keys, shares, self._are_levels(int(values[-1])))
        is_series = self.predictor.fitted.model.options.series
        return split.in_stretches(fingerprints) if is_series else split

    def _are_levels(self, values: int) -> bool:
        """Whether the predictors' distinct `values` are levels, which no refit can do without."""
        pipeline = self.predictor.fitted.pipeline
        schema = pipeline.schema.of_blocks(self.predictor.fitted.others_than(self.block))
        first, *more = schema.encodings.values()
        if not more and first.is_categorical and len(first.columns) == 1:
            return True
        weights = self.training.context.weights
        rows = len(self.training) if weights is None else weights.sum()
        return bool(schema.places[-1].stop <= values < _FEWEST_ROWS and rows >= 3 * values)

    def _fingerprints(self) -> Array:
        """Return a number for each row that only its predictors decide, and none of their signs."""
        fitted, x = self.predictor.fitted, self.training.store
        others, places = fitted.others_than(self.block), fitted.pipeline.column_places
        live = [places[b] for b in others if places[b].stop > places[b].start]
        squares = x.compute([x.block(place).row_squares() for place in live])
        features = self.predictor.regression(others).features(x, [places[b] for b in others])
        # The features tell apart rows that are equally far from the centre, as in a design.
        terms = np.column_stack([*squares, np.sum(features**2, axis=1)])
        shares = shares_of(self.training.context.weights, len(terms))
        return np.asarray(ratio(terms, shares @ terms).mean(axis=1))


@dataclass(frozen=True)
class _Split:
    """Folds that follow from the rows' values, so that neither their order nor their labels matter.

    Attributes
    ----------
    folds : each row's; -1 if it has no weight. Equal rows share one, as a weighted row would.
    counts : for how many independent rows each stands, if it is scored.
    recur : the rows whose predictors come with another class too. Those are no copies but common
        values, which new rows will have as well. So every refit keeps them.
    """

    folds: Positions
    counts: Array
    recur: Mask

    @classmethod
    def of(cls, rows: Positions, keys: Positions, shares: Array, all_recur: bool) -> "_Split":
        """Split the `rows` with any weight. `keys` number their predictors, classes and groups."""
        distinct, copies = np.unique(keys, axis=0, return_inverse=True)
        copies = copies.ravel()

        # Shuffle the distinct rows, and deal them out like cards, one stratum after the other.
        drawn = np.random.default_rng(_SEED).permutation(len(distinct))
        strata = [pd.factorize(distinct[drawn, k])[0] for k in (2, 1)]
        dealt = np.argsort(drawn[np.lexsort(strata)]) % _FOLDS
        scored = np.argsort(drawn) < _MOST_ROWS

        with_classes = np.bincount(np.unique(distinct[:, :2], axis=0)[:, 0])
        split = cls(np.full(len(shares), -1), np.zeros(len(shares)), np.zeros(len(shares), bool))
        split.folds[rows] = dealt[copies]
        split.recur[rows] = (with_classes[keys[:, 0]] > 1) | all_recur
        # The counts add up to Kish's effective number. A common value stands for very many rows.
        masses = shares[rows] * scored[copies]
        masses /= masses.sum()
        squares = float(np.sum(np.bincount(copies, masses * ~split.recur[rows]) ** 2))
        split.counts[rows] = masses / max(squares, 1 / _MOST_ROWS)
        return split

    @classmethod
    def of_subjects(
        cls, subjects: Positions, fingerprints: Array, strata: Sequence[Positions], shares: Array
    ) -> "_Split":
        """Deal out whole subjects instead. The counts add up to their effective number."""
        rows = np.flatnonzero(shares)
        subjects = renumbered(subjects[rows])
        masses = np.bincount(subjects, shares[rows])
        means = np.bincount(subjects, (shares * fingerprints)[rows]) / masses
        drawn = np.argsort(means)[np.random.default_rng(_SEED).permutation(len(means))]
        own = [pd.factorize(strata_of_subjects(each[rows], subjects)[drawn])[0] for each in strata]
        folds = np.full(len(shares), -1)
        folds[rows] = (np.argsort(drawn[np.lexsort(own)]) % _FOLDS)[subjects]
        return cls(folds, shares / (masses @ masses), np.zeros(len(shares), bool))

    def in_stretches(self, fingerprints: Array) -> "_Split":
        """Return the split with stretches of a series as folds. Equal neighbours share one."""
        folds, rows = self.folds.copy(), np.flatnonzero(self.folds >= 0)
        times = np.append(0, np.cumsum(np.abs(np.diff(fingerprints[rows])) > _SAME))
        folds[rows] = times * _FOLDS // (times[-1] + 1)
        return replace(self, folds=folds)
