"""The document of format 1 as a fit. Every array is held against the shape that it must have."""

from dataclasses import replace
from typing import Any

import numpy as np

from rcpca._linalg import Array
from rcpca.data import streaming
from rcpca.data.context import Context
from rcpca.data.encode.context import ContextEncoding
from rcpca.data.encode.gaps import Gaps
from rcpca.data.recipe import Recipe, kernels_for, scaler_for
from rcpca.data.schema import Encoding
from rcpca.data.training import Rows, Training
from rcpca.engine import Covariances, InMemory, PerBlock, Projection, Search, Solution, Tie
from rcpca.errors import SpecError
from rcpca.model.agreement import StoredAgreement
from rcpca.model.checks import array, below, index, items, optional, scalar
from rcpca.model.fitted import FittedModel
from rcpca.model.record import FitRecord
from rcpca.model.settings import engine_settings
from rcpca.model.stored_steps import adjustment_in, kernel_in
from rcpca.model.storing.archive import ArchiveError, damaged
from rcpca.model.storing.labels import decode_index, decode_label
from rcpca.model.views import BlockAxes, GroupTables, KnownViews, RowViews
from rcpca.preprocess.imputation import Imputer
from rcpca.preprocess.scaling import Scaling
from rcpca.spec.model import Model
from rcpca.spec.parser import parse
from rcpca.spec.values import names_in


def record_in(document: Any) -> FitRecord:
    """Return the fit in a document, or raise an ArchiveError."""
    try:
        return _record(document)
    except SpecError as error:
        raise ArchiveError(
            f"holds a spec that this version cannot read, so it may be from a newer rcpca. "
            f"Upgrade rcpca.\n{error}"
        ) from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise damaged("its parts do not fit together") from None


def _record(document: dict[str, Any]) -> FitRecord:
    asked, model = parse(document["spec"]["asked"]), parse(document["spec"]["fitted"])
    blocks, ncomp = len(model.blocks), model.options.ncomp
    *taus, tau_super = array(document["taus"], blocks + 1).tolist()
    *own_scores, consensus = array(document["scores"], blocks + 1, None, ncomp)
    recipe = _recipe(document["recipe"], model, len(consensus))
    settings = engine_settings(model, taus, tau_super, recipe.varying_widths)
    settings = replace(settings, gap=optional(document["gap"], float))

    def by_variable(entry: dict[str, Any], places: list[slice] = recipe.blocks) -> PerBlock:
        own, consensus = (array(entry[key], places[-1].stop, ncomp) for key in ("blocks", "super"))
        return PerBlock([own[place] for place in places], consensus)

    carried = array(document["projection"]["carried"], blocks, ncomp, ncomp)
    projection = Projection(by_variable(document["projection"], recipe.columns), list(carried))
    fitted, tables = FittedModel(model, recipe, projection), document["tables"]
    rows = _rows(document["rows"], len(consensus), fitted)
    solution = Solution(
        weights=by_variable(document["weights"]),
        loadings=by_variable(document["loadings"]),
        covariances=array(tables["covariances"], blocks, ncomp),
        correlations=array(tables["correlations"], blocks, ncomp),
        contributions=array(tables["contributions"], blocks, ncomp),
        criterion=array(tables["criterion"], ncomp),
        explained=array(tables["explained_variance"], blocks + 1, ncomp),
        block_explained=array(tables["block_explained_variance"], blocks, ncomp),
        residuals=array(tables["stationary_residuals"], blocks + 1, ncomp),
        converged=array(tables["converged"], ncomp, kinds="b"),
        searches=[_search(entry) for entry in items(document["searches"], ncomp)],
        ranks=[optional(rank, int) for rank in items(tables["ranks"], blocks)],
        # A file without these two is of a star of ellipsoids.
        links=array(tables.get("links", tables["correlations"]), len(settings.design.links), ncomp),
        ties=[_tie(entry, recipe, ncomp) for entry in items(tables.get("ties", []))],
    )
    covariances, confusions = _prediction(document.get("prediction"), fitted)
    return FitRecord(
        asked,
        fitted,
        settings,
        solution,
        _agreement(document["agreement"], len(rows), blocks, ncomp),
        rows,
        PerBlock(own_scores, consensus),
        None if document["data"] is None else _training(document["data"], recipe, rows),
        known_covariances=covariances,
        known_confusions=confusions,
        known_views=_views(document.get("views"), fitted, len(rows)),
    )


