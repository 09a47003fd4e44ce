"""Cross-validation for `tune` and `validate`: making folds, refitting candidates, and scoring."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca._arguments import check_integer
from rcpca._linalg import Array, Indices
from rcpca._memory import require_memory
from rcpca._text import join_words, pluralize, quote_label
from rcpca.data.alignment import align_variable
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, UserTable
from rcpca.data.encoding import encode
from rcpca.data.rows import Rows, factorize_rows, normalize_weights, renumber_codes
from rcpca.data.selection import check_block_names, select_option_table, select_tables
from rcpca.engine import EngineSettings, RefitError, Refitter
from rcpca.errors import DataError, DataWarning, SpecError, warn_each
from rcpca.fitting import parse_inputs
from rcpca.inference.parallel import MAX_RESAMPLES
from rcpca.inference.parameter_grid import ParameterGrid, parse_axes
from rcpca.inference.resampling import (
    Fold,
    ResamplingPlan,
    TimeSeriesPlan,
    cross_codes,
    describe_sampling_unit,
)
from rcpca.model.metrics import (
    BalancedAccuracy,
    BlockCorrelation,
    Metric,
    choose_prediction_metric,
)
from rcpca.model.prediction import Target
from rcpca.model.samples import Sample, Sampler
from rcpca.model.scoring import ScoreEstimate, Scorer
from rcpca.model.screening import screen_raw_and_preprocessed
from rcpca.model.screening.rows import check_row_independence
from rcpca.model.settings import build_design, build_settings, estimate_settings
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, check_supported, exclude_block, get_terms

# The folds of one repeat of K-fold cross-validation, which hold out each row exactly once.
Partition = list[Fold]

MULTILEVEL_NOTE = "Only changes within subjects are scored, since a new subject's mean is unknown."

_MIN_TRAINING_ROWS = 3


class FoldDesign(NamedTuple):
    """How the rows were split. `cluster_noun` is "subject" or "group" if those were kept whole."""

    n_folds: int
    n_repeats: int
    seed: int
    is_stratified: bool
    is_series: bool
    cluster_noun: str


@dataclass(frozen=True)
class CrossValidation:
    """The encoded data, the candidate models and the metric of a cross-validation.

    Attributes
    ----------
    requested : the model as the user gave it, before any tuning.
    sampler : holds the raw rows, and refits the preprocessing to any subset of them.
    block_sizes : each block's number of non-constant variables in the full data.
    strata : each row's stratum code. Every fold gets a nearly equal part of each stratum.
    clusters : each row's group or subject code, if some rows must be held out together.
    warnings : those about the data, which a summary repeats.
    """

    requested: Model
    sampler: Sampler
    grid: ParameterGrid
    block_sizes: list[int]
    metric: Metric
    strata: Indices
    clusters: Indices | None
    warnings: list[str]

    @classmethod
    def from_arguments(
        cls,
        function: str,
        spec: str | Model,
        data: object,
        candidates: Mapping[str, object],
        options: Mapping[str, object],
        groups: object,
    ) -> Self:
        """Parse the arguments of `function`, "tune" or "validate", and encode the data.

        `candidates` has the values to try for each tunable option, and `options` the fixed ones.
        The data is screened as in `fit`, with the same warnings.
        """
        if isinstance(candidates["ncomp"], str | numbers.Real):  # a single value is a fixed option
            options = {**options, "ncomp": candidates["ncomp"]}
            candidates = {**candidates, "ncomp": None}
        axes = parse_axes(candidates)
        if not axes and function == "tune":
            raise SpecError(
                "there is nothing to tune. Give values to try, such as tau=[0.1, 0.5, 1]."
            )
        with parse_inputs(spec, data, options) as (requested, user_data):
            check_supported(requested, function)
            check_block_names(requested, user_data)
            if isinstance(groups, str) and groups in user_data.blocks:
                requested = exclude_block(requested, groups)
            grid = ParameterGrid.from_axes(requested, axes, list(user_data.blocks))
            model, tables = select_tables(grid.models[0], user_data)
        _check_task(function, model, grid)

        raw = encode(tables, model, dense_reason=function)
        pipeline, preprocessed = Pipeline.fit(raw.preserve_raw(), model)
        warnings = screen_raw_and_preprocessed(raw, preprocessed, model, pipeline, tables.blocks)
        if groups is None:
            warnings += check_row_independence(preprocessed, model, pipeline)
        raw = pipeline.recover_raw(preprocessed)
        warn_each(warnings, DataWarning)

        metric = _choose_metric(raw, pipeline, model, grid)
        block_sizes = pipeline.varying_block_sizes
        for candidate in grid.resolved_models:  # refuse too low a sparsity before fitting any fold
            build_settings(candidate, [1.0] * len(block_sizes), 0.0, block_sizes)

        strata = np.zeros(len(raw), np.intp)
        if isinstance(metric, BalancedAccuracy) and not model.options.series:
            strata = factorize_rows(metric.observed)
        clusters = raw.context.subjects
        if groups is not None:
            group_codes = _encode_groups(groups, user_data, tables.blocks, raw.rows)
            clusters = _merge_groups(group_codes, raw.context.subjects)
        elif raw.context.groups is not None and not raw.context.is_multilevel:
            strata = cross_codes(raw.context.groups, strata)  # so every refit sees every group
        sampler = Sampler.for_folds(raw, model, pipeline)
        return cls(requested, sampler, grid, block_sizes, metric, strata, clusters, warnings)

    def split(
        self, cv: int, repeats: int, seed: int, rows: Indices | None = None
    ) -> list[Partition]:
        """Split `rows`, by default all of them, into `cv` folds, once for each repeat."""
        if rows is None:
            rows = np.arange(len(self.strata))
        clusters = None if self.clusters is None else renumber_codes(self.clusters[rows])
        if clusters is not None and clusters.max() + 1 < cv:
            noun = self._cluster_noun
            raise DataError(
                f"{pluralize(int(clusters.max()) + 1, noun)} cannot fill cv={cv} folds. Use a "
                f"smaller cv, or more {noun}s."
            )
        n_rows = len(rows)
        n_folds = min(cv, n_rows)
        require_memory(
            n_rows * n_folds * repeats,
            f"{pluralize(n_folds * repeats, 'fold')} of {pluralize(n_rows, 'row')}",
            "Use a smaller cv, or fewer repeats.",
        )
        plan_class = TimeSeriesPlan if self.requested.options.series else ResamplingPlan
        plan = plan_class(renumber_codes(self.strata[rows]))
        partitions = []
        for repeat in range(repeats):
            folds = plan.split(n_folds, seed, repeat, clusters)
            partitions.append([Fold(rows[fold.training], rows[fold.held_out]) for fold in folds])
        min_training_size = min(len(fold.training) for fold in flatten_folds(partitions))
        if cv > n_rows or min_training_size < _MIN_TRAINING_ROWS:
            raise DataError(
                f"{pluralize(n_rows, 'row')} are too few for cv={cv}, which must leave "
                f"{_MIN_TRAINING_ROWS} training rows."
            )
        return partitions

    def compress_folds(self, partitions: list[Partition]) -> Self:
        """Return the cross-validation with these folds compressed, if the data is tall enough."""
        held_out = [fold.held_out for fold in flatten_folds(partitions)]
        sampler = self.sampler.compress_folds(held_out, self.grid.resolved_models)
        return replace(self, sampler=sampler)

    def predict_fold(self, fold: Fold) -> list[Array | str]:
        """Fit every candidate to a fold's training rows, and predict its held-out rows.

        Returns, for each candidate, the output of `Metric.predict` or the reason for a failure.
        """
        models = self.grid.resolved_models
        try:
            sample, held_out = prepare_fold(self.sampler, fold)
        except RefitError as error:
            return [str(error)] * len(models)
        new = self.metric.preprocess(held_out, sample)
        block_slices = sample.pipeline.column_slices
        settings = [
            estimate_settings(model, self.block_sizes, sample.engine_input.x, block_slices)
            for model in models
        ]
        # Candidates that differ only in ncomp share the refit that has the most components.
        families: dict[EngineSettings, list[int]] = {}
        for k in sorted(range(len(settings)), key=lambda k: settings[k].ncomp):
            families.setdefault(replace(settings[k], ncomp=0), []).append(k)
        terms = get_terms(models[0])
        sparse_blocks = [k for k, b in enumerate(sample.varying_blocks) if terms[b].sparse]
        fixed_settings = max(settings, key=lambda each: each.ncomp) if len(families) == 1 else None
        refitter = Refitter(sample.engine_input, fixed_settings, sparse_blocks=sparse_blocks)

        outcomes: dict[int, Array | str] = {}
        for family in families.values():
            while family:
                try:
                    refit = refitter.fit(settings[family[-1]], allow_fewer=True)
                except RefitError as error:
                    outcomes[family.pop()] = str(error)
                    continue
                ncomps = [settings[k].ncomp for k in family]
                predictions = self.metric.predict(sample, refit, ncomps, new)
                outcomes.update(zip(family, predictions, strict=True))
                break
        return [outcomes[k] for k in range(len(settings))]

    def score(
        self, metric: Metric, partitions: list[Partition], predictions: Iterable[Array]
    ) -> ScoreEstimate:
        """Score the held-out `predictions` of each repeat, as `pool_folds` returns them.

        The standard error has no floor, since it only serves to compare candidates.
        """
        rows = np.sort(np.concatenate([fold.held_out for fold in partitions[0]]))
        context = self.sampler.raw.context.take(rows)
        metric = metric.take(rows)
        sample_weight = normalize_weights(context.weights, len(rows))
        calibrated = [metric.calibrate(repeat, sample_weight) for repeat in predictions]
        scorer = Scorer(
            context,
            None if self.clusters is None else self.clusters[rows],
            self.requested.options.series,
            n_folds=len(partitions[0]),
        )
        return scorer.score_by_influence(metric, calibrated)

    def get_design(self, partitions: list[Partition], seed: int) -> FoldDesign:
        """Return how the rows were split, for the Methods section of a report."""
        return FoldDesign(
            n_folds=len(partitions[0]),
            n_repeats=len(partitions),
            seed=seed,
            is_stratified=bool(self.strata.any()),
            is_series=self.requested.options.series,
            cluster_noun="" if self.clusters is None else self._cluster_noun,
        )

    def describe_folds(self, partitions: list[Partition], seed: int) -> str:
        """Return a summary's line on how the rows were split."""
        folds = "stratified folds" if self.strata.any() else "folds"
        text = f"{len(partitions[0])} {folds} of {pluralize(len(self.strata), 'row')}"
        n_dropped = int(np.sum(~self.sampler.raw.rows.is_retained))
        if n_dropped:
            text += f" ({n_dropped:,} more dropped)"
        if self.clusters is not None:
            text += f" in {self.clusters.max() + 1:,} {self._cluster_noun}s"
        if len(partitions) > 1:
            text += f", {len(partitions):,} times"
        return f"{text}, seed {seed}"

    def describe_unit(self) -> str:
        """Return a summary's line on what is held out as one unit."""
        if self.clusters is not None and self._cluster_noun == "group":
            return pluralize(int(self.clusters.max()) + 1, "whole group")
        return describe_sampling_unit(self.requested, self.sampler.raw.rows)

    @property
    def _cluster_noun(self) -> str:
        """What messages call a cluster: "subject" if each is one subject, and otherwise "group"."""
        subjects = self.sampler.raw.context.subjects
        if subjects is None or self.clusters is None or self.clusters.max() < subjects.max():
            return "group"
        return "subject"


