"""The few sentences with which a report opens."""

from collections.abc import Iterator

import numpy as np

from rcpca._text import count, listing, series, show, text_of
from rcpca.exporting.study import Study
from rcpca.inference.describe import Description
from rcpca.inference.multigroup.result import Multigroup
from rcpca.inference.permutation_test.counting import ALPHA
from rcpca.inference.permutation_test.result import FEW_ROWS_NOTE, PermutationTest
from rcpca.inference.validate.result import Validation
from rcpca.model.record import FitRecord
from rcpca.report import fit_facts
from rcpca.report.document import decimals, figure, percent, probability
from rcpca.report.fit_tables import MAX_COMPONENTS, strongest
from rcpca.result import record_of

_NAMED = 3


def findings(study: Study) -> Iterator[str]:
    """Yield what the components are, and then what each analysis says of them."""
    record = record_of(study.result)
    yield f"The data has {fit_facts.size(record).removeprefix('n = ')}."
    if study.validation is not None:
        yield validated(study.validation)
    for h in range(min(len(record.components), MAX_COMPONENTS)):
        yield " ".join(_component(record, h))
    if study.description is not None:
        yield from _described(study.description)
    if study.permutation is not None:
        yield _shared(study.permutation)
    elif by_chance := [record.model.blocks[b] for b in record.explained_by_shape]:
        yield (
            f"With so many variables, {listing(by_chance)} could agree this well by chance. A "
            "permutation test would tell."
        )
    if (drawn := study.bootstrap) is not None and len(table := drawn.weights):
        first = table[table.index.get_level_values(-1) == record.components[0]]
        yield (
            f"In {drawn.n:,} bootstrap draws, {int((first['p_adjusted'] <= ALPHA).sum()):,} of "
            f"{count(len(first), 'weight')} of comp1 differ from 0, at a false discovery rate of "
            f"{ALPHA:.0%}. That presumes that the component is real."
        )
    if (tuning := study.tuning) is not None:
        best = tuning.table.sort_values("rank").iloc[0]
        yield (
            f"Of {count(len(tuning.table), 'candidate')}, {fit_facts.brief_spec(tuning.best)} did "
            f"best on held-out rows: {tuning.metric} {figure(best['score'])}."
        )


def validated(validation: Validation) -> str:
    """Return how well held-out rows are predicted."""
    estimate, error, guessing = validation.scores.iloc[0]
    name, number = "balanced accuracy", percent
    if "rmse" in validation.scores.index:
        name, number = "RMSE", figure
    return (
        f"On held-out rows the {name} is {number(estimate)}, with a standard error of "
        f"{number(error)}. Guessing has {number(guessing)}."
    )


def alike(multigroup: Multigroup) -> str:
    """Return which groups load least alike."""
    cosines = multigroup.cosines["comp1"]
    least = int(np.argmin(cosines.to_numpy()))
    return (
        f"On comp1 the loadings of {listing(cosines.index[least])} are the least alike, with a "
        f"cosine of {decimals(cosines.iloc[least])}."
    )


def _component(record: FitRecord, h: int) -> Iterator[str]:
    solution, names, pipeline = record.solution, record.model.blocks, record.pipeline
    whose = "the variance" if record.model.response is None else "the predictors' variance"
    yield f"{record.components[h]} explains {percent(solution.explained[-1, h])} of {whose}."
    if len(predictors := record.fitted.predictors) > 1:
        shares = solution.contributions[predictors, h]
        parts = [
            f"{show(names[predictors[k]])} ({percent(shares[k])})"
            for k in strongest(shares, _NAMED)
        ]
        if len(predictors) > _NAMED:
            yield f"It comes most from {series(parts)}."
        else:
            yield f"It comes from {series(parts)}."
    loadings = solution.loadings.consensus[:, h]
    ends, parts = [place.stop for place in pipeline.varying_places], []
    for j in strongest(loadings, _NAMED):
        b = int(np.searchsorted(ends, j, side="right"))
        label = pipeline.varying_labels(b)[j - pipeline.varying_places[b].start]
        parts.append(f"{text_of(label)} of {show(names[b])} ({decimals(loadings[j], 2)})")
    if parts:
        yield f"It correlates most with {series(parts)}."


def _described(description: Description) -> Iterator[str]:
    for table, measure, words in (
        (description.categories, "correlation_ratio", "accounts for {} of the variance of"),
        (description.numbers, "correlation", "has a correlation of {} with"),
    ):
        if table[measure].notna().any():
            k = int(np.nanargmax(table[measure].abs().to_numpy()))
            (name, component), value = table.index[k], table[measure].iloc[k]
            number = decimals(value, 2) if measure == "correlation" else percent(value)
            p = probability(table["p_value"].iloc[k])
            claim = f"p{p}" if p.startswith("<") else f"p={p}"
            yield f"{show(name)} {words.format(number)} {component} ({claim})."


def _shared(test: PermutationTest) -> str:
    if 1 / (1 + test.n) > ALPHA:
        return f"With {count(test.n, 'permutation')}, the test cannot tell what the blocks share."
    sentence = (
        f"The blocks share {count(test.n_shared, 'dimension')}, by {test.n:,} permutations at the "
        f"{ALPHA:.0%} level."
    )
    if test.n_shared:
        parts = [f"{percent(v)} of {k}" for k, v in test.shared.iloc[:MAX_COMPONENTS].items()]
        sentence += f" They hold {series(parts)}; the rest of a component is one block's, or noise."
    elif FEW_ROWS_NOTE in test.summary().notes:
        sentence += " With so few rows the test can miss some: see its notes."
    apart = test.block_pvalues.index[test.block_pvalues > ALPHA]
    if test.n_shared and len(apart):
        sentence += f" There is no evidence that {listing(apart)} takes part."
    return sentence
