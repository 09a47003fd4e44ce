"""What `tune` and `validate` share: the rows, their folds, and the candidates' scores on those."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._linalg import Array, Positions
from rcpca._memory import require_memory
from rcpca._text import count, show
from rcpca.data.align.outside import along
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, UserTable
from rcpca.data.context import Context, numbered_rows, renumbered, shares_of
from rcpca.data.encode.tables import encode
from rcpca.data.rows import Rows
from rcpca.data.select.by_spec import apart_from, check_names, select
from rcpca.engine import RefitError, Refitter, Settings
from rcpca.errors import DataError, DataWarning, SpecError, warn_each
from rcpca.fitting import reading_spec
from rcpca.inference import parallel as running
from rcpca.inference.metrics import (
    Agreement,
    BalancedAccuracy,
    PredictionError,
    Score,
    score_of_response,
)
from rcpca.inference.parameter_grid import Grid, axes_of
from rcpca.inference.resampling import Fold, Plan, Series, crossed, run_length, unit_in_words
from rcpca.model.prediction import Target
from rcpca.model.samples import Sample, Sampler
from rcpca.model.screening import screen_both
from rcpca.model.screening.dependence import dependent_rows
from rcpca.model.settings import design_of, engine_settings, settings_for
from rcpca.preprocess.effects import Averages
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, check_supported, leaving_out, terms_of

# The folds of one split of some rows, which hold each of them out once.
Split = list[Fold]


def checked_folds(cv: object, repeats: object) -> tuple[int, int]:
    """Check the number of folds, and of splits into them."""
    cv, repeats = whole("cv", cv, 2), whole("repeats", repeats, 1)
    if repeats > 1 and cv * repeats > running.MOST_DRAWS:
        raise SpecError(
            f"cv={cv} and repeats={repeats} make {cv * repeats:,} folds, and the limit is "
            f"{running.MOST_DRAWS:,}. Ten repeats are usually enough."
        )
    return cv, repeats


@dataclass(frozen=True)
class CrossValidation:
    """The encoded rows, and the candidates that are to be tried on them.

    Attributes
    ----------
    widths : each block's varying variables in all the rows.
    strata : of which every fold gets an equal share.
    together : the number of each row's group or subject, if some rows must be held out together.
    warnings : about the data, which a summary repeats.
    """

    asked: Model
    sampler: Sampler
    grid: Grid
    widths: list[int]
    score: Score
    strata: Positions
    together: Positions | None
    warnings: list[str]

    @classmethod
    def of(
        cls,
        function: str,
        spec: str | Model,
        data: object,
        candidates: Mapping[str, object],
        options: Mapping[str, object],
        groups: object,
    ) -> Self:
        """Read the arguments of `function`, and warn of what a fit to all the rows would."""
        if isinstance(ncomp := candidates["ncomp"], str | numbers.Real):
            # One value is an option like any other.
            options, candidates = {**options, "ncomp": ncomp}, {**candidates, "ncomp": None}
        if not (axes := axes_of(candidates)) and function == "tune":
            raise SpecError(
                "there is nothing to tune. Give values to try, such as tau=[0.1, 0.5, 1]."
            )
        with reading_spec(spec, data, options) as (asked, user_data):
            check_supported(asked, function)
            check_names(asked, user_data)
            if isinstance(groups, str) and groups in user_data.blocks:
                asked = leaving_out(asked, groups)
            grid = Grid.of(asked, axes, list(user_data.blocks))
            model, tables = select(grid.models[0], user_data)
        if model.response is None and function == "validate":
            raise SpecError(
                "validate scores the predictions of a response, and this spec has none. Put what "
                "is to be predicted on the left of '~', or use rcpca.permutation_test."
            )
        if not design_of(model).asks_to_agree.any():
            raise DataError("one block has nothing to agree with. Tune two or more blocks.")

        raw = encode(tables, model, dense_for=function)
        pipeline, prepared = Pipeline.learn(raw.keeping_raw(), model)
        warnings = screen_both(raw, prepared, model, pipeline, tables.blocks)
        if groups is None:
            warnings += dependent_rows(prepared, model, pipeline)
        raw = pipeline.raw(prepared)
        warn_each(warnings, DataWarning)
        score, widths = _score(raw, pipeline, model, grid), pipeline.varying_widths
        for each in grid.spelled:  # so that a bound that is too low is refused before any fold
            engine_settings(each, [1.0] * len(widths), 0.0, widths)
        strata, together = np.zeros(len(raw), np.intp), raw.context.subjects
        if isinstance(score, BalancedAccuracy) and not model.options.series:
            strata = numbered_rows(score.observed)
        if groups is not None:
            together = _joined(_group_codes(groups, user_data, tables.blocks, raw.rows), together)
        elif raw.context.groups is not None and not raw.context.is_multilevel:
            strata = crossed(raw.context.groups, strata)  # so that every refit sees every group
        sampler = Sampler(raw, model, pipeline, in_folds=True)
        return cls(asked, sampler, grid, widths, score, strata, together, warnings)

    def splits(
        self, cv: int, repeats: int, seed: int, rows: Positions | None = None
    ) -> list[Split]:
        """Split all the rows, or some, into folds."""
        rows = np.arange(len(self.strata)) if rows is None else rows
        n, groups = len(rows), None if self.together is None else renumbered(self.together[rows])
        if groups is not None and groups.max() + 1 < cv:
            raise DataError(
                f"{count(int(groups.max()) + 1, self._noun)} cannot fill cv={cv} folds. Use a "
                f"smaller cv, or more {self._noun}s."
            )
        require_memory(
            n * min(cv, n) * repeats,
            f"{count(min(cv, n) * repeats, 'fold')} of {count(n, 'row')}",
            "Use a smaller cv, or fewer repeats.",
        )
        plan = (Series if self.asked.options.series else Plan)(renumbered(self.strata[rows]))
        splits = [
            [Fold(rows[a], rows[b]) for a, b in plan.folds(min(cv, n), seed, repeat, groups)]
            for repeat in range(repeats)
        ]
        if cv > n or min(len(fold.training) for split in splits for fold in split) < 3:
            raise DataError(
                f"{count(n, 'row')} are too few for cv={cv}, which must leave 3 to fit to."
            )
        return splits

    def outcomes(self, fold: Fold) -> list[Array | str]:
        """Fit every candidate without a fold. Return what each makes of it, or why it failed."""
        models = self.grid.spelled
        try:
            sample, held_out = sample_and_held_out(self.sampler, fold)
        except RefitError as error:
            return [str(error)] * len(models)
        data, terms = sample.data, terms_of(models[0])
        refitter = Refitter(data, sparse=[k for k, b in enumerate(sample.live) if terms[b].sparse])
        new, places = self.score.prepare(held_out, sample), sample.pipeline.column_places
        settings = [settings_for(model, self.widths, data.x, places) for model in models]
        # Candidates that differ only in ncomp share the refit that has the most components.
        alike: dict[Settings, list[int]] = {}
        for k, each in enumerate(settings):
            alike.setdefault(replace(each, ncomp=0), []).append(k)
        outcomes: dict[int, Array | str] = {}
        for candidates in alike.values():
            refit = None
            for k in sorted(candidates, key=lambda k: -settings[k].ncomp):
                try:
                    refit = refit or refitter.fit(settings[k], fewer_will_do=True)
                    outcomes[k] = self.score.outcome(sample, refit, settings[k], new)
                except RefitError as error:
                    outcomes[k] = str(error)
        return [outcomes[k] for k in range(len(settings))]

    def scored(
        self, score: Score, splits: list[Split], outcomes: Iterable[Array]
    ) -> tuple[float, float]:
        """Return the mean score of the splits' outcomes, `in_order`, and its standard error.

        The folds' scatter would understate the error, and so would the scatter between splits,
        since all are of the same rows. So it comes from the rows' influences, added up within any
        groups, subjects or runs of a series.
        """
        rows = np.sort(np.concatenate([fold.held_out for fold in splits[0]]))
        weights, score = self.sampler.raw.context.weights, score.of_rows(rows)
        shares = shares_of(None if weights is None else weights[rows], len(rows))
        context = self.sampler.raw.context.take(rows)
        if context.is_multilevel and isinstance(score, PredictionError):
            # Nothing can tell a held-out subject's level, so only its changes are scored.
            score = replace(score, observed=_within_groups(score.observed, context))
            outcomes = [_within_groups(each, context) for each in outcomes]
        values, influences = zip(*(score.pooled(each, shares) for each in outcomes), strict=True)
        units = np.mean(influences, axis=0)
        if self.together is not None:
            units = np.bincount(renumbered(self.together[rows]), units)
        elif self.asked.options.series:
            runs = len(rows) // run_length(units[:, None])
            units = np.bincount(np.arange(len(rows)) * runs // len(rows), units)
        variance = score.variance_factor(len(splits[0])) * units.var(ddof=1) * len(units)
        return float(np.mean(values)), float(np.sqrt(variance)) / len(rows)

    def in_words(self, splits: list[Split], seed: int) -> str:
        """Return how all the rows were split."""
        folds = "stratified folds" if self.strata.any() else "folds"
        text = f"{len(splits[0])} {folds} of {count(len(self.strata), 'row')}"
        if dropped := int(np.sum(~self.sampler.raw.rows.kept)):
            text += f" ({dropped:,} more dropped)"
        if self.together is not None:
            text += f" in {self.together.max() + 1:,} {self._noun}s"
        if len(splits) > 1:
            text += f", {len(splits):,} times"
        return f"{text}, seed {seed}"

    @property
    def unit(self) -> str:
        """What a summary says of the unit that is held out."""
        if self.together is not None and self._noun == "group":
            return count(int(self.together.max()) + 1, "whole group")
        return unit_in_words(self.asked, self.sampler.raw.rows)

    @property
    def _noun(self) -> str:
        subjects = self.sampler.raw.context.subjects
        if subjects is None or self.together is None or self.together.max() < subjects.max():
            return "group"
        return "subject"


def sample_and_held_out(sampler: Sampler, fold: Fold) -> tuple[Sample, Blocks]:
    """Return a fold's training rows prepared, and its other rows raw; or raise a RefitError."""
    sample = sampler.take(fold.training)
    sample.check_holds(design_of(sampler.model))
    held_out = sampler.held_out(fold.held_out, sample)
    _check_new_groups(sample.prepared, held_out)
    return sample, held_out