def _tie(entry: Any, recipe: Recipe, ncomp: int) -> Tie:
    block, component, *variables = items(entry, 4)
    width = recipe.varying_widths[below(block, len(recipe.blocks))]
    return Tie(block, below(component, ncomp), *(below(j, width) for j in variables))


def _prediction(entry: Any, fitted: FittedModel) -> tuple[Covariances | None, list[Array] | None]:
    model, recipe = fitted.model, fitted.recipe
    if entry is None and model.response is None:
        return None, None
    order = len(model.blocks) * model.options.ncomp
    among, variables = (
        array(entry["among"], order, order),
        array(entry["variables"], recipe.n_varying, order),
    )
    if not np.isfinite(among).all() or not np.isfinite(variables).all():
        raise ValueError("covariances")
    levels = (
        recipe.encodings[model.response].categories.values() if model.response is not None else ()
    )
    pairs = zip(items(entry["confusions"]), map(len, levels), strict=True)
    consensus = (
        entry["consensus"]
        if "consensus" in entry
        else fitted.projection.direct.consensus.T @ variables
    )
    known = Covariances(among, variables, array(consensus, model.options.ncomp, order))
    return known, [array(table, size, size) for table, size in pairs]


def _views(entry: Any, fitted: FittedModel, n: int) -> KnownViews:
    if entry is None:
        return KnownViews()
    blocks, ncomp, labels = (
        len(fitted.model.blocks),
        fitted.model.options.ncomp,
        fitted.recipe.context.groups,
    )
    groups = None
    if labels is not None:
        loadings = array(entry["group_loadings"], len(labels), fitted.recipe.n_varying, ncomp)
        groups = GroupTables(loadings, array(entry["group_explained_variance"], len(labels), ncomp))
    return KnownViews(
        RowViews(
            array(entry["partial_scores"], len(fitted.predictors), n, ncomp),
            array(entry["row_cos2"], n, ncomp),
        ),
        BlockAxes(
            array(entry["axis_shares"], blocks, ncomp),
            array(entry["partial_axes"], blocks, ncomp, ncomp),
        ),
        groups,
    )


def _encoding(block: dict[str, Any]) -> Encoding:
    rounding = array(block["rounding"], None)
    categories = {
        below(j, len(rounding)): list(map(decode_label, items(labels)))
        for j, labels in block["categories"]
    }
    columns, origin = index(block["columns"], len(rounding)), optional(block["origin"], str)
    return Encoding(columns, categories, rounding, origin)


def _recipe(entry: dict[str, Any], model: Model, n: int) -> Recipe:
    encodings = dict(zip(model.blocks, map(_encoding, entry["blocks"]), strict=True))
    width = sum(encoding.width for encoding in encodings.values())
    means, remainders, spreads, factors = (
        array(entry[key], width) for key in ("means", "remainders", "spreads", "factors")
    )
    scaling = Scaling(means, remainders, spreads, factors, scaler_for(encodings, model))
    imputer = None
    if (stored := entry["imputer"]) is not None:
        imputer = Imputer(
            array(stored["means"], width),
            array(stored["spreads"], width),
            array(stored["factors"], width, None),
            scalar(stored["noise"], float),
            scalar(stored["converged"], bool),
        )
    return _with_other_steps(Recipe(scaling, imputer, encodings=encodings), entry, model, n)


def _with_other_steps(recipe: Recipe, entry: dict[str, Any], model: Model, n: int) -> Recipe:
    """Add the groups, the covariates and the kernels that the model has."""
    options, scaler = model.options, recipe.scaling.scaler
    groups = None if options.groups is None else list(map(decode_label, items(entry["groups"])))
    names, adjustment = names_in(options.adjust), None
    covariates = dict(zip(names, map(_encoding, entry.get("covariates", [])), strict=True))
    if groups is not None or covariates:
        sizes = (
            1 if groups is None else len(groups),
            sum(each.width for each in covariates.values()),
        )
        scaled = scaler.scaled & (groups is not None)
        adjustment = adjustment_in(entry["adjustment"], *sizes, scaled, scaler.indicators)
    kernels, matrices = {}, {}
    for (b, kind), stored in zip(kernels_for(model).items(), entry.get("kernels", []), strict=True):
        place = (recipe.blocks if kind.takes_prepared else recipe.places)[b]
        kernels[b] = kernel_in(stored, kind, place.stop - place.start, n, adjustment)
        if kind.is_given:
            matrices[model.blocks[b]] = matrix = _encoding(stored["matrix"])
            items(list(matrix.columns), n)
    context = ContextEncoding(groups, covariates)
    return replace(
        recipe, adjustment=adjustment, kernels=kernels, matrices=matrices, context=context
    )


