"""The regressor and the classifier, which fit a spec whose response is y."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from rcpca._linalg import Array
from rcpca._memory import members_report_memory_error
from rcpca._text import pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, as_table, as_user_data
from rcpca.engine import TooManyComponentsError
from rcpca.errors import DataError, SpecError
from rcpca.result import get_record
from rcpca.sklearn._base import BaseRCPCA
from rcpca.spec.model import Model, get_terms, get_transforms, has_explicit_option, override_options
from rcpca.spec.options import document_options
from rcpca.spec.terms import Term


class _SupervisedRCPCA(BaseRCPCA):
    """The base of the estimators with a response, which is the first block of their model."""

    def __init__(
        self,
        spec: str | Model = "y ~ .",
        *,
        block_sizes: Sequence[int] | Mapping[str, int] | None = None,
        method: str | None = None,
        m: float | None = None,
        signed: bool | None = None,
        tau: float | str | None = None,
        keep: int | str | None = None,
        sparsity: float | str | None = None,
        ncomp: int | None = None,
        deflation: str | None = None,
        scale: bool | str | None = None,
        block_scale: str | None = None,
        groups: str | Sequence[str] | None = None,
        adjust: str | Sequence[str] | None = None,
        row_weights: str | None = None,
        subject: str | None = None,
        series: bool | None = None,
        na: str | None = None,
        priors: str | None = None,
        algorithm: str | None = None,
        starts: int | None = None,
        seed: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self._store_params(locals())

    def _check_fit_inputs(self, X: Any, y: object) -> tuple[Model, UserData]:
        """Check the spec, X and the presence of y. Return the model, and X as blocks."""
        model = self._build_checked_model()
        if model.response is None or _get_response_term(model).selections:
            raise SpecError(
                f"the spec of {type(self).__name__} starts with a name for y, as in y ~ . or "
                "B(y) ~ S(., keep=20)."
            )
        if y is None:
            raise DataError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        data = as_user_data(self._to_blocks(X, model, reset=True))
        if model.response in data.blocks:
            raise SpecError(
                f"X has a block called {quote_label(model.response)}. Give y another name."
            )
        return model, data

    def _fit_with_response(self, model: Model, data: UserData, y: pd.DataFrame) -> None:
        """Add y to the blocks, and fit. As in scikit-learn, y is paired with X by position."""
        first_table = next(iter(data.tables.values()))
        n_rows = len(first_table.rows)  # 0 for a Dask frame, which has not been read yet
        if n_rows and len(y) != n_rows:
            raise DataError(
                f"X has {pluralize(n_rows, 'row')} and y has {len(y):,}. Give y one for each."
            )
        response = replace(as_table(y.reset_index(drop=True), "y"), has_row_labels=False)
        self._fit_model(model, replace(data, blocks={str(model.response): response} | data.blocks))

    def _predict_response(self, X: Any) -> Array:
        """Return the expected value of each column of the response; for classes, probabilities."""
        new = self._preprocess_new_rows(X)
        return get_record(self.result_).predict(0, new)


@document_options
@members_report_memory_error
class RCPCARegressor(RegressorMixin, _SupervisedRCPCA):  # type: ignore[misc]
    """Regression on the components of blocks. With the default spec, (multiblock) PLS regression.

    Each option of a spec is also a parameter, which overrides the spec unless it is None.

    Parameters
    ----------
    spec
        A spec or a Model with a response, such as ``"y ~ S(., keep=20)"``. Whatever its name, the
        response is y. Under ``"log(y) ~ ."`` the predictions are on the transformed scale. `score`
        allows for that, but scikit-learn's other scorers do not: for those, transform y yourself.
    block_sizes
        The number of columns in each block, from left to right, as for `RCPCA`.

    Attributes
    ----------
    result_ : Result
        The fit. Its `coefficients` and `intercepts` give the predictions.

    References
    ----------
    Westerhuis, J. A., Kourti, T. and MacGregor, J. F. (1998). Analysis of multiblock and
    hierarchical PCA and PLS models. Journal of Chemometrics 12, 301-321.

    Examples
    --------
    >>> import rcpca
    >>> from rcpca.sklearn import RCPCARegressor
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> X, y = mice["gene"], mice["lipid"]["C16.0"]
    >>> round(float(RCPCARegressor(ncomp=2, scale=True).fit(X, y).score(X, y)), 2)
    0.76
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to a numeric response.

        Parameters
        ----------
        X
            The training rows, with the columns of all the blocks side by side.
        y
            The response, with one column or several.

        Returns
        -------
        self
            The fitted estimator.
        """
        model, data = self._check_fit_inputs(X, y)
        if _get_response_term(model).is_factor:
            raise SpecError(
                "factor(...) makes classes of y, and RCPCARegressor predicts numbers. Use "
                "RCPCAClassifier."
            )
        values = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        self._is_y_1d = values.ndim == 1
        names = [model.response] if self._is_y_1d else getattr(y, "columns", None)
        self._fit_with_response(model, data, pd.DataFrame(values, columns=names))
        return self

    def predict(self, X: Any) -> Array:
        """Predict the response.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.

        Returns
        -------
        array
            The predictions, with as many dimensions as y had in `fit`.
        """
        predictions = self._predict_response(X)
        return predictions[:, 0] if self._is_y_1d else predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination of the predictions.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.
        y
            Their observed response. Any transform of the response in the spec is applied to it.
        sample_weight
            A weight for each row in the score. By default the rows count equally.

        Returns
        -------
        float
            R2, averaged over the columns of y.
        """
        new = self._preprocess_new_rows(X)
        record = get_record(self.result_)
        predictions = record.predict(0, new)
        if record.model.response not in get_transforms(record.model):
            return float(r2_score(y, predictions, sample_weight=sample_weight))

        pipeline = record.pipeline.select_blocks([0])
        values = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        values = values.reshape(len(values), -1)
        shape = (len(new), pipeline.encoded_schema.block_slices[0].stop)
        if values.shape != shape:
            raise DataError(f"y has the shape {values.shape}, and X and the fit need {shape}.")
        y_true = pipeline.apply_transforms(
            Blocks(values, pipeline.encoded_schema, new.rows, new.context)
        ).values
        is_complete = ~np.isnan(y_true).any(axis=1)  # the transform missing(y) gives NaN
        weights = None if sample_weight is None else np.asarray(sample_weight)[is_complete]
        return float(r2_score(y_true[is_complete], predictions[is_complete], sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@document_options
@members_report_memory_error
class RCPCAClassifier(ClassifierMixin, _SupervisedRCPCA):  # type: ignore[misc]
    """Classification by a discriminant analysis of the components of blocks.

    Unless `ncomp` is given, there is one component fewer than there are classes, or as many as X
    allows. Each option of a spec is also a parameter, which overrides the spec unless it is None.

    Parameters
    ----------
    spec, block_sizes
        As for `RCPCARegressor`.

    Attributes
    ----------
    classes_ : array
        The classes, in the order of the columns of `predict_proba`.
    result_ : Result
        The fit.

    References
    ----------
    Tenenhaus, A. et al. (2014). Variable selection for generalized canonical correlation
    analysis. Biostatistics 15, 569-583.

    Examples
    --------
    >>> import rcpca
    >>> from rcpca.sklearn import RCPCAClassifier
    >>> import pandas as pd
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> X = pd.concat(mice, axis=1)
    >>> classifier = RCPCAClassifier("y ~ S(., keep=5)", scale=True)
    >>> classifier.fit(X, mice.metadata["diet"]).predict(X[:2]).tolist()
    ['lin', 'sun']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to a categorical response.

        Parameters
        ----------
        X
            The training rows, with the columns of all the blocks side by side.
        y
            The class of each row.

        Returns
        -------
        self
            The fitted estimator.
        """
        model, data = self._check_fit_inputs(X, y)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise DataError(
                f"y has the one class {quote_label(self.classes_.tolist()[0])}, so there is "
                "nothing to predict. Add rows of another."
            )
        classes = pd.Categorical.from_codes(codes, pd.Index(self.classes_))
        response = pd.DataFrame({model.response: classes})

        has_default_ncomp = not has_explicit_option(model, "ncomp")
        options = {"ncomp": len(self.classes_) - 1} if has_default_ncomp else {}
        try:
            self._fit_with_response(override_options(model, options), data, response)
        except DataError as error:
            cause = error.__context__
            if not (
                has_default_ncomp and isinstance(cause, TooManyComponentsError) and cause.max_ncomp
            ):
                raise
            self._fit_with_response(
                override_options(model, {"ncomp": cause.max_ncomp}), data, response
            )

        n_encoded_classes = get_record(self.result_).predictor.get_target(0).encoding.n_variables
        if n_encoded_classes != len(self.classes_):
            del self.result_
            raise DataError("some classes of y differ only in spaces. Spell those the same way.")
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.

        Returns
        -------
        array
            Rows x classes, in the order of `classes_`.
        """
        return self._predict_response(X)

    def predict(self, X: Any) -> Any:
        """Predict the class of each row.

        Parameters
        ----------
        X
            Rows with the same columns as in `fit`.

        Returns
        -------
        array
            The most probable classes.
        """
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]


def _get_response_term(model: Model) -> Term:
    """Return the response's term, which need not be the first of a requested model."""
    return next(term for term in get_terms(model) if term.name and term.name.text == model.response)