def in_order(splits: list[Split], by_fold: Sequence[Array]) -> list[Array]:
    """Return, for each split, the outcomes of its folds' rows in the order of the data."""
    cv, joined = len(splits[0]), []
    for k, split in enumerate(splits):
        order = np.argsort(np.concatenate([fold.held_out for fold in split]))
        joined.append(np.concatenate(by_fold[k * cv : (k + 1) * cv])[order])
    return joined


def _score(raw: Blocks, pipeline: Pipeline, model: Model, grid: Grid) -> Score:
    if model.response is not None:
        observed = pipeline.of_blocks([0]).transformed(raw.of_blocks([0])).values
        return score_of_response(Target(pipeline.of_blocks([0])), observed, model)
    most = max(each.options.ncomp for each in grid.spelled)
    require_memory(
        len(raw) * len(model.blocks) * most,
        f"the held-out scores of {count(most, 'component')}",
        "Try smaller values of ncomp.",
    )
    return Agreement(design_of(model).asks_to_agree, most)


def _joined(groups: Positions, subjects: Positions | None) -> Positions:
    """Merge any groups that have a subject in common."""
    from scipy.sparse import csr_array  # slow to import
    from scipy.sparse.csgraph import connected_components

    if subjects is None:
        return groups
    has = csr_array((np.ones(len(groups)), (groups, subjects)))
    return np.asarray(connected_components(has @ has.T)[1][groups], np.intp)


