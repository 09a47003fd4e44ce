"""From the tables of the blocks to one centred, scaled array, and the recipe to do it again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import listing, show
from rcpca.data import limits, streaming
from rcpca.data.containers import UserTable
from rcpca.data.encode.context import ContextTables
from rcpca.data.encode.matrices import taken_as_variables
from rcpca.data.encode.tables import assemble
from rcpca.data.recipe import Recipe
from rcpca.data.schema import Encoding
from rcpca.data.training import Rows, Training
from rcpca.engine import InMemory
from rcpca.errors import DataError
from rcpca.spec.model import Model, named_beside, taus_of, terms_of

# Covariances are squared twice on the way, and must stay within the range of floats.
_SPREADS = (1e-60, 1e60)

# Two blocks should be observed together in half of the rows, and in no fewer than this.
_FEW_ROWS = 10


class Prepared(NamedTuple):
    """What to do with any rows, what is known of these, and their values."""

    recipe: Recipe
    rows: Rows
    training: Training


def prepare(tables: Mapping[str, UserTable], beside: ContextTables, model: Model) -> Prepared:
    """Check, align, encode, complete and scale the blocks."""
    streams = _streams(tables, model)
    tables = streaming.with_fixed_rows(tables)
    assembled = assemble(tables, beside, model, streams)
    gathered, encodings, context = assembled.gathered, assembled.encodings, assembled.context
    imputed = None
    if streams:
        blocks = streaming.own_copies(gathered.encoded(encodings))
        watch = streaming.Watch(list(tables), blocks, streaming.moments(blocks))
        scaling = streaming.standardise(tables, blocks, watch.at_fit, assembled.preparer.scaler)
        recipe = Recipe(scaling, encodings=encodings)
        constants = check_spreads(recipe, model.response)
        training = Training(streaming.store(blocks, recipe.places, scaling), watch=watch)
    else:
        x = assembled.side_by_side()
        imputed = np.isnan(x) if gathered.gaps and model.options.na == "impute" else None
        original = None if context.is_plain and not assembled.preparer.kernels else x.copy()
        recipe, columns = assembled.learn(x)
        constants = check_spreads(recipe, model.response)
        training = Training(InMemory(columns), imputed, None, original, context)
    warnings = [gathered.warning, constants, _look_alike_categories(encodings)]
    warnings.append(taken_as_variables(tables, assembled.matrices))
    if recipe.imputer and not recipe.imputer.converged:
        warnings.append(
            "The imputation was still changing when it stopped, which happens when most of a "
            "block is missing. Check the result against na=drop."
        )
    observed = None if imputed is None else _observed(imputed, recipe.places)
    if observed is not None:
        warnings.append(_few_observed(observed, list(tables)))
    given = [warning for warning in warnings if warning]
    return Prepared(recipe, replace(assembled.rows(), observed=observed, warnings=given), training)


def _streams(tables: Mapping[str, UserTable], model: Model) -> bool:
    """Whether the blocks stay as they are. An option that needs one array gets it, if it fits."""
    kinds = {streaming.kind_of(table.values) for table in tables.values()}
    if kinds == {None}:
        return False
    taus = [model.options.tau_super, *taus_of(model)]
    needs = [f"tau={tau}" for tau in taus if isinstance(tau, str)]
    needs += [f"The option {setting.name}" for setting, _ in named_beside(model)]
    needs += ["A kernel block, K(...)," for term in terms_of(model) if term.kernel]
    if model.options.na == "impute" or (model.options.na == "drop" and "Dask" in kinds):
        needs.append(f"na={model.options.na}")
    if needs and "Dask" in kinds:
        raise streaming.unsupported(needs[0])
    if needs:
        widths = {name: len(table.columns) for name, table in tables.items()}
        kind = "memmap" if "memmap" in kinds else "sparse"
        limits.check_copy(
            min(len(t.rows) for t in tables.values()),
            widths,
            f"{needs[0][0].lower()}{needs[0][1:]} on {kind} input",
        )
    return not needs


def check_spreads(recipe: Recipe, response: str | None) -> str | None:
    """Refuse a block that does not vary or whose units are extreme; name the constant columns."""
    varying = recipe.scaling.varying
    spreads = recipe.scaling.spreads * recipe.scaling.factors
    extreme = varying & ~((spreads > _SPREADS[0]) & (spreads < _SPREADS[1]))
    constant, adjusted = (
        [],
        " once the groups or covariates are taken out" * bool(recipe.adjustment),
    )
    if varying.all() and not extreme.any() and not recipe.kernels:
        return None
    for b, ((name, encoding), place) in enumerate(
        zip(recipe.encodings.items(), recipe.places, strict=True)
    ):
        if b in recipe.kernels and (varying[place].any() or not encoding.width):
            _check_kernel(name, recipe.kernels[b].spreads, adjusted)
            continue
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
                f"the response {show(name)} {fault}{adjusted}, so there is nothing to predict. "
                "Add rows in which it differs, or choose another response."
            )
        if not varying[place].any():
            raise DataError(
                f"block {show(name)} has only constant columns ({listing(encoding.variables)})"
                f"{adjusted}, so it has no component. Leave it out of the spec."
            )
        if not varying[place].all():
            constant.append(f"{listing(encoding.variables[~varying[place]])} in block {show(name)}")
    if not constant:
        return None
    more = f"; and others in {len(constant) - 3} more blocks" if len(constant) > 3 else ""
    named = f"{'; '.join(constant[:3])}{more}{adjusted and ','}{adjusted}"
    return f"Constant columns get weight 0 and change no score: {named}."


def _check_kernel(name: str, spreads: Array, adjusted: str) -> None:
    if not spreads.any():
        raise DataError(
            f"the kernel of block {show(name)} has no positive part{adjusted}, so it has no "
            "component. If the block holds distances, use kernel=distance; else leave it out."
        )
    if not _SPREADS[0] < spreads.max() < _SPREADS[1]:
        raise DataError(
            f"the kernel of block {show(name)} has a standard deviation outside {_SPREADS[0]:g} to "
            f"{_SPREADS[1]:g}. Change its unit, or use block_scale=inertia."
        )


def _observed(imputed: Mask, places: Sequence[slice]) -> Mask | None:
    observed = np.column_stack(
        [2 * imputed[:, p].sum(axis=1) < max(p.stop - p.start, 1) for p in places]
    )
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