def _rows(entry: dict[str, Any], n: int, fitted: FittedModel) -> Rows:
    blocks, labels, groups, weights = (
        len(fitted.model.blocks),
        fitted.recipe.context.groups,
        None,
        None,
    )
    if labels is not None:
        groups = array(entry["groups"], n, kinds="i").astype(np.intp)
        if not np.array_equal(np.unique(groups), np.arange(len(labels))):
            raise ValueError("groups")
    if fitted.model.options.row_weights is not None:
        weights = array(entry["weights"], n)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError("weights")
    gaps, observed = entry["gaps"], entry["observed"]
    if gaps is not None:
        cells = {scalar(name, str): scalar(number, int) for name, number in gaps["cells"]}
        gaps = Gaps(cells, scalar(gaps["absent_rows"], int), decode_index(gaps["labels"]))
        below(len(gaps.rows), sum(cells.values()) + 1)
    return Rows(
        labels=index(entry["labels"], n),
        labelled=scalar(entry["labelled"], bool),
        gaps=gaps,
        observed=None if observed is None else array(observed, n, blocks, kinds="b"),
        warnings=[scalar(warning, str) for warning in items(entry["warnings"])],
        label_warning=optional(entry["label_warning"], str),
        groups=groups,
        weights=weights,
    )


def _agreement(entry: dict[str, Any], n: int, blocks: int, ncomp: int) -> StoredAgreement:
    plain, adjusted = (
        table if isinstance(table, str) else array(table, blocks + 1, blocks + 1)
        for table in (entry["rv"], entry["rv_adjusted"])
    )
    own_scores = entry["own_scores"]
    return StoredAgreement(
        array(entry["undeflated_correlations"], blocks, ncomp),
        [below(b, blocks) for b in items(entry["explained_by_shape"])],
        None if own_scores is None else array(own_scores, blocks, n, ncomp),
        plain,
        adjusted,
    )


def _search(entry: dict[str, Any]) -> Search:
    history = array(entry["history"], None)
    return Search(
        history=history,
        progress=array(entry["progress"], len(history)),
        residuals=array(entry["residuals"], len(history) - 1),
        optima=tuple(array(entry["optima"], None).tolist()),
        excess=float(array(entry["excess"])),
        starts=scalar(entry["starts"], int),
        period=scalar(entry["period"], int),
        converged=scalar(entry["converged"], bool),
        oscillating=scalar(entry["oscillating"], bool),
        proved=scalar(entry["proved"], bool),
        tied=scalar(entry["tied"], bool),
    )


def _training(entry: dict[str, Any], recipe: Recipe, rows: Rows) -> Training:
    n = len(rows)
    if "raw" in entry:
        pairs = zip(entry["raw"], recipe.widths.values(), strict=True)
        raws = [_raw_block(block, n, width) for block, width in pairs]
        return Training(streaming.store(raws, recipe.places, recipe.scaling))
    imputed, width = entry["imputed"], len(recipe.varying)
    training = Training(
        InMemory(array(entry["prepared"], n, recipe.columns[-1].stop)),
        None if imputed is None else array(imputed, n, width, kinds="b"),
    )
    if recipe.only_scales and rows.weights is None:
        return training
    covariates = None
    if recipe.context.covariates:
        covariates = array(
            entry["covariates"], n, sum(e.width for e in recipe.context.covariates.values())
        )
    given = [b for b, kernel in recipe.kernels.items() if kernel.kind.is_given]
    matrices = {b: array(each, n, n) for b, each in zip(given, entry["matrices"], strict=True)}
    context = Context(rows.groups, covariates, rows.weights, matrices)
    return replace(training, original=array(entry["original"], n, width), context=context)


def _raw_block(entry: Any, n: int, width: int) -> Any:
    if not isinstance(entry, dict):
        return array(entry, n, width, kinds="biuf")
    from scipy.sparse import csr_array  # slow to import

    columns, starts = (array(entry[key], None, kinds="i") for key in ("columns", "starts"))
    matrix = csr_array((array(entry["values"], None), columns, starts), (n, width))
    matrix.check_format(full_check=True)  # SciPy's compiled code trusts these positions
    return matrix
