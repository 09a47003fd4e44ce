"""From the tables of the blocks to one centred, scaled array, and the recipe to do it again."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, slices
from rcpca._text import listing, show
from rcpca.data import limits
from rcpca.data.containers import Table
from rcpca.data.encoding import Encoding
from rcpca.data.gathering import Gaps, gather
from rcpca.data.imputation import Imputer, learn_imputer
from rcpca.data.scaling import Scaler, Scaling
from rcpca.errors import DataError
from rcpca.spec.options import Options

# Covariances are squared twice on the way, and must stay within the range of floats.
_SPREADS = (1e-60, 1e60)


@dataclass(frozen=True)
class Recipe:
    """What was learnt from the training rows. Constant variables are left out of the array."""

    encodings: dict[str, Encoding]
    scaling: Scaling
    imputer: Imputer | None

    @cached_property
    def places(self) -> list[slice]:
        """Where each block lies among all the variables."""
        return slices(encoding.width for encoding in self.encodings.values())

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each block lies among the variables that vary."""
        varying = self.scaling.varying
        return slices(int(varying[place].sum()) for place in self.places)

    @cached_property
    def indicators(self) -> Mask:
        """Which of all the variables are indicators."""
        return np.concatenate([encoding.indicators for encoding in self.encodings.values()])

    def without_constants(self, x: Array) -> Array:
        """Return the columns of x that varied in training."""
        varying = self.scaling.varying
        return x if varying.all() else x.compress(varying, axis=1)

    def with_constants(self, values: Array, block: int | None = None) -> Array:
        """Return `values` with a row of zeros for each constant variable, of one block or all."""
        varying = self.scaling.varying[slice(None) if block is None else self.places[block]]
        full = np.zeros((len(varying), *values.shape[1:]))
        full[varying] = values
        return full


@dataclass(frozen=True)
class Prepared:
    """The superblock as the engine takes it: our own copy, which the caller cannot change.

    `imputed` marks the cells, among all the variables, that were filled in.
    """

    x: Array
    rows: pd.Index
    recipe: Recipe
    gaps: Gaps | None
    imputed: Mask | None
    warnings: list[str]

    @property
    def sizes(self) -> Array:
        """The size of each column of x before centring, for judging rank."""
        return self.recipe.scaling.sizes[self.recipe.scaling.varying]


def prepare(tables: Mapping[str, Table], options: Options) -> Prepared:
    """Check, align, encode, complete and scale the blocks."""
    impute = options.na == "impute"
    limits.check_not_empty(tables)
    fewest = min(len(table.rows) for table in tables.values())
    limits.check_memory(fewest, {name: len(t.columns) for name, t in tables.items()}, impute)
    gathered = gather(tables, options.na)
    n, gaps = len(gathered.rows), gathered.gaps
    limits.check_rows(n, len(gaps.rows) if gaps and not impute else 0)
    encodings = {
        name: Encoding(
            table.columns.copy(deep=True), gathered.cells[name].levels, table.rounding, table.origin
        )
        for name, table in tables.items()
    }
    indicators = np.concatenate([encoding.indicators for encoding in encodings.values()])
    widths = {name: encoding.width for name, encoding in encodings.items()}
    limits.check_memory(n, widths, impute, int(indicators.sum()))
    _check_distinct(encodings)

    x = gathered.side_by_side(encodings)
    imputer = imputed = None
    if impute:  # even with nothing missing, since new rows may have gaps
        imputer, imputed = learn_imputer(x), np.isnan(x)
        imputer.fill(x)
    rounding = np.concatenate([encoding.rounding for encoding in encodings.values()])
    scaler = Scaler(
        slices(widths.values()), indicators, rounding, options.scale, options.block_scale
    )
    scaling = scaler.standardise(x)
    recipe = Recipe(encodings, scaling, imputer)
    warnings = [gathered.warning, _check_spreads(recipe), _look_alike_levels(encodings)]
    if imputer and not imputer.converged:
        warnings.append(
            "The imputation was still changing when it stopped, which happens when most of a "
            "block is missing. Check the result against na=drop."
        )
    rows = gathered.rows.copy(deep=True)
    return Prepared(
        recipe.without_constants(x), rows, recipe, gaps, imputed, [w for w in warnings if w]
    )


def _check_distinct(encodings: Mapping[str, Encoding]) -> None:
    for name, encoding in encodings.items():
        for labels in (encoding.columns, encoding.variables):
            if labels.has_duplicates:
                raise DataError(
                    f"block {show(name)} has more than one column called "
                    f"{listing(labels[labels.duplicated()].unique())}. Give each its own name."
                )


def _check_spreads(recipe: Recipe) -> str | None:
    """Refuse a block that does not vary or whose units are extreme; name the constant columns."""
    varying = recipe.scaling.varying
    spreads = recipe.scaling.spreads * recipe.scaling.factors
    extreme = varying & ~((spreads > _SPREADS[0]) & (spreads < _SPREADS[1]))
    if varying.all() and not extreme.any():
        return None
    constant = []
    for (name, encoding), place in zip(recipe.encodings.items(), recipe.places, strict=True):
        if extreme[place].any():
            raise DataError(
                f"block {show(name)}, column {listing(encoding.variables[extreme[place]])} has a "
                f"standard deviation outside {_SPREADS[0]:g} to {_SPREADS[1]:g}. "
                "Change its unit, or use scale=true."
            )
        if not varying[place].any():
            raise DataError(
                f"block {show(name)} has only constant columns ({listing(encoding.variables)}), "
                "so it has no component. Leave it out of the spec."
            )
        if not varying[place].all():
            constant.append(f"{listing(encoding.variables[~varying[place]])} in block {show(name)}")
    more = f"; and others in {len(constant) - 3} more blocks" if len(constant) > 3 else ""
    return f"Constant columns get weight 0 and change no score: {'; '.join(constant[:3])}{more}."


def _look_alike_levels(encodings: Mapping[str, Encoding]) -> str | None:
    for name, encoding in encodings.items():
        for j, levels in encoding.levels.items():
            folded = pd.Index([str(level).casefold() for level in levels])
            if folded.has_duplicates:
                twins = [
                    v for v, twin in zip(levels, folded.duplicated(False), strict=True) if twin
                ]
                return (
                    f"In block {show(name)}, column {show(encoding.columns[j])}, the levels "
                    f"{listing(twins)} differ only in case, and were kept apart. Write them alike "
                    "if they mean the same."
                )
    return None
