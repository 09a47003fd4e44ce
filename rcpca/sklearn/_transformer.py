"""The transformer `RCPCA`, for a spec without a response."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from rcpca._linalg import Array
from rcpca._memory import members_report_memory_error
from rcpca.data.containers import as_user_data
from rcpca.errors import DataError, SpecError
from rcpca.model.metrics import score_block_correlation
from rcpca.result import get_record
from rcpca.sklearn._base import BaseRCPCA, split_columns
from rcpca.spec.model import Model
from rcpca.spec.options import document_options


@document_options
@members_report_memory_error
class RCPCA(TransformerMixin, BaseRCPCA):  # type: ignore[misc]
    """Regularized Consensus PCA as a transformer, which gives the superblock scores.

    Every option of a spec is also a parameter, which overrides the spec unless it is None.

    Parameters
    ----------
    spec
        A spec or a Model, without a response.
    block_sizes
        The number of columns in each block, from left to right: a list, for blocks called X1, X2,
        ..., or a mapping from name to size. Without it, the blocks are those that the spec
        defines, or the first level of two-level columns; failing both, X is the one block X1.

    Attributes
    ----------
    result_ : Result
        The fit.

    References
    ----------
    Tenenhaus, M., Tenenhaus, A. and Groenen, P. J. F. Regularized Consensus PCA.

    Examples
    --------
    >>> import rcpca
    >>> from rcpca.sklearn import RCPCA
    >>> import pandas as pd
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> X = pd.concat(mice, axis=1)
    >>> RCPCA(method="mfa", ncomp=2).fit_transform(X).shape
    (40, 2)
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
        scale: bool | str | None = None,
        block_scale: str | None = None,
        na: str | None = None,
        priors: str | None = None,
        algorithm: str | None = None,
        starts: int | None = None,
        seed: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        signed: bool | None = None,
        keep: int | str | None = None,
        sparsity: float | str | None = None,
        groups: str | Sequence[str] | None = None,
        adjust: str | Sequence[str] | None = None,
        row_weights: str | None = None,
        subject: str | None = None,
        series: bool | None = None,
    ) -> None:
        self._store_params(locals())

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X
            The training rows, with the columns of all the blocks side by side.
        y
            Ignored. It is accepted for compatibility with pipelines.

        Returns
        -------
        self
            The fitted estimator.
        """
        model = self._build_checked_model()
        if model.response is not None:
            raise SpecError(
                "RCPCA does not use y, so its spec cannot have a response. Use RCPCARegressor or "
                "RCPCAClassifier."
            )
        self._fit_model(model, self._to_blocks(X, model, reset=True))
        return self

    def transform(self, X: Any) -> Array:
        """Return the superblock scores.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.

        Returns
        -------
        array
            Rows x components.
        """
        new = self._preprocess_new_rows(X)
        return get_record(self.result_).fitted.compute_scores(new).consensus

    def inverse_transform(self, X: Any) -> Any:
        """Return the least-squares reconstruction of the features from scores.

        Parameters
        ----------
        X
            Superblock scores, as `transform` returns them.

        Returns
        -------
        array
            The columns that `fit` was given, in the units of `Result.inverse_transform`. A column
            that the model does not use is NaN. With categories, the dtype is object.
        """
        check_is_fitted(self)
        blocks = self.result_.inverse_transform(X)
        table = pd.concat(blocks.values(), axis=1).set_axis(self._locate_features(), axis=1)
        table = table.loc[:, ~table.columns.duplicated()]  # a feature may be in several blocks
        return table.reindex(columns=range(self.n_features_in_)).to_numpy()

    def _locate_features(self) -> list[int]:
        """Return the position in X of each column of each block of the fit."""
        # A row that holds its own positions shows where the conversion to blocks takes them.
        row = np.arange(self.n_features_in_)[None]
        probe = row if self._columns is None else pd.DataFrame(row, columns=self._columns)
        data = probe if self.block_sizes is None else split_columns(probe, self.block_sizes)
        positions: dict[tuple[str | None, str], int] = {}
        for name, table in as_user_data(data).tables.items():
            for column, position in zip(table.column_names, np.ravel(table.values), strict=True):
                positions[name, column] = int(position)
                positions[None, column] = int(position)

        located = []
        for name, encoding in get_record(self.result_).schema.encodings.items():
            for column in map(str, encoding.columns):
                in_any_table = positions[None, column]
                located.append(positions.get((encoding.origin or name, column), in_any_table))
        return located

    def score(self, X: Any, y: object = None) -> float:
        """Return how well the blocks agree on the rows of X, as `rcpca.tune` scores it.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.
        y
            Ignored. It is accepted for compatibility with pipelines.

        Returns
        -------
        float
            The mean correlation between the blocks' components. It is NaN for a single block, which
            has no other to agree with.
        """
        check_is_fitted(self)
        blocks = self._to_blocks(X, self.result_.model, reset=False)
        return score_block_correlation(get_record(self.result_), blocks)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the components.

        Parameters
        ----------
        input_features
            The names of the columns of X. If given, they are only checked against those in `fit`.

        Returns
        -------
        array
            comp1, comp2, ...
        """
        check_is_fitted(self)
        if input_features is not None:
            fitted_names = getattr(self, "feature_names_in_", input_features)
            if list(input_features) != list(fitted_names):
                raise DataError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise DataError("input_features should have length equal to n_features_in_.")
        return np.array(get_record(self.result_).component_names, dtype=object)
