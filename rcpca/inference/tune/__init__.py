"""rcpca.tune: choosing a model's options by how well it does on rows that it has not seen."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._linalg import Array, Positions
from rcpca._memory import require_memory, within_memory
from rcpca._text import count, show
from rcpca.data.align.outside import along
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, UserTable
from rcpca.data.context import LEAST_NEW_GROUP, shares_of
from rcpca.data.encode.tables import encode
from rcpca.data.rows import Rows
from rcpca.data.select.by_spec import apart_from, check_names, select
from rcpca.engine import Refit, RefitError, Refitter, Settings
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, SpecError, warn
from rcpca.fitting import reading_spec
from rcpca.inference.resampling import running
from rcpca.inference.resampling.plan import Fold, Plan, crossed
from rcpca.inference.tune.grid import Grid, axes_of
from rcpca.inference.tune.result import Tuning, about_failures
from rcpca.inference.tune.scoring import Agreement, BalancedAccuracy, Score, score_of_response
from rcpca.model.prediction import Target
from rcpca.model.samples import Sampler
from rcpca.model.screening import nearly_empty
from rcpca.model.settings import design_of, engine_settings, settings_for
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, leaving_out, terms_of


@within_memory
def tune(
    spec: str | Model,
    data: object,
    *,
    tau: object = None,
    m: object = None,
    tau_super: object = None,
    keep: object = None,
    sparsity: object = None,
    ncomp: object = None,
    cv: int = 5,
    repeats: int = 1,
    groups: object = None,
    seed: int = 0,
    n_jobs: int | None = None,
    **options: object,
) -> Tuning:
    """Score every combination of the given values by cross-validation.

    With a response the score is that of its held-out predictions: the root mean square error, or
    for categories the balanced accuracy, in stratified folds. Without one it is the correlation
    between the components of two linked blocks, averaged over those pairs and the components.

    Parameters
    ----------
    spec, data, **options
        As for `fit`.
    tau, m, tau_super, keep, sparsity, ncomp
        Lists of values to try. As in a spec, `tau` is for the terms that have no mode, and `keep`
        or `sparsity` for the terms S(...). Each of those three may be a mapping from block to list.
    cv, repeats
        The number of folds, and of splits into them. Scaling, imputation, any estimate of tau and
        the selection of variables are learnt without the fold.
    groups
        Rows that must be held out together, such as those of one patient: a Series matched by
        label, a sequence in order, or the name of a column of the data or its metadata. A
        column that is named here is no variable, and ``.`` leaves it out. This is not the option
        of that name, which goes in the spec; give both to hold out one study at a time.
    seed, n_jobs
        The seed splits the rows. `n_jobs` is joblib's.

    Returns
    -------
    Tuning
        The score of each candidate. Its `best` and `simplest` are ready for `fit`.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> tuning = rcpca.tune("diet ~ S(., keep=5) | scale=true", mice, ncomp=[1, 3])
    >>> print(tuning.best)
    diet ~ S(., keep=5) | ncomp=3, scale=true
    """
    seed, n_jobs = running.check(seed, n_jobs)
    cv, repeats = whole("cv", cv, 2), whole("repeats", repeats, 1)
    if repeats > 1 and cv * repeats > running.MOST_DRAWS:
        raise SpecError(
            f"cv={cv} and repeats={repeats} make {cv * repeats:,} folds, and the limit is "
            f"{running.MOST_DRAWS:,}. Ten repeats are usually enough."
        )
    if isinstance(ncomp, str | numbers.Real):
        options, ncomp = options | {"ncomp": ncomp}, None  # one value is an option like any other
    axes = axes_of(
        {
            "tau": tau,
            "m": m,
            "tau_super": tau_super,
            "keep": keep,
            "sparsity": sparsity,
            "ncomp": ncomp,
        }
    )
    with reading_spec(spec, data, options) as (asked, user_data):
        check_names(asked, user_data)
        if isinstance(groups, str) and groups in user_data.blocks:
            asked = leaving_out(asked, groups)
        grid = Grid.of(asked, axes, list(user_data.blocks))
        model, tables = select(grid.models[0], user_data)
    design = design_of(model)
    if not design.asks_to_agree.any():
        raise DataError("one block has nothing to agree with. Tune two or more blocks.")

    raw = encode(tables, model, dense_for="tune")
    pipeline, prepared = Pipeline.learn(raw.keeping_raw(), model)
    for message in (*raw.rows.warnings, *pipeline.check(prepared, model), *nearly_empty(prepared)):
        warn(message, DataWarning)
    n, context, widths = len(raw), raw.context, pipeline.varying_widths
    most = max(each.options.ncomp for each in grid.spelled)
    score: Score = Agreement(design.asks_to_agree, most)
    strata = np.zeros(n, np.intp)
    if model.response is not None:
        observed = raw.values[:, raw.schema.places[0]]
        score = score_of_response(Target(pipeline.of_blocks([0])), observed, model)
        if isinstance(score, BalancedAccuracy):
            strata = np.unique(observed, axis=0, return_inverse=True)[1].ravel()
    else:
        require_memory(
            n * len(widths) * most,
            f"the held-out scores of {count(most, 'component')}",
            "Try smaller values of ncomp.",
        )
    for each in grid.spelled:  # so that a bound that is too low is refused before any fold
        engine_settings(each, [1.0] * len(widths), 0.0, widths)
    codes = None if groups is None else _group_codes(groups, user_data, tables.blocks, raw.rows)
    if codes is None and context.groups is not None:  # so that every refit sees every group
        strata = crossed(context.groups, strata)
    splits = _splits(Plan(strata), cv, repeats, codes, seed)

    sampler = Sampler(raw, model)
    folds = [fold for split in splits for fold in split]
    task = _Folds(sampler, folds, grid.spelled, widths, score)
    outcomes = zip(*running.run(task, len(folds), 1, seed, n_jobs, "folds"), strict=True)
    shares = shares_of(context.weights, n)
    rows = [_scored(each, splits, score, codes, shares) for each in outcomes]
    scored = pd.DataFrame(rows, columns=["score", "std_error", "failure"])
    if scored["score"].isna().all():
        raise DataError(
            f"every candidate failed in some fold: {scored['failure'][0]}. Try a tau above 0, "
            "fewer components, or other folds."
        )
    ranks = (score.sign * scored["score"]).rank(ascending=False, method="min")
    scored.insert(2, "rank", ranks.astype("Int64"))
    validation = _in_words(raw.rows, cv, repeats, strata, codes)
    tuning = Tuning(grid, scored, score, widths, f"{validation}, seed {seed}")
    for alert in about_failures(tuning.table):
        warn(alert, ConvergenceWarning)
    return tuning


@dataclass(frozen=True)
class _Folds:
    """Fits every candidate without one fold, and gives what each makes of that fold's rows."""

    sampler: Sampler
    folds: list[Fold]
    models: list[Model]
    widths: list[int]
    score: Score

    def __call__(self, fold: int, _: np.random.Generator) -> list[Array | str]:
        training, test = self.folds[fold]
        try:
            sample = self.sampler.take(training)
            sample.check_holds(design_of(self.models[0]))
            held_out = self.sampler.held_out(test, sample)
            _check_new_groups(sample.prepared, held_out)
        except RefitError as error:
            return [str(error)] * len(self.models)
        data, terms = sample.data, terms_of(self.models[0])
        refitter = Refitter(data, sparse=[k for k, b in enumerate(sample.live) if terms[b].sparse])
        new, places = self.score.prepare(held_out, sample.pipeline), sample.pipeline.column_places
        settings = [settings_for(model, self.widths, data.x, places) for model in self.models]
        # Candidates that differ only in ncomp share the refit that has the most components.
        outcomes: dict[int, Array | str] = {}
        refits: dict[Settings, Refit] = {}
        for k in sorted(range(len(settings)), key=lambda k: -settings[k].ncomp):
            try:
                if (key := replace(settings[k], ncomp=0)) not in refits:
                    refits[key] = refitter.fit(settings[k], fewer_will_do=True)
                outcomes[k] = self.score.outcome(sample, refits[key], settings[k], new)
            except RefitError as error:
                outcomes[k] = str(error)
        return [outcomes[k] for k in range(len(settings))]


