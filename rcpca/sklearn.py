"""A scikit-learn transformer over `rcpca.fit`. It needs scikit-learn (the extra `sklearn`)."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._extras import require
from rcpca._linalg import Array, dense, slices
from rcpca.data.containers import as_table, is_mapping, library_of
from rcpca.errors import DataError, DataWarning, SpecError
from rcpca.fitting import fit
from rcpca.inference.held_out_scores import agreement_on
from rcpca.result import record_of
from rcpca.spec.model import Model, check_takes_tau, override, terms_of
from rcpca.spec.options import NAMES
from rcpca.spec.parser import parse

require("sklearn", "sklearn", "rcpca.sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RCPCA"]


class RCPCA(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Regularized Consensus PCA as a transformer, which gives the superblock scores.

    Parameters
    ----------
    spec
        A spec or a Model.
    block_sizes
        The number of columns in each block, from left to right: a list, for blocks called X1, X2,
        ..., or a mapping from name to size. Without it, the blocks are those that the spec
        defines, or the first level of two-level columns; failing both, X is the one block X1.
    m, tau, tau_super, ncomp, ...
        The options of a spec. One that is not None overrides the spec's. As there, `tau` is for
        the terms that have no mode.

    Attributes
    ----------
    result_ : Result
        The fit.
    """

    def __init__(
        self,
        spec: str | Model = "super ~ .",
        *,
        block_sizes: Sequence[int] | Mapping[str, int] | None = None,
        method: str | None = None,
        m: float | None = None,
        scheme: str | None = None,
        tau: float | str | None = None,
        tau_super: float | str | None = None,
        ncomp: int | None = None,
        deflation: str | None = None,
        scale: bool | None = None,
        block_scale: str | None = None,
        na: str | None = None,
        algorithm: str | None = None,
        starts: int | None = None,
        seed: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        # scikit-learn reads the parameters off this signature, so each option must be written out.
        given = locals()
        for name in ("spec", "block_sizes", *NAMES):
            setattr(self, name, given[name])

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit the model to the rows of X; y is not used."""
        model = self._model()
        if model.options.na == "drop":
            raise SpecError(
                "a transformer must keep every row, so na=drop cannot work. Use na=impute."
            )
        if self.tau is not None:
            check_takes_tau(model)
        self.result_ = fit(model, self._blocks(X, model, reset=True))
        self.n_iter_ = int(self.result_.convergence["iterations"].max())
        return self

    def transform(self, X: Any) -> Array:
        """Return the superblock scores: rows x components."""
        check_is_fitted(self)
        fitted = record_of(self.result_).fitted
        # A fold of a cross-validation may well hold the only rows of a rare level.
        new = fitted.prepare(self._blocks(X, fitted.model, reset=False), allow_unseen=True)
        for message in new.warnings:
            warnings.warn(message, DataWarning, stacklevel=2)
        return fitted.scores(new.x, new.rows).consensus

    def score(self, X: Any, y: object = None) -> float:
        """Return how well the blocks agree on the rows of X, as `rcpca.tune` scores it.

        One block has nothing to agree with, and scores NaN.
        """
        check_is_fitted(self)
        return agreement_on(
            record_of(self.result_), self._blocks(X, self.result_.model, reset=False)
        )

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return comp1, comp2, ..."""
        check_is_fitted(self)
        if input_features is not None:
            if hasattr(self, "feature_names_in_") and list(input_features) != list(
                self.feature_names_in_
            ):
                raise DataError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise DataError("input_features should have length equal to n_features_in_.")
        return np.array(record_of(self.result_).components, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with contextlib.suppress(SpecError):  # fit will say what is wrong
            tags.input_tags.allow_nan = self._model().options.na == "impute"
        return tags

    def _model(self) -> Model:
        options = {name: value for name in NAMES if (value := getattr(self, name)) is not None}
        return override(self.spec if isinstance(self.spec, Model) else parse(self.spec), options)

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
        checks = {
            "accept_sparse": "csr",
            "ensure_min_samples": 3 if reset else 1,
            "ensure_all_finite": False,
        }
        X = validate_data(
            self, X, reset=reset, **{"skip_check_array": True} if is_frame else checks
        )
        if reset:
            self._columns = X.columns if is_frame else None
        elif is_frame and self._columns is None:  # as in scikit-learn, the two match by position
            X = np.asarray(X)
        elif not is_frame and self._columns is not None:
            X = pd.DataFrame(dense(X), columns=self._columns)
        if self.block_sizes is None:
            defined = any(term.selections for term in terms_of(model))
            return X if defined or getattr(getattr(X, "columns", None), "nlevels", 1) > 1 else [X]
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


def _check_row_order(X: Any) -> None:
    from rcpca.data.dask_frames import is_shuffled

    if is_shuffled(X):
        raise DataError(
            "X is Dask data that has been merged, shuffled or sorted, so its rows come in a new "
            "order each time, and scikit-learn pairs rows by position. Call persist() on it first."
        )
