"""From the tables of the blocks to one centred, scaled array, and the recipe to do it again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import listing, show
from rcpca.data import limits, streaming
from rcpca.data.containers import UserTable
from rcpca.data.encoding import Encoding
from rcpca.data.gathering import Gathered, gather
from rcpca.data.imputation import learn_imputer
from rcpca.data.recipe import Recipe, scaler_for
from rcpca.data.scaling import Scaler
from rcpca.data.training import Rows, Training
from rcpca.engine import InMemory, needs_only_products
from rcpca.errors import DataError
from rcpca.spec.model import Model, tau_super_of, taus_of, terms_of

# Covariances are squared twice on the way, and must stay within the range of floats.
_SPREADS = (1e-60, 1e60)

# Two blocks should be observed together in half of the rows, and in no fewer than this.
_FEW_ROWS = 10


class Prepared(NamedTuple):
    """What to do with any rows, what is known of these, and their values."""

    recipe: Recipe
    rows: Rows
    training: Training


@dataclass(frozen=True)
class Assembled:
    """The blocks aligned and encoded, but neither completed nor scaled. A response comes first."""

    gathered: Gathered
    encodings: dict[str, Encoding]
    scaler: Scaler
    response_width: int


def prepare(tables: Mapping[str, UserTable], model: Model) -> Prepared:
    """Check, align, encode, complete and scale the blocks."""
    tables = streaming.with_fixed_rows(tables)
    streams = _streams(tables, model)
    assembled = assemble(tables, model, streams)
    gathered, encodings = assembled.gathered, assembled.encodings
    imputed = watch = None
    if streams:
        blocks = streaming.own_copies(gathered.encoded(encodings))
        watch = streaming.Watch(list(tables), blocks, streaming.moments(blocks))
        scaling = streaming.standardise(tables, blocks, watch.at_fit, assembled.scaler)
        recipe = Recipe(encodings, scaling, None)
        constants = check_spreads(recipe, model.response)
        store = streaming.store(blocks, recipe.places, recipe.scaling)
    else:
        x = gathered.side_by_side(encodings)
        imputed = np.isnan(x) if gathered.gaps and model.options.na == "impute" else None
        recipe = learn_recipe(x, assembled, model.options.na)
        constants = check_spreads(recipe, model.response)
        store = InMemory(recipe.scaling.without_constants(x))
    warnings = [gathered.warning, constants, _look_alike_categories(encodings)]
    if recipe.imputer and not recipe.imputer.converged:
        warnings.append(
            "The imputation was still changing when it stopped, which happens when most of a "
            "block is missing. Check the result against na=drop."
        )
    observed = None if imputed is None else _observed(imputed, recipe.places)
    if observed is not None:
        warnings.append(_few_observed(observed, list(tables)))
    given = [warning for warning in warnings if warning]
    labels = gathered.rows.copy(deep=True)
    labelled = gathered.offered.labelled
    rows = Rows(labels, labelled, gathered.gaps, observed, given, gathered.label_warning)
    return Prepared(recipe, rows, Training(store, imputed, watch))


def assemble(tables: Mapping[str, UserTable], model: Model, streams: bool = False) -> Assembled:
    """Check, align and encode the blocks."""
    options = model.options
    impute = options.na == "impute"
    limits.check_not_empty(tables)
    fewest = min(len(table.rows) for table in tables.values())
    widths = {name: len(table.columns) for name, table in tables.items()}
    copies = 0 if streams else 6 if impute else 1.5
    products = _by_products(tables, model) if streams else set()
    sparse = {str(term.name and term.name.text) for term in terms_of(model) if term.sparse}
    limits.check_memory(fewest, widths, copies, products, sparse)
    gathered = gather(tables, options.na, response=model.response)
    n, gaps = len(gathered.rows), gathered.gaps
    limits.check_rows(n, len(gaps.rows) if gaps and not impute else 0)
    encodings = {
        name: Encoding(
            table.own_columns, gathered.cells[name].categories, table.rounding, table.origin
        )
        for name, table in tables.items()
    }
    scaler = scaler_for(encodings, options)
    widths = {name: encoding.width for name, encoding in encodings.items()}
    limits.check_memory(n, widths, copies, products, sparse, int(scaler.indicators.sum()))
    _check_distinct(encodings)
    is_dask = any(streaming.kind_of(table.values) == "Dask" for table in tables.values())
    if sparse and is_dask and n < 2 * sum(widths.values()):  # only tall data has a small stand-in
        raise streaming.unsupported("S(...) with fewer than twice as many rows as variables")
    response_width = 0 if model.response is None else widths[model.response]
    return Assembled(gathered, encodings, scaler, response_width)


def learn_recipe(x: Array, assembled: Assembled, na: str) -> Recipe:
    """Complete and scale some rows of the assembled blocks, in place."""
    imputer = None
    if na == "impute":  # even with nothing missing, since new rows may have gaps
        imputer = learn_imputer(x, response_width=assembled.response_width)
        imputer.fill(x)
    return Recipe(assembled.encodings, assembled.scaler.standardise(x), imputer)


def _streams(tables: Mapping[str, UserTable], model: Model) -> bool:
    """Whether the blocks stay as they are. An option that needs one array gets it, if it fits."""
    kinds = {streaming.kind_of(table.values) for table in tables.values()}
    if kinds == {None}:
        return False
    taus = [model.options.tau_super, *taus_of(model)]
    needs = [f"tau={tau}" for tau in taus if isinstance(tau, str)]
    if model.options.na == "impute" or (model.options.na == "drop" and "Dask" in kinds):
        needs.append(f"na={model.options.na}")
    if needs and "Dask" in kinds:
        raise streaming.unsupported(needs[0])
    if needs:
        widths = {name: len(table.columns) for name, table in tables.items()}
        kind = "memmap" if "memmap" in kinds else "sparse"
        limits.check_copy(
            min(len(t.rows) for t in tables.values()), widths, f"{needs[0]} on {kind} input"
        )
    return not needs


def _by_products(tables: Mapping[str, UserTable], model: Model) -> set[str]:
    """Return the sparse blocks that the engine will only multiply by, and never factorise."""
    options = model.options
    return {
        name
        for (name, table), tau in zip(tables.items(), taus_of(model), strict=True)
        if streaming.kind_of(table.values) == "sparse"
        and needs_only_products(tau, tau_super_of(model), options.deflation, options.ncomp)
    }


def _check_distinct(encodings: Mapping[str, Encoding]) -> None:
    for name, encoding in encodings.items():
        for labels in (encoding.columns, encoding.variables)[: 1 + bool(encoding.categories)]:
            if labels.has_duplicates:
                raise DataError(
                    f"block {show(name)} has more than one column called "
                    f"{listing(labels[labels.duplicated()].unique())}. Give each its own name."
                )


def check_spreads(recipe: Recipe, response: str | None) -> str | None:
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
        if name == response and not varying[place].any():
            levels = [level for each in encoding.categories.values() for level in each]
            fault = f"has the one level {show(levels[0])}" if len(levels) == 1 else "does not vary"
            raise DataError(
                f"the response {show(name)} {fault}, so there is nothing to predict. Add rows in "
                "which it differs, or choose another response."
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


def _observed(imputed: Mask, places: Sequence[slice]) -> Mask | None:
    observed = np.column_stack([imputed[:, place].mean(axis=1) < 0.5 for place in places])
    return None if observed.all() else observed


def _few_observed(observed: Mask, names: list[str]) -> str | None:
    """Name the two blocks that are observed together least, if that is too little to go on."""
    n, together = len(observed), observed.T.astype(float) @ observed
    np.fill_diagonal(together, np.inf)
    one, other = np.unravel_index(together.argmin(), together.shape)
    if together[one, other] >= min(max(n / 2, _FEW_ROWS), n):
        return None
    return (
        f"Blocks {show(names[one])} and {show(names[other])} are both observed in only "
        f"{together[one, other]:,.0f} of {n:,} rows. The others are filled in from those few, "
        "which can make unrelated blocks agree closely. Read result.observed_agreement, and run "
        "rcpca.permutation_test, which does not count filled cells as agreement."
    )


def _look_alike_categories(encodings: Mapping[str, Encoding]) -> str | None:
    for name, encoding in encodings.items():
        for j, categories in encoding.categories.items():
            folded = pd.Index([str(category).casefold() for category in categories])
            if folded.has_duplicates:
                twins = [
                    v for v, twin in zip(categories, folded.duplicated(False), strict=True) if twin
                ]
                return (
                    f"In block {show(name)}, column {show(encoding.columns[j])}, the levels "
                    f"{listing(twins)} differ only in case, and were kept apart. Write them alike "
                    "if they mean the same."
                )
    return None
