"""The document of format 1 as a fit. Every array is held against the shape that it must have."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.data import streaming
from rcpca.data.encoding import Encoding
from rcpca.data.gathering import Gaps
from rcpca.data.imputation import Imputer
from rcpca.data.recipe import Recipe, scaler_for
from rcpca.data.scaling import Scaling
from rcpca.data.training import Rows, Training
from rcpca.engine import Covariances, InMemory, PerBlock, Projection, Search, Solution, Tie
from rcpca.errors import SpecError
from rcpca.model.agreement import StoredAgreement
from rcpca.model.archive import ArchiveError, damaged
from rcpca.model.fitted import FittedModel
from rcpca.model.labels import decode_index, decode_label
from rcpca.model.record import FitRecord
from rcpca.model.settings import engine_settings
from rcpca.spec.model import Model
from rcpca.spec.parser import parse

T = TypeVar("T")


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
    *taus, tau_super = _array(document["taus"], blocks + 1).tolist()
    recipe = _recipe(document["recipe"], model)
    settings = engine_settings(model, taus, tau_super, recipe.varying_widths)
    settings = replace(settings, gap=_optional(document["gap"], float))

    def by_variable(entry: dict[str, Any]) -> PerBlock:
        own, consensus = (_array(entry[k], recipe.n_varying, ncomp) for k in ("blocks", "super"))
        return PerBlock([own[place] for place in recipe.blocks], consensus)

    carried = _array(document["projection"]["carried"], blocks, ncomp, ncomp)
    projection = Projection(by_variable(document["projection"]), list(carried))
    *own_scores, consensus = _array(document["scores"], blocks + 1, None, ncomp)
    rows, tables = _rows(document["rows"], len(consensus), blocks), document["tables"]
    solution = Solution(
        weights=by_variable(document["weights"]),
        loadings=by_variable(document["loadings"]),
        covariances=_array(tables["covariances"], blocks, ncomp),
        correlations=_array(tables["correlations"], blocks, ncomp),
        contributions=_array(tables["contributions"], blocks, ncomp),
        criterion=_array(tables["criterion"], ncomp),
        explained=_array(tables["explained_variance"], blocks + 1, ncomp),
        block_explained=_array(tables["block_explained_variance"], blocks, ncomp),
        residuals=_array(tables["stationary_residuals"], blocks + 1, ncomp),
        converged=_array(tables["converged"], ncomp, kinds="b"),
        searches=[_search(entry) for entry in _list(document["searches"], ncomp)],
        ranks=[_optional(rank, int) for rank in _list(tables["ranks"], blocks)],
        # A file without these two is of a star of ellipsoids.
        links=_array(
            tables.get("links", tables["correlations"]), len(settings.design.links), ncomp
        ),
        ties=[_tie(entry, recipe, ncomp) for entry in _list(tables.get("ties", []))],
    )
    covariances, confusions = _prediction(document.get("prediction"), model, recipe)
    return FitRecord(
        asked,
        FittedModel(model, recipe, projection),
        settings,
        solution,
        _agreement(document["agreement"], len(rows), blocks, ncomp),
        rows,
        PerBlock(own_scores, consensus),
        None if document["data"] is None else _training(document["data"], recipe, len(rows)),
        known_covariances=covariances,
        known_confusions=confusions,
    )


def _tie(entry: Any, recipe: Recipe, ncomp: int) -> Tie:
    block, component, *variables = _list(entry, 4)
    width = recipe.varying_widths[_below(block, len(recipe.blocks))]
    return Tie(block, _below(component, ncomp), *(_below(j, width) for j in variables))


def _prediction(
    entry: Any, model: Model, recipe: Recipe
) -> tuple[Covariances | None, list[Array] | None]:
    if entry is None and model.response is None:
        return None, None
    order = len(model.blocks) * model.options.ncomp
    among, variables = (
        _array(entry["among"], order, order),
        _array(entry["variables"], recipe.n_varying, order),
    )
    if not np.isfinite(among).all() or not np.isfinite(variables).all():
        raise ValueError("covariances")
    levels = (
        recipe.encodings[model.response].categories.values() if model.response is not None else ()
    )
    pairs = zip(_list(entry["confusions"]), map(len, levels), strict=True)
    return Covariances(among, variables), [_array(table, size, size) for table, size in pairs]


def _recipe(entry: dict[str, Any], model: Model) -> Recipe:
    encodings = {}
    for name, block in zip(model.blocks, entry["blocks"], strict=True):
        rounding = _array(block["rounding"], None)
        categories = {
            _below(j, len(rounding)): list(map(decode_label, _list(labels)))
            for j, labels in block["categories"]
        }
        columns, origin = _index(block["columns"], len(rounding)), _optional(block["origin"], str)
        encodings[name] = Encoding(columns, categories, rounding, origin)
    width = sum(encoding.width for encoding in encodings.values())
    means, remainders, spreads, factors = (
        _array(entry[key], width) for key in ("means", "remainders", "spreads", "factors")
    )
    scaling = Scaling(means, remainders, spreads, factors, scaler_for(encodings, model.options))
    imputer = None
    if (stored := entry["imputer"]) is not None:
        imputer = Imputer(
            _array(stored["means"], width),
            _array(stored["spreads"], width),
            _array(stored["factors"], width, None),
            _scalar(stored["noise"], float),
            _scalar(stored["converged"], bool),
        )
    return Recipe(encodings, scaling, imputer)


def _rows(entry: dict[str, Any], n: int, blocks: int) -> Rows:
    gaps, observed = entry["gaps"], entry["observed"]
    if gaps is not None:
        cells = {_scalar(name, str): _scalar(number, int) for name, number in gaps["cells"]}
        gaps = Gaps(cells, _scalar(gaps["absent_rows"], int), decode_index(gaps["labels"]))
        _below(len(gaps.rows), sum(cells.values()) + 1)
    return Rows(
        labels=_index(entry["labels"], n),
        labelled=_scalar(entry["labelled"], bool),
        gaps=gaps,
        observed=None if observed is None else _array(observed, n, blocks, kinds="b"),
        warnings=[_scalar(warning, str) for warning in _list(entry["warnings"])],
        label_warning=_optional(entry["label_warning"], str),
    )


def _agreement(entry: dict[str, Any], n: int, blocks: int, ncomp: int) -> StoredAgreement:
    plain, adjusted = (
        table if isinstance(table, str) else _array(table, blocks + 1, blocks + 1)
        for table in (entry["rv"], entry["rv_adjusted"])
    )
    own_scores = entry["own_scores"]
    return StoredAgreement(
        _array(entry["undeflated_correlations"], blocks, ncomp),
        [_below(b, blocks) for b in _list(entry["explained_by_shape"])],
        None if own_scores is None else _array(own_scores, blocks, n, ncomp),
        plain,
        adjusted,
    )


def _search(entry: dict[str, Any]) -> Search:
    history = _array(entry["history"], None)
    return Search(
        history=history,
        progress=_array(entry["progress"], len(history)),
        residuals=_array(entry["residuals"], len(history) - 1),
        optima=tuple(_array(entry["optima"], None).tolist()),
        excess=float(_array(entry["excess"])),
        starts=_scalar(entry["starts"], int),
        period=_scalar(entry["period"], int),
        converged=_scalar(entry["converged"], bool),
        oscillating=_scalar(entry["oscillating"], bool),
        proved=_scalar(entry["proved"], bool),
        tied=_scalar(entry["tied"], bool),
    )


def _training(entry: dict[str, Any], recipe: Recipe, n: int) -> Training:
    if "raw" in entry:
        pairs = zip(entry["raw"], recipe.widths.values(), strict=True)
        raws = [_raw_block(block, n, width) for block, width in pairs]
        return Training(streaming.store(raws, recipe.places, recipe.scaling))
    imputed = entry["imputed"]
    return Training(
        InMemory(_array(entry["prepared"], n, recipe.n_varying)),
        None if imputed is None else _array(imputed, n, len(recipe.varying), kinds="b"),
    )


def _raw_block(entry: Any, n: int, width: int) -> Any:
    if not isinstance(entry, dict):
        return _array(entry, n, width, kinds="biuf")
    from scipy.sparse import csr_array  # slow to import

    columns, starts = (_array(entry[key], None, kinds="i") for key in ("columns", "starts"))
    matrix = csr_array((_array(entry["values"], None), columns, starts), (n, width))
    matrix.check_format(full_check=True)  # SciPy's compiled code trusts these positions
    return matrix


def _array(value: Any, *shape: int | None, kinds: str = "f") -> Any:
    """Return an array that has this shape, where None is any length."""
    lengths = zip(value.shape, shape, strict=True)
    if value.dtype.kind not in kinds or any(want not in (None, has) for has, want in lengths):
        raise ValueError(value.shape)
    return value.astype(float, copy=False) if kinds == "f" else value


def _index(entry: dict[str, Any], length: int) -> pd.Index:
    index = decode_index(entry)
    if len(index) != length:
        raise ValueError(len(index))
    return index


def _list(value: Any, length: int | None = None) -> list[Any]:
    if length not in (None, len(_scalar(value, list))):
        raise ValueError(length)
    return list(value)


def _scalar(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError(value)
    return value


def _optional(value: Any, kind: type[T]) -> T | None:
    return None if value is None else _scalar(value, kind)


def _below(value: Any, end: int) -> int:
    if not 0 <= _scalar(value, int) < end:
        raise ValueError(value)
    return int(value)
