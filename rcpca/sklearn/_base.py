"""What the estimators share: a spec and its options as parameters, and X cut into blocks."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from rcpca._arguments import whole
from rcpca._linalg import dense, slices
from rcpca.data.blocks import Blocks
from rcpca.data.containers import as_table, is_mapping, library_of
from rcpca.errors import DataError, DataWarning, SpecError, warn, warn_each
from rcpca.fitting import fit
from rcpca.result import record_of
from rcpca.spec.model import (
    Model,
    check_supported,
    check_takes_tau,
    override,
    scalings_of,
    taus_of,
    terms_of,
)
from rcpca.spec.options import NAMES, Options, fills_gaps
from rcpca.spec.parser import parse
from rcpca.spec.values import write


class Estimator(BaseEstimator):  # type: ignore[misc]
    """A subclass writes the options out in `__init__`, where scikit-learn looks for them."""

    spec: str | Model
    block_sizes: Sequence[int] | Mapping[str, int] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with contextlib.suppress(SpecError):  # fit will say what is wrong
            tags.input_tags.allow_nan = fills_gaps(self._model().options.na)
        return tags

    def _keep(self, arguments: Mapping[str, object]) -> None:
        for name in ("spec", "block_sizes", *NAMES):
            if name in arguments:
                setattr(self, name, arguments[name])

    def _model(self) -> Model:
        options = {
            name: value for name in NAMES if (value := getattr(self, name, None)) is not None
        }
        return override(self.spec if isinstance(self.spec, Model) else parse(self.spec), options)

    def _checked_model(self) -> Model:
        model = self._model()
        check_supported(model, "a scikit-learn estimator")
        if getattr(self, "tau", None) is not None:
            check_takes_tau(model)
        return model

    def _fit(self, model: Model, data: object) -> None:
        self.result_ = fit(model, data)
        self.n_iter_ = int(self.result_.convergence["iterations"].max())

    def _new_rows(self, X: Any) -> Blocks:
        check_is_fitted(self)
        fitted = record_of(self.result_).fitted
        found = fitted.find(self._blocks(X, fitted.model, reset=False))
        # A fold of a cross-validation may well hold the only rows of a rare level.
        new = fitted.prepare(found.all_wanted(), allow_unseen=True)
        warn_each(new.rows.warnings, DataWarning)
        return new

    def _blocks(self, X: Any, model: Model, reset: bool) -> object:
        if is_mapping(X) or (isinstance(X, list) and X and np.ndim(X[0]) > 1):
            raise DataError(
                "X must be one table. Put the blocks side by side, and give block_sizes."
            )
        if library_of(X) == "pyarrow":
            X = as_table(X, "X").values
        if library_of(X) == "dask":
            _check_row_order(X)
        # A frame's categories and labels are for rcpca to read, and so are missing values.
        is_frame = hasattr(X, "columns")
        X = validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=is_frame,
            accept_sparse="csr",
            ensure_min_samples=3 if reset else 1,
            ensure_all_finite=False,
        )
        if reset:
            self._columns = X.columns if is_frame else None
        elif is_frame and self._columns is None:  # as in scikit-learn, the two match by position
            X = np.asarray(X)
        elif not is_frame and self._columns is not None:
            X = pd.DataFrame(dense(X), columns=self._columns)
        if self.block_sizes is None:
            defined = any(term.selections for term in terms_of(model))
            has_levels = getattr(getattr(X, "columns", None), "nlevels", 1) > 1
            if defined or has_levels:
                return X
            if reset and (reason := _for_several_blocks(model)):
                warn(
                    f"X is taken as one block, though {reason} is meant for several. An earlier "
                    "step of a pipeline may have dropped its two-level columns. Give the size of "
                    f"each block; if one is meant, block_sizes=[{X.shape[1]}].",
                    DataWarning,
                )
            return {"X1": X}
        widths = self.block_sizes
        if not isinstance(widths, Mapping):
            widths = {f"X{b}": width for b, width in enumerate(np.atleast_1d(widths).tolist(), 1)}
        places = slices(whole("each of block_sizes", width, 1) for width in widths.values())
        if not places or places[-1].stop != X.shape[1]:
            raise DataError(
                f"block_sizes add up to {sum(widths.values())}, and X has {X.shape[1]} columns. "
                "Give the size of every block."
            )
        table, columns = as_table(X, "X"), range(X.shape[1])
        blocks = {name: table.take(columns[p]) for name, p in zip(widths, places, strict=True)}
        if table.has_columns:
            return blocks
        return {name: block.values for name, block in blocks.items()}


def _for_several_blocks(model: Model) -> str | None:
    """Return a part of the model that has a point only among several blocks, if it has one."""
    if any(str(term.name) == "X1" for term in terms_of(model)):
        return None
    options, defaults = model.options, Options()
    if options.method is not None:
        return None if options.method in ("pca", "pls") else f"method={options.method}"
    for name in ("m", "scheme", "tau_super", "deflation"):
        if (value := getattr(options, name)) != getattr(defaults, name):
            return f"{name}={write(value)}"
    for term, tau, (_, block_scale) in zip(
        terms_of(model), taus_of(model), scalings_of(model), strict=True
    ):
        if block_scale != "none":
            return f"block_scale={block_scale}"
        if tau != 1 and model.response is None and not term.kernel:
            return f"tau={write(tau)}"
    return None


def _check_row_order(X: Any) -> None:
    from rcpca.data.backends.dask_frames import is_shuffled

    if is_shuffled(X):
        raise DataError(
            "X is Dask data that has been merged, shuffled or sorted, so its rows come in a new "
            "order each time, and scikit-learn pairs rows by position. Call persist() on it first."
        )