def check_cv_and_repeats(cv: object, repeats: object) -> tuple[int, int]:
    """Return the number of folds and the number of repeats, after checking them."""
    cv = check_integer("cv", cv, 2)
    repeats = check_integer("repeats", repeats, 1)
    if repeats > 1 and cv * repeats > MAX_RESAMPLES:
        raise SpecError(
            f"cv={cv} and repeats={repeats} make {cv * repeats:,} folds, and the limit is "
            f"{MAX_RESAMPLES:,}. Ten repeats are usually enough."
        )
    return cv, repeats


def flatten_folds(partitions: list[Partition]) -> list[Fold]:
    """Return the folds of all the repeats, one repeat after the other."""
    return list(chain.from_iterable(partitions))


def pool_folds(partitions: list[Partition], fold_predictions: Sequence[Array]) -> list[Array]:
    """Return each repeat's held-out predictions as one array, in the row order of the data.

    `fold_predictions` has an array for each fold, in the order of `flatten_folds`.
    """
    n_folds = len(partitions[0])
    pooled = []
    for k, partition in enumerate(partitions):
        order = np.argsort(np.concatenate([fold.held_out for fold in partition]))
        pooled.append(np.concatenate(fold_predictions[k * n_folds : (k + 1) * n_folds])[order])
    return pooled


