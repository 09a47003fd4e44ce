"""rcpca.tune: choosing tau and m by how well the blocks agree on rows that the fit has not seen."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._linalg import Array, Mask
from rcpca._text import count, series
from rcpca.data import streaming
from rcpca.data.prepare import assemble, check_spreads, learn_recipe
from rcpca.engine import InMemory, RefitError, Refitter
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, SpecError
from rcpca.fitting import resolve, settings_for
from rcpca.inference import running
from rcpca.inference.held_out_scores import block_scores, mean_correlation
from rcpca.inference.plan import Fold, Plan
from rcpca.inference.samples import Sampler
from rcpca.model.settings import design_of
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable, decimals
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.model import Model, check_takes_tau, override, spell_out
from rcpca.spec.values import write

_SHOWN = 15
_RANGES = {"tau": (0, 1), "tau_super": (0, 1), "m": (1, np.inf)}


class Tuning(Summarised):
    """What `rcpca.tune` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, in the grid's order: the options that were varied, the `score`,
        its `std_error`, and its `rank`. A candidate that failed in any fold has no
        score, and the reason in `failure`.
    best : Model
        The candidate with the highest score.
    """

    def __init__(self, models: Sequence[Model], table: pd.DataFrame, validation: str) -> None:
        self.table, self._validation = table, validation
        self._varied = varied_in(table)
        self.best = models[int(np.nanargmax(table["score"]))]

    def summary(self) -> Summary:
        """Return the report: the best candidates, best first."""
        table = self.table.sort_values("score", ascending=False, kind="stable")
        varied = self._varied
        rows = [
            [
                *(write(row[name]) for name in varied),
                decimals(row["score"]),
                decimals(row["std_error"]),
            ]
            for row in table.head(_SHOWN).to_dict("records")
        ]
        caption = "Candidates, best first"
        if len(table) > _SHOWN:
            caption += f" ({_SHOWN} of {len(table)})"
        close = int((table["score"] >= table["score"].iloc[0] - table["std_error"].iloc[0]).sum())
        notes = [
            "The score is the mean correlation between the components of two blocks, on held-out "
            "rows. The best score is a little flattering, because it was picked as the best."
        ]
        if close > 1:
            notes.append(f"{close} candidates are within one standard error of the best.")
        notes += self._edges()
        facts = [("Best", fit_facts.brief_spec(self.best)), ("Validation", self._validation)]
        candidates = TextTable(caption, [*varied, "score", "std error"], rows, labels=len(varied))
        return Summary(Document("Tuning", _about_failures(self.table), facts, [candidates], notes))

    def _edges(self) -> Iterator[str]:
        """Name each option whose best value ends the grid, if values beyond it are allowed."""
        for name in self._varied:
            best, (least, most) = getattr(self.best.options, name), _RANGES[name]
            tried = {value for value in self.table[name] if not isinstance(value, str)}
            if len(tried) < 2 or best in (least, most) or best not in (min(tried), max(tried)):
                continue
            yield (
                f"The best {name}, {write(best)}, is at the edge of the grid, so a "
                f"{'smaller' if best == min(tried) else 'larger'} one may do better. Try some."
            )


def varied_in(table: pd.DataFrame) -> list[str]:
    """Return the options that a table of candidates varies."""
    return [name for name in table.columns if name in _RANGES]


def _about_failures(table: pd.DataFrame) -> list[str]:
    failures = table["failure"][table["failure"] != ""].value_counts()
    if failures.empty:
        return []
    why = series([f"for {times} {reason}" for reason, times in failures.items()])
    return [f"{count(int(failures.sum()), 'candidate')} failed in some fold: {why}."]


@dataclass(frozen=True)
class _Folds:
    """Fits every candidate without one fold, and gives that fold's block scores."""

    sampler: Sampler
    folds: list[Fold]
    models: list[Model]

    def __call__(self, fold: int, _: np.random.Generator) -> list[Array | str]:
        training, test = self.folds[fold]
        try:
            sample = self.sampler.take(training)
        except RefitError as error:
            return [str(error)] * len(self.models)
        data, refitter = sample.data, Refitter(sample.data)
        if self.sampler.impute:
            # A cell predicted from the other blocks would agree with them, so it takes the mean.
            new = np.where(
                np.isnan(self.sampler.x[test]), sample.scaling.means, self.sampler.x[test]
            )
        else:
            new = self.sampler.x[test]
        new = sample.others(new)
        outcomes: list[Array | str] = []
        for model in self.models:
            try:
                settings = settings_for(model, data.x, data.blocks, sample.live)
                weights = refitter.fit(settings).weights
            except RefitError as error:
                outcomes.append(str(error))
                continue
            scores = np.zeros((settings.ncomp, len(model.blocks), len(test)))
            scores[:, sample.live] = block_scores(data.x, InMemory(new), data.blocks, weights)
            outcomes.append(scores)
        return outcomes


