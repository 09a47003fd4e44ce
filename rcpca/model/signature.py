"""The variables that carry a fit, and their values. Positions are among those that vary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca._shortening import short_names
from rcpca.model.record import FitRecord

# Of a block that selects none, a signature takes this many variables.
STRONGEST = 50

# Two rows always lie on a line.
_LEAST_ROWS = 3


def in_use(record: FitRecord, components: Sequence[int] | slice = slice(None)) -> Mask:
    """Return all the variables but those that a sparse block leaves out of these components."""
    used = np.ones(record.pipeline.n_varying, dtype=bool)
    for b in record.settings.sparse_blocks:
        weights = record.solution.weights.blocks[b][:, components]
        used[record.pipeline.varying_places[b]] = weights.any(axis=1)
    return used


def of_predictors(record: FitRecord) -> Mask:
    """Return all the variables but those of a response."""
    first = record.pipeline.varying_places[record.fitted.predictors[0]].start
    return np.asarray(np.arange(record.pipeline.n_varying) >= first)


def observed_response(record: FitRecord) -> pd.Series | None:
    """Return the first column of the response in the fit's rows; None if that is not at hand."""
    response = record.model.response
    if response is None or response in record.schema.matrices or record.training is None:
        return None
    record.training.unchanged("reading the response")
    values = record.predictor.observed(0, record.training)
    # Undoing the scaling leaves rounding errors, which would set equal values apart.
    values = values.round(11 - int(np.log10(np.abs(values[:, 0]).max() or 1))) + 0.0
    encoding = record.schema.encodings[response]
    first = encoding.table(values, record.rows.labels).iloc[:, 0]
    return first.rename(encoding.titles(response)[0])


@dataclass(frozen=True)
class Signature:
    """Some variables of a fit, in the order of their `positions`."""

    record: FitRecord
    positions: Positions

    @classmethod
    def of(cls, record: FitRecord, with_response: bool = False) -> Self:
        """Take the selected variables of a sparse block, and the strongest of any other.

        The levels of a response are never among them.
        """
        pipeline, wanted = record.pipeline, of_predictors(record)
        if with_response:
            wanted |= ~pipeline.schema.indicators[pipeline.varying]
        wanted &= in_use(record)
        parts = []
        for b, place in enumerate(pipeline.varying_places):
            own = cls(record, place.start + np.flatnonzero(wanted[place]))
            parts.append(own if b in record.settings.sparse_blocks else own.strongest(STRONGEST))
        return cls(record, np.concatenate([part.positions for part in parts]))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def blocks(self) -> Positions:
        """The position of each one's block."""
        ends = [place.stop for place in self.record.pipeline.varying_places]
        return np.searchsorted(ends, self.positions, side="right")

    @property
    def labels(self) -> pd.Index:
        """Their own labels."""
        return self.record.schema.variable_index[self._in_schema].get_level_values("variable")

    def names(self, limit: int = 30) -> list[str]:
        """Return their labels, cut to a length at which they differ from all the fit's others."""
        peers = self.record.schema.variable_index.get_level_values("variable")
        return short_names(self.labels, limit, peers)

    @property
    def loadings(self) -> Array:
        """Their correlations with the components of the consensus."""
        return self.record.solution.loadings.consensus[self.positions]

    @property
    def ranking(self) -> Positions:
        """Their order by their largest correlation with a component, strongest first."""
        return np.argsort(-np.abs(self.loadings).max(axis=1).round(9), kind="stable")

    def strongest(self, number: int) -> Self:
        """Return the signature of at most so many."""
        return type(self)(self.record, np.sort(self.positions[self.ranking[:number]]))

    def values(self, function: str) -> Array:
        """Return rows x these variables, as prepared but with variance 1; NaN in any gap."""
        x = self.record.training_for(function).observed(self._in_schema, function)
        known = ~np.isnan(x)
        shares = self.record.rows.shares[:, None] * known
        shares = ratio(shares, shares.sum(axis=0))
        x -= np.nansum(shares * x, axis=0)
        spreads = np.sqrt(np.nansum(shares * x**2, axis=0))
        return np.where(known, ratio(x, spreads), np.nan)

    @property
    def _in_schema(self) -> Positions:
        return np.flatnonzero(self.record.pipeline.varying)[self.positions]


def correlations(x: Array, y: Array, shares: Array) -> tuple[Array, Array]:
    """Return those of standardised columns, and the rows that have both; NaN if it is undefined."""
    has_x, has_y = (~np.isnan(x)).astype(float), (~np.isnan(y)).astype(float)
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    masses = (has_x.T * shares) @ has_y

    def mean(left: Array, right: Array) -> Array:
        return ratio((left.T * shares) @ right, masses)

    x_means, y_means = mean(x, has_y), mean(has_x, y)
    x_variances, y_variances = mean(x**2, has_y) - x_means**2, mean(has_x, y**2) - y_means**2
    rows = has_x.T @ has_y
    defined = (rows >= _LEAST_ROWS) & (np.minimum(x_variances, y_variances) > 1e-12)
    spreads = np.sqrt(np.where(defined, x_variances * y_variances, np.nan))
    return ((mean(x, y) - x_means * y_means) / spreads).clip(-1, 1), rows
