"""Result: the public view of a fit, which labels the arrays of its FitRecord."""

from collections.abc import Hashable, Iterable
from functools import cache, cached_property

import numpy as np
import pandas as pd

from rcpca._arguments import check_boolean, check_choice, check_instance, check_integer
from rcpca._linalg import Array
from rcpca._memory import members_report_memory_error
from rcpca._text import escape_controls, escape_for_console, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.new_data import NewData
from rcpca.engine import PerBlock
from rcpca.errors import (
    DataError,
    DataWarning,
    SpecError,
    properties_raise_attribute_error,
    warn,
    warn_each,
)
from rcpca.model.fitted import FittedModel
from rcpca.model.interpretation import compute_row_contributions, compute_vip
from rcpca.model.prediction import resolve_target_block
from rcpca.model.reconstruction import reconstruct_blocks
from rcpca.model.record import FitRecord, make_component_names
from rcpca.model.scoring import score_new_data
from rcpca.report import fit_facts
from rcpca.report.document import format_percent
from rcpca.report.fit_tables import MAX_BLOCKS, MAX_COMPONENTS, make_fit_document
from rcpca.report.summary import Summary
from rcpca.report.table_dict import TableDict
from rcpca.report.text import wrap_text
from rcpca.report.tidy import TIDY_TABLES
from rcpca.spec.model import Model, check_supported, get_links, get_transforms
from rcpca.spec.terms import SUPER


