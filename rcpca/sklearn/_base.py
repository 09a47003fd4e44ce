"""The estimators' base class: it turns their parameters into a Model, and X into blocks."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from rcpca._arguments import check_integer
from rcpca._linalg import make_slices, to_dense
from rcpca.data.blocks import Blocks
from rcpca.data.containers import as_table, get_library, is_mapping
from rcpca.errors import DataError, DataWarning, SpecError, warn, warn_each
from rcpca.fitting import fit
from rcpca.result import get_record
from rcpca.spec.model import (
    Model,
    check_supported,
    check_tau_applies,
    get_scalings,
    get_taus,
    get_terms,
    override_options,
)
from rcpca.spec.options import OPTION_NAMES, Options, imputes_missing
from rcpca.spec.parser import parse
from rcpca.spec.values import format_spec_value


class BaseRCPCA(BaseEstimator):  # type: ignore[misc]
    """An estimator whose parameters are a spec, the sizes of the blocks, and the spec's options.

    Each subclass lists the options in the signature of `__init__`, where scikit-learn finds them.
    """

    spec: str | Model
    block_sizes: Sequence[int] | Mapping[str, int] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with contextlib.suppress(SpecError):  # fit will say what is wrong
            tags.input_tags.allow_nan = imputes_missing(self._build_model().options.na)
        return tags

    def _store_params(self, arguments: Mapping[str, object]) -> None:
        """Store the arguments of `__init__` unchanged, as scikit-learn requires."""
        for name in ("spec", "block_sizes", *OPTION_NAMES):
            if name in arguments:
                setattr(self, name, arguments[name])

    def _build_model(self) -> Model:
        """Return the spec's model, with its options overridden by the parameters that are set."""
        parameters = {name: getattr(self, name, None) for name in OPTION_NAMES}
        options = {name: value for name, value in parameters.items() if value is not None}
        model = self.spec if isinstance(self.spec, Model) else parse(self.spec)
        return override_options(model, options)

    def _build_checked_model(self) -> Model:
        """Return the model, or raise if an estimator cannot fit it."""
        model = self._build_model()
        check_supported(model, "a scikit-learn estimator")
        tau = getattr(self, "tau", None)
        if tau is not None and not isinstance(tau, Mapping):
            check_tau_applies(model)
        return model

    def _fit_model(self, model: Model, data: object) -> None:
        """Fit the model, and set the fitted attributes."""
        self.result_ = fit(model, data)
        self.n_iter_ = int(self.result_.convergence["iterations"].max())

    def _preprocess_new_rows(self, X: Any) -> Blocks:
        """Return the rows of X, encoded and preprocessed as the training rows were."""
        check_is_fitted(self)
        fitted = get_record(self.result_).fitted
        tables = fitted.match_new_data(self._to_blocks(X, fitted.model, reset=False))
        # A fold of a cross-validation may well hold the only rows of a rare level.
        new = fitted.preprocess(tables.select_all_predictors(), allow_unseen=True)
        warn_each(new.rows.warnings, DataWarning)
        return new

    def _to_blocks(self, X: Any, model: Model, reset: bool) -> object:
        """Validate X, and return it as data for `rcpca.fit`. `reset` is True when fitting."""
        X = self._validate_table(X, reset)
        if self.block_sizes is not None:
            return split_columns(X, self.block_sizes)

        spec_defines_blocks = any(term.selections for term in get_terms(model))
        has_two_level_columns = hasattr(X, "columns") and getattr(X.columns, "nlevels", 1) > 1
        if spec_defines_blocks or has_two_level_columns:
            return X
        setting = _find_multiblock_setting(model) if reset else None
        if setting:
            warn(
                f"X is taken as one block, though {setting} is meant for several. An earlier "
                "step of a pipeline may have dropped its two-level columns. Give the size of "
                f"each block; if one is meant, block_sizes=[{X.shape[1]}].",
                DataWarning,
            )
        return {"X1": X}

    def _validate_table(self, X: Any, reset: bool) -> Any:
        """Check that X is one table, and return it as a frame or an array, as it was in `fit`."""
        if is_mapping(X) or (isinstance(X, list) and X and np.ndim(X[0]) > 1):
            raise DataError(
                "X must be one table. Put the blocks side by side, and give block_sizes."
            )
        if get_library(X) == "pyarrow":
            X = as_table(X, "X").values
        if get_library(X) == "dask":
            _check_row_order(X)
        # rcpca itself handles a frame's categories and labels, and any missing values.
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
            return X
        # As elsewhere in scikit-learn, the columns of a frame and an array match by position.
        if is_frame and self._columns is None:
            return np.asarray(X)
        if not is_frame and self._columns is not None:
            return pd.DataFrame(to_dense(X), columns=self._columns)
        return X


def split_columns(X: Any, block_sizes: Sequence[int] | Mapping[str, int]) -> dict[str, Any]:
    """Split the columns of X into consecutive blocks, by default named X1, X2, ..."""
    if not isinstance(block_sizes, Mapping):
        sizes = np.atleast_1d(block_sizes).tolist()
        block_sizes = {f"X{b}": size for b, size in enumerate(sizes, 1)}
    block_slices = make_slices(
        check_integer("each of block_sizes", size, 1) for size in block_sizes.values()
    )
    if not block_slices or block_slices[-1].stop != X.shape[1]:
        raise DataError(
            f"block_sizes add up to {sum(block_sizes.values())}, and X has {X.shape[1]} columns. "
            "Give the size of every block."
        )
    table = as_table(X, "X")
    blocks = {}
    for name, columns in zip(block_sizes, block_slices, strict=True):
        block = table.take_columns(range(columns.start, columns.stop))
        blocks[name] = block if table.has_column_labels else block.values
    return blocks


def _find_multiblock_setting(model: Model) -> str | None:
    """Return a setting of the model, such as "m=4", that makes sense only for several blocks."""
    if any(str(term.name) == "X1" for term in get_terms(model)):
        return None
    options = model.options
    if options.method is not None:
        return None if options.method in ("pca", "pls") else f"method={options.method}"
    defaults = Options()
    for name in ("m", "scheme", "tau_super", "deflation"):
        value = getattr(options, name)
        if value != getattr(defaults, name):
            return f"{name}={format_spec_value(value)}"
    for term, tau, (_, block_scale) in zip(
        get_terms(model), get_taus(model), get_scalings(model), strict=True
    ):
        if block_scale != "none":
            return f"block_scale={block_scale}"
        if tau != 1 and model.response is None and not term.kernel:
            return f"tau={format_spec_value(tau)}"
    return None


def _check_row_order(X: Any) -> None:
    """Raise if the rows of a Dask frame come in no fixed order."""
    from rcpca.data.backends.dask import is_shuffled

    if is_shuffled(X):
        raise DataError(
            "X is Dask data that has been merged, shuffled or sorted, so its rows come in a new "
            "order each time, and scikit-learn pairs rows by position. Call persist() on it first."
        )