def _check_new_groups(training: Blocks, held_out: Blocks) -> None:
    codes, seen = held_out.context.groups, training.context.groups
    if codes is None or seen is None:
        return
    if training.context.weights is not None:
        seen = seen[training.context.weights > 0]
    sizes = np.bincount(codes[~np.isin(codes, seen)])
    if np.any((sizes > 0) & (sizes < LEAST_NEW_GROUP)):
        raise RefitError(
            f"a group that was held out whole had under {LEAST_NEW_GROUP} rows to be centred on"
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


def _splits(
    plan: Plan, cv: int, repeats: int, groups: Positions | None, seed: int
) -> list[list[Fold]]:
    n = len(plan.codes)
    if groups is not None and groups.max() + 1 < cv:
        raise DataError(
            f"{count(int(groups.max()) + 1, 'group')} cannot fill cv={cv} folds. Use a smaller cv, "
            "or more groups."
        )
    require_memory(
        n * min(cv, n) * repeats,
        f"{count(min(cv, n) * repeats, 'fold')} of {count(n, 'row')}",
        "Use a smaller cv, or fewer repeats.",
    )
    splits = [plan.folds(min(cv, n), seed, repeat, groups) for repeat in range(repeats)]
    if cv > n or min(len(fold.training) for split in splits for fold in split) < 3:
        raise DataError(f"{count(n, 'row')} are too few for cv={cv}, which must leave 3 to fit to.")
    return splits


def _scored(
    outcomes: Sequence[Array | str],
    splits: list[list[Fold]],
    score: Score,
    groups: Positions | None,
    shares: Array,
) -> tuple[float, float, str]:
    """Pool one candidate's folds, and return the mean over the splits, with its standard error.

    The folds' scatter would understate the error, and so would the scatter between splits, since
    all are of the same rows. So it comes from the rows' influences, added up within any groups.
    """
    if reasons := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        return np.nan, np.nan, reasons[0]
    cv, pooled = len(splits[0]), []
    for k, split in enumerate(splits):
        order = np.argsort(np.concatenate([fold.held_out for fold in split]))
        pooled.append(score.pooled(np.concatenate(outcomes[k * cv : (k + 1) * cv])[order], shares))
    influences = np.mean([each for _, each in pooled], axis=0)
    units = influences if groups is None else np.bincount(groups, influences)
    variance = score.variance_factor(cv) * units.var(ddof=1) * len(units) / len(influences) ** 2
    return float(np.mean([value for value, _ in pooled])), float(np.sqrt(variance)), ""


def _in_words(
    rows: Rows, cv: int, repeats: int, strata: Positions, groups: Positions | None
) -> str:
    folds = "stratified folds" if strata.any() else "folds"
    text = f"{cv} {folds} of {count(len(strata), 'row')}"
    if dropped := int(np.sum(~rows.kept)):
        text += f" ({dropped:,} more dropped)"
    if groups is not None:
        text += f" in {groups.max() + 1:,} groups"
    if repeats > 1:
        text += f", {repeats:,} times"
    return text