@members_report_memory_error
@properties_raise_attribute_error
class Result:
    """A fitted model, as `rcpca.fit` and `rcpca.load` return it.

    Components are the columns ``comp1``, ``comp2``, ... Blocks keep the spec's order, and rows and
    variables keep their labels. Variances and covariances divide by n. A result has its own copy
    of the data, so changing the original afterwards does not change it. A table that a fit does
    not have, such as `vip` without a response, raises an error that is also an AttributeError.

    ``"super"`` is the consensus. Without a superblock it has variance 1: with a response it is the
    predictors' consensus, and with ``~~`` alone the first principal component of the block
    components. Under ``deflation=simultaneous`` it is their plain sum.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> result.loadings["visual"]["comp1"].round(2).to_dict()
    {'Visual.intensity': 0.98, 'Nuance': 0.98, 'Surface.feeling': 0.95}
    """

    def __init__(self, record: FitRecord) -> None:
        self._record = record
        self._solution = record.solution

    @property
    def model(self) -> Model:
        """The model that was fitted, with ``.`` and `method` resolved."""
        return self._record.model

    @cached_property
    def scores(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x components: where each individual lies.

        They are scaled so that the weights have norm 1 in Mode A, and the scores have variance 1
        in Mode B. In general w'Mw = 1, where M is tau I + (1 - tau) times the covariance matrix.
        For Dask input they are Dask DataFrames, and not yet computed.
        """
        record = self._record
        if record.rows.label_warning:
            warn(record.rows.label_warning, DataWarning)
        if record.training and _is_dask_input(record.training):
            return self._build_dask_scores(record.training)
        return _label_scores(record.scores, self.model.blocks, record.rows.labels)

    @cached_property
    def weights(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, variables x components.

        They act on the preprocessed, deflated block. The superblock's rows are (block, variable).
        The variables of a kernel block have none.
        """
        return self._label_weights()

    @cached_property
    def selected(self) -> dict[str, pd.DataFrame]:
        """The tables of `weights`, without the variables that no component uses."""
        return TableDict(
            (name, table.iloc[np.flatnonzero(table.to_numpy().any(axis=1))])
            for name, table in self._label_weights().items()
        )

    @cached_property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, the correlations of undeflated variables and scores."""
        return self._label_variables(self._solution.loadings)

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Blocks x components: each block's proportion of the criterion, equation (22).

        A link between two blocks counts half for each. A response has no row: its links count for
        the predictors. A `scheme` has no criterion, so the squared correlations take its place.
        """
        table = self._label_blocks(self._solution.contributions)
        return table.iloc[self._record.fitted.predictor_blocks]  # every block but a response

    @cached_property
    def links(self) -> pd.DataFrame:
        """Links x components: the correlation between the components of two linked blocks."""
        pairs = [(link.first, link.second) for link in get_links(self.model)]
        index = pd.MultiIndex.from_tuples(pairs, names=["block", "other"])
        return _label_components(self._solution.link_correlations, index)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """(Block, variable) x the response's variables: the slopes, in the original units.

        With `intercepts`, they give `predict` from all the predictors. A level counts as its 0/1
        indicator, on either side; `predict` takes its classes from a discriminant analysis instead.
        Covariates come last. A fit with groups or a kernel predictor has no such table.
        The slopes are those of the variables after any transforms, which ``attrs`` names.
        """
        columns = self._get_response_variables()
        pipeline = self._record.pipeline.select_blocks(self._record.fitted.predictor_blocks)
        index = pipeline.schema.variable_index.copy()
        if covariates := pipeline.schema.covariate_encodings:
            labels = list(index)
            for name, encoding in covariates.items():
                labels += [(name, variable) for variable in encoding.variable_labels]
            index = pd.MultiIndex.from_tuples(labels, names=index.names)
        slopes, _ = self._record.predictor.coefficients
        table = pd.DataFrame(slopes, index, columns, copy=True)
        if transforms := get_transforms(self.model):
            table.attrs["transformed"] = {
                block: list(map(str, calls)) for block, calls in transforms.items()
            }
        return table

    @cached_property
    def intercepts(self) -> pd.Series:
        """For each of the response's variables, the intercept that goes with `coefficients`."""
        index = self._get_response_variables()
        _, intercepts = self._record.predictor.coefficients
        return pd.Series(intercepts, index, name="intercept", copy=True)

    @cached_property
    def vip(self) -> pd.Series:
        """By (block, variable): Wold's variable importance in the projection, of the predictors.

        Its square is the variable's proportion of each component's squared ``weights["super"]``,
        averaged by how much of the response each component explains. The mean square is 1. For a
        block with tau below 1, the block's weights are replaced by its deflated variables'
        correlations with the response's component, scaled to unit length.
        """
        if self.model.response is None:
            raise SpecError(
                "only a fit with a response has a vip. Put the block to be predicted on the left "
                "of '~', or read the loadings."
            )
        check_supported(self.model, "vip")
        schema = self._record.schema
        is_predictor = schema.get_variable_mask(self._record.fitted.predictor_blocks)
        index = schema.variable_index[is_predictor].remove_unused_levels()
        vip = compute_vip(
            self._record.fitted,
            self._solution,
            self._record.settings.taus,
            self._record.response_covariances,
        )
        return pd.Series(vip, index, name="vip")

    @cached_property
    def covariances(self) -> pd.DataFrame:
        """Blocks x components: the covariance of each block's component with the consensus."""
        return self._label_blocks(self._solution.covariances)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """Blocks x components: the correlation of each block's component with the consensus.

        It is 0 for a block that deflation has exhausted.
        """
        return self._label_blocks(self._solution.correlations)

    @cached_property
    def criterion(self) -> pd.Series:
        """For each component, the sum over the links of weight x |cov|^m.

        It is NaN under a scheme, and 0 or inf if a float cannot hold it. Under
        ``deflation=simultaneous`` it is the component's part of the joint criterion, and
        `history` is the same proportion of the joint criterion's history.
        """
        components = self._record.component_names
        return pd.Series(self._solution.criterion, components, name="criterion", copy=True)

    @cached_property
    def eigenvalues(self) -> pd.Series:
        """For each component, the sum over blocks of cov(y_b, y)^2 / var(y), given a superblock y.

        That is the eigenvalue of MFA, the pseudo-eigenvalue of MCOA, and the sum of R^2 of
        Carroll's analysis. They need not decrease unless they are what the model maximises.
        """
        eigenvalues = self._record.eigenvalues
        if eigenvalues is None:
            raise SpecError(
                "only a fit with a superblock has eigenvalues. Put super on the left of '~', or "
                "read criterion and explained_variance."
            )
        return pd.Series(eigenvalues, self._record.component_names, name="eigenvalue", copy=True)

    @cached_property
    def explained_variance(self) -> pd.DataFrame:
        """Blocks and super x components: the proportion of variance that the consensus explains.

        Each value is what a component explains in addition to the earlier ones. Imputed values do
        not count.
        """
        return self._label_blocks(self._solution.explained_variance)

    @cached_property
    def block_explained_variance(self) -> pd.DataFrame:
        """Blocks x components: the proportion of a block's variance explained by its own component.

        Each value is what a component explains in addition to the earlier ones. Imputed values do
        not count.
        """
        return self._label_blocks(self._solution.block_explained_variance)

    @cached_property
    def stationary_residuals(self) -> pd.DataFrame:
        """Blocks and super x components: the relative residuals of the stationary equations.

        These are the paper's (19) for a block and (17) for the superblock. Each residual is the
        norm of the difference between the two sides, divided by the norm of the left side.
        """
        return self._label_blocks(self._solution.residuals)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """Components x `converged`, `iterations`, `starts`, `optimum` and `upper_bound`.

        `optimum` is ``"global"`` where `upper_bound` certifies it, and otherwise ``"best found"``.
        """
        reports = self._solution.reports
        columns = {
            "converged": self._solution.converged,
            "iterations": self._record.iteration_counts,
            "starts": [report.n_starts for report in reports],
            "optimum": self._record.optimum_labels,
            "upper_bound": self._record.upper_bounds,
        }
        return pd.DataFrame(columns, index=self._record.component_names)

    @cached_property
    def history(self) -> dict[str, Array]:
        """For each component, the criterion at the best start and after each of its iterations."""
        pairs = zip(self._record.component_names, self._solution.reports, strict=True)
        return {name: report.history.copy() for name, report in pairs}

    @cached_property
    def tau(self) -> pd.Series:
        """The shrinkage constant of each block and of ``"super"``, estimated ones too."""
        settings = self._record.settings
        return pd.Series(
            [*settings.taus, settings.tau_super], self._record.block_index.copy(), name="tau"
        )

    @cached_property
    def undeflated_correlations(self) -> pd.DataFrame:
        """Blocks x components: correlations with the consensus, from the undeflated blocks.

        Global deflation puts part of the earlier components into every block, which inflates the
        later `correlations`. These are free of that; in MFA they are FactoMineR's.
        """
        return self._label_blocks(self._record.undeflated_correlations)

    @cached_property
    def rv(self) -> pd.DataFrame:
        """The RV coefficients between the preprocessed blocks, and with the consensus.

        The row and column ``"super"`` are for the superblock scores of all the components. Where
        values were imputed, each coefficient uses the rows in which both sides were observed.
        """
        blocks = self._record.block_index.copy()
        return pd.DataFrame(self._record.rv.copy(), blocks, blocks)

    @cached_property
    def rv_adjusted(self) -> pd.DataFrame:
        """The adjusted RV: 0 on average for unrelated blocks of any shape, and possibly negative.

        The consensus is made to agree with every block, so here ``"super"`` is a block's
        coefficient with all the other blocks side by side.
        """
        blocks = self._record.block_index.copy()
        return pd.DataFrame(self._record.rv_adjusted.copy(), blocks, blocks)

    @cached_property
    def observed_agreement(self) -> pd.DataFrame:
        """For each two blocks, the `rows` observed in both, and their components' correlations.

        A row has a block if it has more than half of its values, or at least 20. Each component
        uses only its own block's variables, and is made orthogonal to the block's earlier ones.
        """
        pairs, counts, correlations = self._record.observed_agreement
        names = np.array(self.model.blocks, dtype=object)[pairs]
        index = pd.MultiIndex.from_arrays(list(names.T), names=["block", "other"])
        table = _label_components(correlations, index)
        table.insert(0, "rows", counts)
        return table

    @cached_property
    def partial_scores(self) -> dict[str, pd.DataFrame]:
        """For each block but a response, rows x components: where that block alone puts the rows.

        It is the block's term of the consensus times the number of blocks, so their mean is
        ``scores["super"]``.
        """
        record = self._record
        pairs = zip(
            record.fitted.predictor_blocks, record.row_statistics.partial_scores, strict=True
        )
        return TableDict(
            (self.model.blocks[b], _label_components(values, record.rows.labels))
            for b, values in pairs
        )

    @cached_property
    def partial_axes(self) -> pd.DataFrame:
        """(Block, axis) x components: each block's own principal components against the consensus.

        These are correlations. A block has as many axes, numbered from 1, as the fit has
        components, or as it holds. Each is signed to agree with the component it follows most.
        """
        correlations = self._record.partial_axes.correlations
        blocks, axes = np.nonzero(~np.isnan(correlations[:, :, 0]))
        labels = [self._record.block_index[blocks], pd.Index(axes + 1)]
        index = pd.MultiIndex.from_arrays(labels, names=["block", "axis"])
        return _label_components(correlations[blocks, axes], index)

    @cached_property
    def row_contributions(self) -> pd.DataFrame:
        """Rows x components: each row's proportion of the consensus's variance. They sum to 1."""
        record = self._record
        contributions = compute_row_contributions(
            record.scores.consensus, record.rows.sample_weight
        )
        return _label_components(contributions, record.rows.labels)

    @cached_property
    def row_cos2(self) -> pd.DataFrame:
        """Rows x components: the proportion of a row's squared norm that lies along each axis.

        A component's axis is the direction of its covariances with the preprocessed variables,
        orthogonal to the earlier axes. So a row's values sum to at most 1.
        """
        return _label_components(self._record.row_statistics.cos2, self._record.rows.labels)

    @cached_property
    def completed(self) -> dict[str, pd.DataFrame]:
        """For each block, rows x columns: its values after any transforms and after imputation.

        Nothing is centred, scaled or adjusted. A missing category gets its most probable level.
        """
        pipeline = self._record.pipeline
        blocks = pipeline.impute(
            pipeline.recover_raw(self._record.require_dense_training("completed"))
        )
        schema = blocks.schema
        tables = TableDict[str]()
        for name, columns in zip(schema.block_names, schema.block_slices, strict=True):
            values = blocks.kernel_inputs.get(name, blocks.values[:, columns])
            tables[name] = schema.input_encodings[name].decode_table(
                values, self._record.rows.labels
            )
        return tables

    @cached_property
    def group_loadings(self) -> dict[Hashable, pd.DataFrame]:
        """For each group of the option `groups`, ``loadings["super"]`` within its rows.

        They use only the observed values, and are NaN where there are fewer than three.
        """
        pipeline = self._record.pipeline
        groups = self._get_group_labels("group_loadings")
        tables = TableDict[Hashable]()
        for group, loadings in zip(groups, self._record.group_tables.loadings, strict=True):
            tables[group] = _label_components(
                pipeline.insert_constants(loadings), pipeline.schema.variable_index
            )
        return tables

    @cached_property
    def group_explained_variance(self) -> pd.DataFrame:
        """Groups x components: the added proportion of a group's own variance that is explained."""
        labels = self._get_group_labels("group_explained_variance")
        return _label_components(self._record.group_tables.explained_variance, labels)

    def summary(
        self,
        *,
        top: int | None = None,
        max_blocks: int = MAX_BLOCKS,
        max_components: int = MAX_COMPONENTS,
    ) -> Summary:
        """Return the report of the fit, to print or to convert.

        Parameters
        ----------
        top
            The variables to list for each block; by default up to 3, and fewer with many blocks.
        max_blocks, max_components
            The most blocks to list, and the most components to give tables of their own.

        Returns
        -------
        Summary
            The facts, the tables and the notes.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> print(result.summary(top=1).to_text().splitlines()[0])
        Regularized Consensus PCA
        """
        top = None if top is None else check_integer("top", top, 1)
        max_blocks = check_integer("max_blocks", max_blocks, 1)
        max_components = check_integer("max_components", max_components, 1)
        return Summary(make_fit_document(self._record, top, max_blocks, max_components))

    def tidy(self, table: str = "variables") -> pd.DataFrame:
        """Return a new flat table in long form, with a row for each item and component.

        What does not apply to the model is NaN.

        Parameters
        ----------
        table
            ``"variables"`` has each one's `weight` and `loading` in its block, and its
            `super_loading`. ``"blocks"`` has their `tau`, `covariance`, `correlation`,
            `contribution`, `explained_variance` and `residual`. ``"components"`` has their
            `criterion`, `eigenvalue`, `explained_variance`, `converged`, `iterations` and
            `optimum`. ``"rows"`` has each row's `score` in each block, and in ``"super"``.

        Returns
        -------
        DataFrame
            The labels and then the values as columns, with a default index.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> result.tidy().columns.tolist()
        ['block', 'variable', 'component', 'weight', 'loading', 'super_loading']
        """
        return TIDY_TABLES[check_choice("table", table, list(TIDY_TABLES))](self._record)

    def transform(self, new_data: object, partial: bool = False) -> dict[str, pd.DataFrame]:
        """Return the scores of new rows, from the training means, scales and deflations.

        Blocks and columns are matched by name, in any order, and others are ignored. A response is
        never required, and changes no other score. If it is given, it gets its own.

        Parameters
        ----------
        new_data
            The blocks of the new rows, in any container that `fit` takes.
        partial
            Whether blocks may be absent. The consensus is then predicted from those given. Under
            global deflation that also moves the blocks' later components, which hold part of it.
            If `na` imputes, this is decided for each row: a row scores NaN in a block it lacks.

        Returns
        -------
        dict
            Rows x components, for each block that was given and for ``"super"``.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> new = {name: block[:1] for name, block in wine.items()}
        >>> result.transform(new)["super"].iloc[0].round(2).to_dict()
        {'comp1': 0.24, 'comp2': -0.8}
        """
        fitted = self._record.fitted
        user_blocks = fitted.match_new_data(new_data)
        if check_boolean("partial", partial):
            tables = user_blocks.select_available_predictors()
        else:
            tables = user_blocks.select_all_predictors(" To do without it, pass partial=True.")
        new_rows = fitted.preprocess(tables)
        warn_each(new_rows.rows.warnings, DataWarning)
        if _is_dask_input(new_rows):
            scores = self._build_dask_scores(new_rows)
        else:
            values = self._record.compute_scores(new_rows, partial)
            scores = _label_scores(values, new_rows.schema.block_names, new_rows.labels)

        response = _read_optional_response(fitted, user_blocks, new_rows)
        if response is None:
            return scores
        response_scores = fitted.compute_response_scores(response, new_rows)
        response_table = _label_components(response_scores, new_rows.labels)
        return type(scores)({self.model.blocks[0]: response_table, **scores})

    def inverse_transform(self, scores: object = None) -> dict[str, pd.DataFrame]:
        """Return each block's least-squares reconstruction from consensus scores.

        The regression is that of the training rows. The units are those of `completed`, so a
        transform such as log(X) is not undone, and a category gets its most likely level. A fit
        with a kernel, `groups` or `adjust` is refused.

        Parameters
        ----------
        scores
            Rows x the first few components, or what `transform` returns. By default they are the
            training rows' ``scores["super"]``.

        Returns
        -------
        dict
            Rows x columns, for each block.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> result.inverse_transform()["visual"].iloc[0].round(1).tolist()
        [3.9, 3.7, 3.2]
        """
        return TableDict(reconstruct_blocks(self._record, scores))

    def predict(self, new_data: object, block: str | None = None) -> pd.DataFrame:
        """Predict the response, or any `block`, from whichever other blocks the new rows have.

        It is regressed, over the training rows, on the part of the components that those blocks
        contribute. Classes come from a linear discriminant analysis of those parts, with any groups
        and covariates. A block with no value at all counts as absent, also in a single row if `na`
        imputes. Neither a response nor `block` is read.

        Parameters
        ----------
        new_data
            Some or all of the predictors, in any container that `fit` takes.
        block
            What to predict; by default the response.

        Returns
        -------
        DataFrame
            Rows x the block's columns, in their own units and levels.

        Examples
        --------
        >>> import rcpca
        >>> mice = rcpca.datasets.load("nutrimouse")
        >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
        >>> result.predict({"lipid": mice["lipid"][:2]})["genotype"].tolist()
        ['wt', 'wt']
        """
        b = resolve_target_block(self._record.fitted, "predict", block)
        target = self._record.predictor.get_target(b)
        predictions, labels = self._predict_block(new_data, b)
        return target.encoding.decode_table(predictions, labels)

    def predict_proba(self, new_data: object, block: str | None = None) -> pd.DataFrame:
        """Return rows x levels: the probabilities behind `predict`, for one categorical column.

        They are calibrated on held-out rows, for the blocks that each row has, so the first call
        takes five refits. The priors are the classes' proportions in the training rows, or equal
        under ``priors=equal``.

        Parameters
        ----------
        new_data
            Some or all of the predictors, in any container that `fit` takes.
        block
            A block of one categorical column; by default the response.

        Returns
        -------
        DataFrame
            Rows x levels. Each row adds up to 1.

        Examples
        --------
        >>> import rcpca
        >>> mice = rcpca.datasets.load("nutrimouse")
        >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
        >>> result.predict_proba({"lipid": mice["lipid"][:1]}).iloc[0].round(1).to_dict()
        {'ppar': 0.0, 'wt': 1.0}
        """
        b = resolve_target_block(self._record.fitted, "predict_proba", block)
        target = self._record.predictor.get_target(b)
        if len(target.encoding.columns) > 1 or not target.encoding.categories:
            raise SpecError(
                "predict_proba is for one categorical column, which "
                f"{quote_label(self.model.blocks[b])} is not. Use predict; if its numbers stand "
                "for classes, fit them as factor(...) or astype('category')."
            )
        probabilities, labels = self._predict_block(new_data, b)
        return pd.DataFrame(probabilities, labels.copy(), target.levels)

    def score(self, new_data: object) -> pd.DataFrame:
        """Return how well `predict` does on new rows whose response is known.

        The baseline, `guessing`, predicts from the training rows' mean or classes, and any groups
        and covariates. The standard error is that of this fit's score, over samples of new rows.
        A score that the rows do not define, such as the AUC of a single class, is NaN.

        Parameters
        ----------
        new_data
            The response, and some or all of the predictors. Rows that lack the response are left
            out. The fit's `row_weights` and `subject` are used if the new data has them.

        Returns
        -------
        DataFrame
            Scores x `estimate`, `std_error` and `guessing`, as in `Validation.scores`.

        Examples
        --------
        >>> import rcpca
        >>> flocks = rcpca.datasets.load("chickenk")
        >>> train = {name: block[:280] for name, block in flocks.items()}
        >>> result = rcpca.fit("mortality ~ . | scale=true", train)
        >>> result.score({name: block[280:] for name, block in flocks.items()}).index.tolist()
        ['rmse', 'r2']
        """
        return score_new_data(self._record, new_data)

    def __repr__(self) -> str:
        record = self._record
        explained = [
            format_percent(proportion) for proportion in self._solution.explained_variance[-1]
        ]
        if len(explained) > 8:
            explained[8:] = ["..."]
        lines = [
            f"{fit_facts.TITLE}: {fit_facts.abbreviate_spec(self.model, 150)}",
            fit_facts.describe_size(record),
            fit_facts.describe_convergence(record),
            f"variance explained: {', '.join(explained)}",
            "Call .summary() for the tables.",
        ]
        first, *others = (escape_for_console(escape_controls(line)) for line in lines)
        return "\n".join([wrap_text(first), *(wrap_text(line, "  ") for line in others)])

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _predict_block(self, new_data: object, block: int) -> tuple[Array, pd.Index]:
        """Return the predicted variables of a block in a user's new data, and the row labels."""
        fitted = self._record.fitted
        new_rows = fitted.preprocess(
            fitted.match_new_data(new_data, target=block).select_available_predictors()
        )
        warn_each(new_rows.rows.warnings, DataWarning)
        return self._record.predict(block, new_rows), new_rows.labels

    def _build_dask_scores(self, preprocessed: Blocks) -> dict[str, pd.DataFrame]:
        """Return the scores of Dask input as Dask DataFrames that are not yet computed."""
        assert preprocessed.source is not None
        record = self._record
        block_slices = list(record.pipeline.locate_blocks(preprocessed).values())
        projection = record.select_projection(preprocessed)
        # This is no TableDict, since `dask.compute` looks inside only a plain dict.
        return preprocessed.source.make_lazy_scores(
            preprocessed.store,
            block_slices,
            projection,
            preprocessed.labels,
            record.component_names,
        )

    def _label_blocks(self, values: Array) -> pd.DataFrame:
        """Label an array that has a row for each block, and perhaps one for the superblock."""
        return _label_components(values, self._record.block_index[: len(values)])

    def _label_variables(self, values: PerBlock) -> dict[str, pd.DataFrame]:
        """Label weights or loadings, with zeros for the constant variables."""
        pipeline = self._record.pipeline
        frames = TableDict[str]()
        for b, (name, encoding) in enumerate(pipeline.schema.encodings.items()):
            frames[name] = _label_components(
                pipeline.insert_constants(values.blocks[b], b), encoding.variable_labels
            )
        consensus = pipeline.insert_constants(values.consensus)
        frames[SUPER] = _label_components(consensus, pipeline.schema.variable_index)
        return frames

    def _label_weights(self) -> dict[str, pd.DataFrame]:
        """Label the weights, without the variables of kernel blocks, which have none."""
        pipeline = self._record.pipeline
        frames = self._label_variables(self._solution.weights)
        for name in pipeline.kernel_column_stds:
            frames[name] = frames[name].iloc[:0]
        if not pipeline.is_non_kernel.all():
            frames[SUPER] = frames[SUPER].iloc[np.flatnonzero(pipeline.is_non_kernel)]
        return frames

    def _get_response_variables(self) -> pd.Index:
        """Return the columns of `coefficients`, or raise a SpecError if the fit has none."""
        if self.model.response is None:
            raise SpecError(
                "only a fit with a response has coefficients and intercepts. Put the block to be "
                "predicted on the left of '~', or use predict(new_data, block=...)."
            )
        check_supported(self.model, "coefficients")
        return self._record.schema.encodings[self.model.response].variable_labels.copy()

    def _get_group_labels(self, table_name: str) -> pd.Index:
        """Return the groups' labels, or raise a SpecError that names the table asked for."""
        labels = self._record.schema.group_labels
        if labels is None:
            raise SpecError(f"only a fit with the option groups has {table_name}. Add groups=NAME.")
        names = self.model.options.groups
        if isinstance(names, tuple):
            return pd.Index(labels).set_names(list(names))
        return pd.Index(labels, name=names, tupleize_cols=False)


def _label_components(values: Array, index: pd.Index) -> pd.DataFrame:
    """Return a table with a column for each component, which shares nothing with the fit."""
    columns = _make_component_index(values.shape[1]).copy(deep=True)
    return pd.DataFrame(values, index.copy(), columns, copy=True)


def _label_scores(
    scores: PerBlock, block_names: Iterable[str], row_labels: pd.Index
) -> dict[str, pd.DataFrame]:
    """Return a table of scores for each block and for the consensus."""
    # With many blocks the tables take a good part of `transform`, so the labels are copied once.
    index = row_labels.copy()
    columns = _make_component_index(scores.consensus.shape[1]).copy(deep=True)
    frames: TableDict[str] = TableDict()
    for name, values in zip([*block_names, SUPER], [*scores.blocks, scores.consensus], strict=True):
        frames[name] = pd.DataFrame(values, index.view(), columns.view(), copy=True)
    return frames


@cache  # pandas takes longer to make an index of text than the rest of a table
def _make_component_index(ncomp: int) -> pd.Index:
    return pd.Index(make_component_names(ncomp))


def _is_dask_input(blocks: Blocks) -> bool:
    return blocks.source is not None and not blocks.source.is_eager


def _read_optional_response(
    fitted: FittedModel, user_blocks: NewData, new_rows: Blocks
) -> Array | None:
    """Return the response in new data, if any. One that cannot be read gives only a warning."""
    if fitted.model.response is None:
        return None
    try:
        return fitted.read_observed(0, user_blocks, new_rows)  # the response is block 0
    except DataError as error:
        warn(f"The response gets no scores: {error}", DataWarning)
        return None


def get_record(result: object, caller: str = "") -> FitRecord:
    """Return the record of a Result. For anything else, raise a SpecError that names `caller`."""
    return check_instance(result, Result, caller, "fit")._record