def _within_groups(values: Array, context: Context) -> Array:
    averages = Averages.of(values, context)
    return values - averages.by_group(values)[averages.codes]


def _check_new_groups(training: Blocks, held_out: Blocks) -> None:
    codes, seen = held_out.context.groups, training.context.groups
    if codes is None or seen is None:
        return
    if training.context.weights is not None:
        seen = seen[training.context.weights > 0]
    sizes, least = np.bincount(codes[~np.isin(codes, seen)]), held_out.context.least_new_group
    if np.any((sizes > 0) & (sizes < least)):
        raise DataError(
            f"a group that was held out whole had under {least} rows to be centred on. If the "
            "groups are subjects, name them in the option subject too, and two rows will do. "
            "Otherwise merge the small groups."
        )


def _group_codes(
    groups: object, user_data: UserData, tables: Mapping[str, UserTable], rows: Rows
) -> Positions:
    if isinstance(groups, str):
        table = apart_from(tables, groups, user_data, "groups")
        if len(table.columns) > 1:
            raise SpecError(
                f"groups must name one column of the data, and {show(groups)} has more."
            )
        groups = table.values if table.has_rows else np.asarray(table.values).ravel()
    kept = rows.kept
    if isinstance(groups, list | tuple | np.ndarray) and len(groups) == len(kept):
        groups = list(compress(groups, kept))  # it has a value for the dropped rows too
    return pd.factorize(along(groups, rows, "groups", complete=True))[0]