def prepare_fold(sampler: Sampler, fold: Fold) -> tuple[Sample, Blocks]:
    """Return a fold's preprocessed training rows and its raw held-out rows.

    Raises a RefitError if the model cannot be fitted to the training rows.
    """
    sample = sampler.take_and_preprocess(fold.training)
    sample.check_connected(build_design(sampler.model))
    held_out = sampler.take_held_out_rows(fold.held_out, sample)
    _check_unseen_groups(sample.preprocessed, held_out)
    return sample, held_out


def _check_unseen_groups(training: Blocks, held_out: Blocks) -> None:
    """Raise a DataError if a group without training rows is too small to centre on its own mean."""
    held_out_groups = held_out.context.groups
    training_groups = training.context.groups
    if held_out_groups is None or training_groups is None:
        return
    if training.context.weights is not None:
        training_groups = training_groups[training.context.weights > 0]
    sizes = np.bincount(held_out_groups[~np.isin(held_out_groups, training_groups)])
    min_size = held_out.context.min_new_group_size
    if np.any((sizes > 0) & (sizes < min_size)):
        raise DataError(
            f"a group that was held out whole had under {min_size} rows to be centred on. If the "
            "groups are subjects, name them in the option subject too, and two rows will do. "
            "Otherwise merge the small groups."
        )