def tune(
    spec: str | Model,
    data: object,
    *,
    tau: object = None,
    m: object = None,
    tau_super: object = None,
    cv: int = 5,
    seed: int = 0,
    n_jobs: int | None = None,
    **options: object,
) -> Tuning:
    """Score every combination of the given values by cross-validation.

    The score is the correlation between the components of two blocks on held-out rows, averaged
    over the pairs of blocks and over the components.

    Parameters
    ----------
    spec, data, **options
        As for `fit`.
    tau, m, tau_super
        Lists of values to try. As in a spec, `tau` is for the terms that have no mode.
    cv
        The number of folds. Scaling, imputation and any estimate of tau are learnt without them.
    seed, n_jobs
        The seed splits the rows. `n_jobs` is joblib's.
    """
    seed, n_jobs = running.check(seed, n_jobs)
    cv = whole("cv", cv, 2)
    given = {"tau": tau, "m": m, "tau_super": tau_super}
    grid = {name: _values(name, values) for name, values in given.items() if values is not None}
    asked, model, tables = resolve(spec, data, options)
    if not grid:
        raise SpecError("there is nothing to tune. Give values to try, such as tau=[0.1, 0.5, 1].")
    if "tau" in grid:
        check_takes_tau(asked)
    if len(tables) < 2:
        raise DataError("one block has nothing to agree with. Tune two or more blocks.")
    if any(streaming.kind_of(table.values) == "Dask" for table in tables.values()):
        raise streaming.unsupported("tune")
    candidates = [
        override(asked, dict(zip(grid, each, strict=True))) for each in product(*grid.values())
    ]
    dotted = [name for name in model.blocks if name not in asked.blocks]

    assembled = assemble(tables, model)
    x = assembled.gathered.side_by_side(assembled.encodings)
    n = len(x)
    if cv > n or n - -(-n // cv) < 3:
        raise DataError(f"{count(n, 'row')} are too few for cv={cv}, which must leave 3 to fit to.")
    constants = check_spreads(learn_recipe(x.copy(), assembled, model.options.na))
    for message in filter(None, (assembled.gathered.warning, constants)):
        warnings.warn(message, DataWarning, stacklevel=2)
    sampler = Sampler(x, assembled.scaler, bool(np.isnan(x).any()))
    folds = Plan(np.zeros(n, np.intp)).folds(cv, seed)
    task = _Folds(sampler, folds, [spell_out(each, dotted) for each in candidates])
    outcomes = zip(*running.run(task, cv, 1, seed, n_jobs, "folds"), strict=True)

    table = pd.DataFrame([{name: getattr(c.options, name) for name in grid} for c in candidates])
    pairs = design_of(model).asks_to_agree(len(tables))
    scored = pd.DataFrame(
        [_score(each, pairs) for each in outcomes], columns=["score", "std_error", "failure"]
    )
    if scored["score"].isna().all():
        raise DataError(
            f"every candidate failed in some fold: {scored['failure'][0]}. Try a tau above 0, "
            "fewer components, or more folds."
        )
    scored.insert(2, "rank", scored["score"].rank(ascending=False, method="min").astype("Int64"))
    gaps = assembled.gathered.gaps
    dropped = f" ({len(gaps.rows):,} more dropped)" if gaps and model.options.na == "drop" else ""
    tuning = Tuning(
        candidates, table.join(scored), f"{cv} folds of {count(n, 'row')}{dropped}, seed {seed}"
    )
    for alert in _about_failures(tuning.table):
        warnings.warn(alert, ConvergenceWarning, stacklevel=2)
    return tuning


def _values(name: str, values: object) -> list[object]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    listed = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not listed:
        raise SpecError(f"the list for {name} is empty. Give values to try, or leave it out.")
    return listed


def _score(outcomes: Sequence[Array | str], pairs: Mask) -> tuple[float, float, str]:
    """Pool the folds' block scores into one score, with its standard error.

    The folds' scatter understates the error, since each row helps to fit all the other folds. So
    the variance is that of independent rows, times a factor. Where blocks agree by chance, each two
    rows enter the score twice, once in either role, which makes it 2. Many folds are more alike
    still: on pure noise it comes to about the root of their number. With strong agreement the
    weights depend less on any one row, and the factor errs on the safe side.
    """
    if reasons := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        return np.nan, np.nan, reasons[0]
    score, influences = mean_correlation(np.concatenate(outcomes, axis=2), pairs)
    factor = max(2, np.sqrt(len(outcomes)))
    return score, float(np.sqrt(factor * influences.var(ddof=1) / len(influences))), ""
