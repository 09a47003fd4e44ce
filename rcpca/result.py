"""The labelled result of a fit."""

from collections.abc import Hashable, Iterable
from functools import cache, cached_property

import numpy as np
import pandas as pd

from rcpca._arguments import flag, instance, whole
from rcpca._lazy import LazyDict
from rcpca._linalg import Array, ratio
from rcpca._memory import members_within_memory
from rcpca._text import for_console, printable, show
from rcpca.data.blocks import Blocks
from rcpca.data.select.by_fit import NewData
from rcpca.engine import PerBlock
from rcpca.errors import DataError, DataWarning, SpecError, warn, warn_each
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import block_to_predict
from rcpca.model.record import FitRecord, component_names
from rcpca.report import fit_facts
from rcpca.report.document import percent
from rcpca.report.fit_tables import MAX_BLOCKS, MAX_COMPONENTS, fit_document
from rcpca.report.summary import Summary
from rcpca.report.text import wrap
from rcpca.spec.model import Model, check_supported, links_of, transforms_of
from rcpca.spec.terms import SUPER


@members_within_memory
class Result:
    """A fitted model, as `rcpca.fit` and `rcpca.load` return it.

    Components are the columns ``comp1``, ``comp2``, ... Blocks keep the spec's order, and rows and
    variables keep their labels. Variances and covariances divide by n. A result has its own copy
    of the data, so changing the original afterwards does not change it.

    ``"super"`` is the consensus. Without a superblock it has variance 1: with a response it is the
    predictors' consensus, and with ``~~`` alone the first principal component of the blocks'.
    Under ``deflation=simultaneous`` it is their plain sum.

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
        """The model that was fitted, with ``.`` and `method` spelled out."""
        return self._record.model

    @cached_property
    def scores(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x components: where each individual lies.

        Their scale is that of weights with w'Mw = 1: length 1 in Mode A, variance 1 in Mode B.
        For Dask input they are Dask DataFrames, and not yet computed.
        """
        record = self._record
        if record.rows.label_warning:
            warn(record.rows.label_warning, DataWarning)
        if record.training and (lazy := self._lazy_scores(record.training)):
            return lazy
        return self._by_row(record.scores, self.model.blocks, record.rows.labels)

    @cached_property
    def weights(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, variables x components.

        They act on the preprocessed, deflated block. The superblock's rows are (block, variable).
        The variables of a kernel block have none.
        """
        return self._weights()

    @cached_property
    def selected(self) -> dict[str, pd.DataFrame]:
        """Like `weights`, without the variables that no component uses."""
        weights = self._weights()
        return {
            name: table.iloc[np.flatnonzero(table.to_numpy().any(axis=1))]
            for name, table in weights.items()
        }

    @cached_property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """Like `weights`: the correlation of each undeflated variable with the component."""
        return self._by_variable(self._solution.loadings)

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Blocks x components: each block's share of the criterion, equation (22).

        A link between two blocks counts half for each. A response has no row: its links count for
        the predictors.
        """
        return self._by_block(self._solution.contributions).iloc[self._record.fitted.predictors]

    @cached_property
    def links(self) -> pd.DataFrame:
        """Links x components: the correlation between the components of two linked blocks."""
        pairs = [(link.one, link.other) for link in links_of(self.model)]
        index = pd.MultiIndex.from_tuples(pairs, names=["block", "other"])
        return _frame(self._solution.links, index)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """(Block, variable) x the response's variables: the slopes, in the original units.

        With `intercepts`, they give `predict` from all the predictors. A level counts as its 0/1
        indicator, on either side; `predict` takes its classes from a discriminant analysis instead.
        Covariates come last. A fit with groups or a kernel predictor has no such table.
        The slopes are those of the variables after any transforms, which ``attrs`` names.
        """
        columns = self._response_variables()
        pipeline = self._record.pipeline.of_blocks(self._record.fitted.predictors)
        covariates = [
            (name, v) for name, each in pipeline.schema.covariates.items() for v in each.variables
        ]
        index = pd.MultiIndex.from_tuples(
            [*pipeline.schema.variable_index, *covariates], names=["block", "variable"]
        )
        table = pd.DataFrame(self._record.predictor.coefficients[0], index, columns, copy=True)
        if transforms := transforms_of(self.model):
            table.attrs["transformed"] = {b: list(map(str, c)) for b, c in transforms.items()}
        return table

    @cached_property
    def intercepts(self) -> pd.Series:
        """For each of the response's variables, the intercept that goes with `coefficients`."""
        index = self._response_variables()
        return pd.Series(self._record.predictor.coefficients[1], index, name="intercept", copy=True)

    @cached_property
    def vip(self) -> pd.Series:
        """By (block, variable): Wold's variable importance in the projection, of the predictors.

        Its square is the variable's share of each component's squared ``weights["super"]``,
        averaged by how much of the response each component explains. The mean square is 1.
        """
        if self.model.response is None:
            raise SpecError(
                "only a fit with a response has a vip. Put the block to be predicted on the left "
                "of '~', or read the loadings."
            )
        check_supported(self.model, "vip")
        pipeline, solution = self._record.pipeline, self._solution
        predictors = pipeline.schema.variables_in(self._record.fitted.predictors)
        squares = pipeline.with_constants(solution.weights.consensus)[predictors] ** 2
        importance = ratio(squares, squares.sum(axis=0)) @ solution.explained[0]
        index = pipeline.schema.variable_index[predictors].remove_unused_levels()
        return pd.Series(np.sqrt(importance / importance.mean()), index, name="vip")

    @cached_property
    def covariances(self) -> pd.DataFrame:
        """Blocks x components: between the block's component and the consensus."""
        return self._by_block(self._solution.covariances)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """Like `covariances`; 0 for a block that deflation has used up."""
        return self._by_block(self._solution.correlations)

    @cached_property
    def criterion(self) -> pd.Series:
        """For each component, the sum over the links of weight x |cov|^m.

        It is NaN under a scheme, and 0 or inf if a float cannot hold it. Under
        ``deflation=simultaneous`` it is the component's share of the one criterion, and `history`
        is that share of the whole's.
        """
        components = self._record.components
        return pd.Series(self._solution.criterion, components, name="criterion", copy=True)

    @cached_property
    def explained_variance(self) -> pd.DataFrame:
        """Blocks and super x components: the share of variance that a superblock component adds."""
        return self._by_block(self._solution.explained)

    @cached_property
    def block_explained_variance(self) -> pd.DataFrame:
        """Blocks x components: the share of a block's variance that its own component adds."""
        return self._by_block(self._solution.block_explained)

    @cached_property
    def stationary_residuals(self) -> pd.DataFrame:
        """Blocks and super x components: how far the scores are from a solution.

        The equations are the paper's (19) and (17). Each residual
        is the norm of the left side less the right side, over the norm of the left side.
        """
        return self._by_block(self._solution.residuals)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """Components x `converged`, `iterations`, `starts`, `optimum` and `upper_bound`.

        `optimum` is ``"global"`` only where `upper_bound` proves it, and else ``"best found"``.
        """
        searches = self._solution.searches
        columns = {
            "converged": self._solution.converged,
            "iterations": [len(search.history) - 1 for search in searches],
            "starts": [search.starts for search in searches],
            "optimum": self._record.optima,
            "upper_bound": self._record.upper_bounds,
        }
        return pd.DataFrame(columns, index=self._record.components)

    @cached_property
    def history(self) -> dict[str, Array]:
        """For each component, the criterion at the winning start and after each of its steps."""
        pairs = zip(self._record.components, self._solution.searches, strict=True)
        return {name: search.history.copy() for name, search in pairs}

    @cached_property
    def tau(self) -> pd.Series:
        """The shrinkage constant of each block and of ``"super"``, estimated ones too."""
        settings = self._record.settings
        return pd.Series([*settings.taus, settings.tau_super], self._record.block_index, name="tau")

    @cached_property
    def undeflated_correlations(self) -> pd.DataFrame:
        """Like `correlations`, but each block answers the superblock component as it came.

        Global deflation puts part of the earlier components into every block, which inflates the
        later `correlations`. These are free of that; in MFA they are FactoMineR's.
        """
        return self._by_block(self._record.undeflated_correlations)

    @cached_property
    def rv(self) -> pd.DataFrame:
        """The RV coefficients between the preprocessed blocks, and with the consensus.

        The row and column ``"super"`` are for the superblock scores of all the components. Where
        gaps were filled, each coefficient is of the rows in which both sides were observed.
        """
        blocks = self._record.block_index
        return pd.DataFrame(self._record.rv.copy(), blocks, blocks)

    @cached_property
    def rv_adjusted(self) -> pd.DataFrame:
        """Like `rv`, but 0 on average for unrelated blocks of any shape; it can be negative.

        The consensus is made to agree with every block, so here ``"super"`` is a block's
        coefficient with all the other blocks side by side.
        """
        blocks = self._record.block_index
        return pd.DataFrame(self._record.rv_adjusted.copy(), blocks, blocks)

    @cached_property
    def observed_agreement(self) -> pd.DataFrame:
        """For each two blocks, the `rows` observed in both, and their components' correlations.

        A block with gaps counts as observed in a row that has more than half of its values.
        Each component is made of its block's own variables alone, less the block's earlier ones.
        """
        pairs, counts, correlations = self._record.observed_pairs
        names = np.array(self.model.blocks, dtype=object)[pairs]
        index = pd.MultiIndex.from_arrays(list(names.T), names=["block", "other"])
        table = _frame(correlations, index)
        table.insert(0, "rows", counts)
        return table

    @cached_property
    def partial_scores(self) -> dict[str, pd.DataFrame]:
        """For each block but a response, rows x components: where that block alone puts the rows.

        It is the block's term of the consensus times the number of blocks, so their mean is
        ``scores["super"]``.
        """
        record = self._record
        pairs = zip(record.fitted.predictors, record.row_views.partial, strict=True)
        return {self.model.blocks[b]: _frame(values, record.rows.labels) for b, values in pairs}

    @cached_property
    def partial_axes(self) -> pd.DataFrame:
        """(Block, axis) x components: each block's own principal components against the consensus.

        These are correlations. A block has as many axes, numbered from 1, as the fit has
        components, or as it holds. Each is signed to agree with the component it follows most.
        """
        correlations = self._record.block_axes.correlations
        blocks, axes = np.nonzero(~np.isnan(correlations[:, :, 0]))
        labels = [self._record.block_index[blocks], pd.Index(axes + 1)]
        return _frame(
            correlations[blocks, axes], pd.MultiIndex.from_arrays(labels, names=["block", "axis"])
        )

    @cached_property
    def row_contributions(self) -> pd.DataFrame:
        """Rows x components: each row's share of the consensus's variance. They add up to 1."""
        record = self._record
        parts = record.rows.shares[:, None] * record.scores.consensus**2
        return _frame(parts / parts.sum(axis=0), record.rows.labels)

    @cached_property
    def row_cos2(self) -> pd.DataFrame:
        """Rows x components: the share of a row's squared distance from the centre along each axis.

        A component's axis is the direction of its covariances with the prepared variables, at
        right angles to the earlier axes. So a row's shares add up to at most 1.
        """
        return _frame(self._record.row_views.cos2, self._record.rows.labels)

    @cached_property
    def completed(self) -> dict[str, pd.DataFrame]:
        """For each block, rows x columns: its values after any transforms, with its gaps filled.

        Nothing is centred, scaled or adjusted. A gap in a category gets its likeliest level.
        """
        pipeline = self._record.pipeline
        blocks = pipeline.completed(pipeline.raw(self._record.in_memory("completed")))
        schema, rows, tables = blocks.schema, self._record.rows.labels, {}
        for name, place in zip(schema.names, schema.places, strict=True):
            values = blocks.apart.get(name, blocks.values[:, place])
            tables[name] = schema.inputs[name].table(values, rows)
        return tables

    @cached_property
    def group_loadings(self) -> dict[Hashable, pd.DataFrame]:
        """For each group of the option `groups`, ``loadings["super"]`` within its rows.

        They are of the observed cells, and NaN where gaps leave under three.
        """
        pipeline, labels = self._record.pipeline, self._group_labels("group_loadings")
        pairs = zip(labels, self._record.group_tables.loadings, strict=True)
        return {
            g: _frame(pipeline.with_constants(each), pipeline.schema.variable_index)
            for g, each in pairs
        }

    @cached_property
    def group_explained_variance(self) -> pd.DataFrame:
        """Groups x components: the share of a group's own variance that each component adds."""
        labels = self._group_labels("group_explained_variance")
        return _frame(self._record.group_tables.explained, labels)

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
        top = None if top is None else whole("top", top, 1)
        most = whole("max_blocks", max_blocks, 1), whole("max_components", max_components, 1)
        return Summary(fit_document(self._record, top, *most))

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
            If `na` fills gaps this goes row by row: a row's scores are NaN in a block it lacks.

        Returns
        -------
        dict
            Like `scores`, for the blocks that were given and ``"super"``.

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
        found = fitted.find(new_data)
        if flag("partial", partial):
            tables = found.any_wanted()
        else:
            tables = found.all_wanted(" To do without it, pass partial=True.")
        new = _warned(fitted.prepare(tables))
        if (scores := self._lazy_scores(new)) is None:
            values = self._record.scores_of(new, partial)
            scores = self._by_row(values, new.schema.names, new.labels)
        if (observed := _response_in(fitted, found, new)) is None:
            return scores
        own = _frame(fitted.response_scores(observed, new), new.labels)
        return {self.model.blocks[0]: own} | scores

    def predict(self, new_data: object, block: str | None = None) -> pd.DataFrame:
        """Predict the response, or any `block`, from whichever other blocks the new rows have.

        It is regressed, over the training rows, on the part of the components that those blocks
        yield. Levels come from a linear discriminant analysis of the same, with any groups and
        covariates. A block with no value at all counts as absent, also in a single row if `na`
        fills gaps. Neither a response nor `block` is read.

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
        b = block_to_predict(self._record.fitted, "predict", block)
        fitted, predictor = self._record.fitted, self._record.predictor
        new = _warned(fitted.prepare(fitted.find(new_data, without=b).any_wanted()))
        return predictor.target(b).encoding.table(self._record.expected(b, new), new.labels)

    def predict_proba(self, new_data: object, block: str | None = None) -> pd.DataFrame:
        """Return rows x levels: the probabilities behind `predict`, for one categorical column.

        They are calibrated on held-out rows, for the blocks that each row has, so the first call
        takes five refits. The levels count as common as in the training rows, or under
        ``priors=equal`` as equally common.

        Parameters
        ----------
        new_data
            As for `predict`.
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
        b = block_to_predict(self._record.fitted, "predict_proba", block)
        fitted, target = self._record.fitted, self._record.predictor.target(b)
        if len(target.encoding.columns) > 1 or not target.encoding.categories:
            raise SpecError(
                f"predict_proba is for one categorical column, which {show(self.model.blocks[b])} "
                "is not. Use predict; if its numbers stand for classes, fit them as "
                "factor(...) or astype('category')."
            )
        new = _warned(fitted.prepare(fitted.find(new_data, without=b).any_wanted()))
        return pd.DataFrame(self._record.expected(b, new), new.labels.copy(), target.levels)

    def __repr__(self) -> str:
        record = self._record
        shares = [percent(share) for share in self._solution.explained[-1]]
        if len(shares) > 8:
            shares[8:] = ["..."]
        lines = [
            f"{fit_facts.TITLE}: {fit_facts.brief_spec(self.model, 150)}",
            fit_facts.size(record),
            fit_facts.convergence(record),
            f"variance explained: {', '.join(shares)}",
            "Call .summary() for the tables.",
        ]
        first, *others = (for_console(printable(line)) for line in lines)
        return "\n".join([wrap(first), *(wrap(line, "  ") for line in others)])

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _by_block(self, values: Array) -> pd.DataFrame:
        return _frame(values, self._record.block_index[: len(values)])

    def _by_row(
        self, scores: PerBlock, blocks: Iterable[str], rows: pd.Index
    ) -> dict[str, pd.DataFrame]:
        arrays = dict(zip([*blocks, SUPER], [*scores.blocks, scores.consensus], strict=True))
        rows = rows.copy()
        return LazyDict.of(arrays, lambda b: _frame(arrays[b], rows))

    def _lazy_scores(self, prepared: Blocks) -> dict[str, pd.DataFrame] | None:
        """Return the scores of Dask input, not yet computed; for any other input, None."""
        if prepared.source is None or prepared.source.is_quick_to_read:
            return None
        places = list(self._record.pipeline.places_in(prepared).values())
        projection = self._record.projection_for(prepared)
        return prepared.source.lazy_scores(
            prepared.store, places, projection, prepared.labels, self._record.components
        )

    def _response_variables(self) -> pd.Index:
        if self.model.response is None:
            raise SpecError(
                "only a fit with a response has coefficients and intercepts. Put the block to be "
                "predicted on the left of '~', or use predict(new_data, block=...)."
            )
        check_supported(self.model, "coefficients")
        return self._record.schema.encodings[self.model.response].variables.copy()

    def _weights(self) -> dict[str, pd.DataFrame]:
        frames, pipeline = self._by_variable(self._solution.weights), self._record.pipeline
        for name in pipeline.stand_ins:
            frames[name] = frames[name].iloc[:0]
        if not pipeline.has_weight.all():
            frames[SUPER] = frames[SUPER].iloc[np.flatnonzero(pipeline.has_weight)]
        return frames

    def _group_labels(self, table: str) -> pd.Index:
        if (labels := self._record.schema.groups) is None:
            raise SpecError(f"only a fit with the option groups has {table}. Add groups=NAME.")
        if isinstance(names := self.model.options.groups, tuple):
            return pd.Index(labels).set_names(list(names))
        return pd.Index(labels, name=names, tupleize_cols=False)

    def _by_variable(self, values: PerBlock) -> dict[str, pd.DataFrame]:
        pipeline = self._record.pipeline
        frames = {
            name: _frame(pipeline.with_constants(values.blocks[b], b), encoding.variables)
            for b, (name, encoding) in enumerate(pipeline.schema.encodings.items())
        }
        frames[SUPER] = _frame(
            pipeline.with_constants(values.consensus), pipeline.schema.variable_index
        )
        return frames


def _frame(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        values, index.copy(), _components(values.shape[1]).copy(deep=True), copy=True
    )


@cache  # pandas takes longer to make an index of text than the rest of a table
def _components(number: int) -> pd.Index:
    return pd.Index(component_names(number))


def _warned(new: Blocks) -> Blocks:
    warn_each(new.rows.warnings, DataWarning)
    return new


def _response_in(fitted: FittedModel, found: NewData, new: Blocks) -> Array | None:
    """A response is never required, so one that cannot be read stops nothing."""
    try:
        return None if fitted.model.response is None else fitted.observed(0, found, new)
    except DataError as error:
        warn(f"The response gets no scores: {error}", DataWarning)
        return None


def record_of(result: object, function: str = "") -> FitRecord:
    """Return the record behind the first argument of `function`, which must be a Result."""
    return instance(result, Result, function, "fit")._record