def _check_task(function: str, model: Model, grid: ParameterGrid) -> None:
    """Raise an error if `function`, "tune" or "validate", cannot score these candidates."""
    if not build_design(model).comparable_pairs.any():
        error_type = DataError if function == "tune" else SpecError
        raise error_type(
            "one block has nothing to correlate with, and this spec has a single block and no "
            f"response. Give {function} two or more blocks."
        )
    if function == "validate" and model.response is None and len(grid.models) > 1:
        names = [axis.name for axis in grid.axes if len(axis.values) > 1]
        raise SpecError(
            f"validate cannot tune {join_words(names)} without a response. Give one value, or "
            "compare the values with rcpca.tune."
        )


def _choose_metric(raw: Blocks, pipeline: Pipeline, model: Model, grid: ParameterGrid) -> Metric:
    """Return a metric of the response's predictions, or without a response `BlockCorrelation`."""
    if model.response is not None:
        observed = pipeline.select_blocks([0]).apply_transforms(raw.select_blocks([0])).values
        return choose_prediction_metric(Target(pipeline.select_blocks([0])), observed, model)
    max_components = max(candidate.options.ncomp for candidate in grid.resolved_models)
    require_memory(
        len(raw) * len(model.blocks) * max_components,
        f"the held-out scores of {pluralize(max_components, 'component')}",
        "Try smaller values of ncomp.",
    )
    return BlockCorrelation(build_design(model).comparable_pairs, max_components)


def _encode_groups(
    groups: object, user_data: UserData, tables: Mapping[str, UserTable], rows: Rows
) -> Indices:
    """Return the user's argument `groups`, values or a column's name, as a code for each row."""
    if isinstance(groups, str):
        table = select_option_table(tables, groups, user_data, "groups")
        if len(table.columns) > 1:
            raise SpecError(
                f"groups must name one column of the data, and {quote_label(groups)} has more."
            )
        groups = table.values if table.has_row_labels else np.asarray(table.values).ravel()
    if isinstance(groups, list | tuple | np.ndarray) and len(groups) == len(rows.is_retained):
        groups = list(compress(groups, rows.is_retained))  # it has values for the dropped rows too
    return pd.factorize(align_variable(groups, rows, "groups", require_complete=True))[0]


def _merge_groups(groups: Indices, subjects: Indices | None) -> Indices:
    """Return each row's group code, after merging the groups that have a subject in common."""
    from scipy.sparse import csr_array  # slow to import
    from scipy.sparse.csgraph import connected_components

    if subjects is None:
        return groups
    incidence = csr_array((np.ones(len(groups)), (groups, subjects)))
    _, merged_codes = connected_components(incidence @ incidence.T)
    return np.asarray(merged_codes[groups], np.intp)
