"""The few sentences with which a report opens."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array, Mask, strongest
from rcpca._text import count, listing, series, show
from rcpca.exporting.signature import NAME_LENGTH, selection
from rcpca.exporting.study import Study, about_another_spec
from rcpca.inference.describe import Description
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.permutation_test.counting import ALPHA
from rcpca.inference.permutation_test.result import FEW_ROWS_NOTE, PermutationTest
from rcpca.inference.rotate import Rotation, sharing_in_words
from rcpca.inference.stability import STABLE, Stability, are_stable
from rcpca.inference.validate import Validation, doubts_about, is_of_another_spec
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, in_use, of_predictors
from rcpca.report import fit_facts
from rcpca.report.document import decimals, figure, percent, probability
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.result import record_of
from rcpca.spec.model import transforms_of

_NAMED, _LEVELS, _ROTATED = 3, 8, 8


def findings(study: Study) -> Iterator[str]:
    """Yield what the components are, and then what each analysis says of them."""
    record = record_of(study.result)
    if study.validation is not None:
        yield validated(study.validation)
        if is_of_another_spec(study.validation, record):
            yield about_another_spec(study.validation)
    elif record.model.response not in (None, *record.schema.matrices):
        yield (
            "No rows were held out, so this page cannot say how well new rows are predicted. For "
            "that, add --validate to the command, or pass validation=rcpca.validate(spec, data)."
        )
    yield _data(record)
    if set(record.settings.sparse_blocks) & set(record.fitted.predictors):
        yield selection(record)
    of_the_fit = [
        " ".join(_component(record, h)) for h in range(len(record.components[:MAX_COMPONENTS]))
    ]
    described = [] if study.description is None else list(_described(study.description))
    if study.rotation is None or record.model.response is not None:
        yield from (*of_the_fit, *described)
    else:
        yield from (*_rotated(study.rotation), *described)
    if study.stability is not None:
        yield _stable(study.stability)
    if study.permutation is not None:
        yield _shared(study.permutation)
    elif study.validation is None and record.explained_by_shape:
        by_chance = [record.model.blocks[b] for b in record.explained_by_shape]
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
    options, how = validation.model.options, ""
    if options.groups or options.adjust:
        how = " from the groups or covariates alone"
    sentence = (
        f"On held-out rows the {name} is {number(estimate)}, with a standard error of "
        f"{number(error)}. Guessing{how} has {number(guessing)}."
    )
    return " ".join([sentence, *doubts_about(validation)])


def alike(multigroup: Multigroup) -> str:
    """Return which groups load least alike."""
    cosines = multigroup.cosines["comp1"]
    least = int(np.argmin(cosines.to_numpy()))
    return (
        f"On comp1 the loadings of {listing(cosines.index[least])} are the least alike, with a "
        f"cosine of {decimals(cosines.iloc[least])}."
    )


def _data(record: FitRecord) -> str:
    response, schema = record.model.response, record.schema
    if response is None or schema.matrices:
        return f"The data has {fit_facts.size(record).removeprefix('n = ')}."
    variables = sum(schema.widths.values()) - schema.widths[response]
    sentence = (
        f"{show(response)} is predicted from {count(variables, 'variable')} of "
        f"{listing(record.model.blocks[1:])}, in {count(len(record.rows), 'row')}"
    )
    if len(record.confusions) == 1 and len(sizes := record.confusions[0].sum(axis=1)) <= _LEVELS:
        (levels,) = schema.encodings[response].categories.values()
        parts = [f"{size:,.0f} of {show(level)}" for size, level in zip(sizes, levels, strict=True)]
        sentence += f": {series(parts)}"
    if calls := transforms_of(record.model).get(response):
        sentence += f". It is predicted, and scored, after {series([c.name for c in calls])}"
    return f"{sentence}."


def _rotated(rotation: Rotation) -> Iterator[str]:
    record = record_of(rotation.result)
    loadings = rotation.loadings.to_numpy()[record.pipeline.varying]
    for h, name in enumerate(rotation.active.columns[:_ROTATED]):
        active = np.repeat(rotation.active[name].to_numpy(), record.pipeline.varying_widths)
        sentences = _correlates(record, loadings[:, h], active)
        yield " ".join([f"Rotated {name} is {sharing_in_words(rotation, name)}.", *sentences])


def _component(record: FitRecord, h: int) -> Iterator[str]:
    solution, names = record.solution, record.model.blocks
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
    if record.model.response is not None:
        yield from _follows(record, loadings[record.pipeline.varying_places[0]])
    yield from _correlates(record, loadings, in_use(record, [h]) & of_predictors(record))


def _follows(record: FitRecord, loadings: Array) -> Iterator[str]:
    """Yield how a component goes with the response, from its `loadings`."""
    encoding = record.schema.encodings[record.model.blocks[0]]
    labels = record.pipeline.varying_labels(0)
    if encoding.is_categorical and len(encoding.columns) == 1 and len(labels) == encoding.width:
        high, low = (encoding.categories[0][k] for k in (loadings.argmax(), loadings.argmin()))
        yield f"It is high in {show(high)} and low in {show(low)}."
    elif len(loadings):
        (j,) = strongest(loadings, 1)
        name = encoding.titles(record.model.blocks[0])[0] if encoding.width == 1 else labels[j]
        yield f"Its correlation with {show(name)} is {decimals(loadings[j], 2)}."


def _correlates(record: FitRecord, loadings: Array, among: Mask) -> Iterator[str]:
    chosen = Signature(record, np.flatnonzero(among)[strongest(loadings[among], _NAMED)])
    named = zip(chosen.names(NAME_LENGTH), chosen.blocks, loadings[chosen.positions], strict=True)
    parts = [f"{name} of {show(record.model.blocks[b])} ({decimals(r, 2)})" for name, b, r in named]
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


def _stable(stability: Stability) -> str:
    record = record_of(stability.result)
    weights = record.block_weights
    in_sparse_terms = weights[record.schema.variables_in(record.sparse_terms)]
    selected = np.asarray(stability.overall, float)[in_sparse_terms.any(axis=1)]
    stable = are_stable(selected, stability.threshold)
    sentence = (
        f"Of {count(len(selected), 'selected variable')}, {stable.sum():,} came up in "
        f"{STABLE:.0%} or more of {stability.n:,} refits on half of the rows"
    )
    if stability.threshold is None:
        return f"{sentence}."
    return f"{sentence}, and more often than any did with the response shuffled."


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
