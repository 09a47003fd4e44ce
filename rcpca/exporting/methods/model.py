"""The Methods section's sentences on the model: criterion, constraints, deflation and prediction.

A function that takes `models` describes one resolved model, or the candidates of a validation that
is reported without a fit. Where those differ, it gives the alternatives.
"""

import math
from collections.abc import Iterator, Sequence

from rcpca._text import join_first, join_words, pluralize, quote_label
from rcpca.data.schema import Schema
from rcpca.exporting.methods import references
from rcpca.exporting.methods.references import Bibliography
from rcpca.exporting.methods.wording import (
    MAX_NAMES,
    join_alternatives,
    join_clauses,
    list_values,
    name_adjustment,
)
from rcpca.model.inner_folds import N_FOLDS
from rcpca.model.record import FitRecord
from rcpca.model.signature import get_selected_mask
from rcpca.report.fit_facts import match_method
from rcpca.spec.formulas import NamedLink
from rcpca.spec.model import (
    Model,
    get_design_kind,
    get_kernel_terms,
    get_links,
    get_tau_super,
    get_taus,
    get_terms,
    is_multilevel,
)
from rcpca.spec.options import imputes_missing
from rcpca.spec.terms import SUPER
from rcpca.spec.values import Tau, Value, format_spec_value

_TAU_ESTIMATORS = {"auto": references.SCHAFER_STRIMMER, "ledoit_wolf": references.LEDOIT_WOLF}
_MODES: dict[Tau, str] = {1: "1 (Mode A)", 0: "0 (Mode B)"}

# Each completes "by deflating ...".
_DEFLATIONS = {
    "global": "each block on the superblock's component",
    "block": "each block on its own component",
    "loading": "each block on its loadings",
    "own": "each block, and the superblock, on its own component",
    "super": "the superblock, but not the blocks, on the superblock's component",
}
_DEFLATIONS_WITH_RESPONSE = {
    "global": "each predictor block, but not the response, on the predictors' consensus component",
    "block": "each predictor block, but not the response, on its own component",
}


def describe_model(
    models: Sequence[Model],
    schema: Schema,
    bibliography: Bibliography,
    record: FitRecord | None = None,
) -> Iterator[str]:
    """Yield the paragraph on the model. A fit's `record` adds what only a fit can tell."""
    yield from _describe_criterion(models, bibliography)
    yield from _describe_shrinkage(models, bibliography, record)
    yield from _describe_sparsity(models, bibliography)
    yield _describe_extraction(models, bibliography)
    if record is not None:
        yield from _name_method(record, bibliography)
    if all(_has_diablo_design(model, schema) for model in models):
        yield (
            f"The design is that of DIABLO {bibliography.cite(references.SINGH)}, although the "
            "estimates and the classifier are not identical to those of mixOmics."
        )
    if record is not None:
        yield from _describe_selection(record)
        yield from _describe_optimum(record)


def _has_diablo_design(model: Model, schema: Schema) -> bool:
    """Return True if several Mode A blocks of variables, some of them sparse, predict classes."""
    if model.response is None or len(model.blocks) < 3 or get_kernel_terms(model):
        return False
    response = schema.encodings[model.response]
    return (
        response.is_categorical
        and len(response.columns) == 1
        and set(get_taus(model)) == {1}
        and any(term.sparse for term in get_terms(model)[1:])
    )


def _describe_criterion(models: Sequence[Model], bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences that name the framework, and say what the components maximise."""
    model = models[0]
    if get_design_kind(model) == "super":
        yield (
            "The blocks were analysed by regularized consensus PCA "
            f"{bibliography.cite(references.RCPCA)}, which is regularized generalized canonical "
            "correlation analysis with a superblock of all the variables "
            f"{bibliography.cite(references.SUPERBLOCK_RGCCA)}."
        )
    else:
        yield (
            "The blocks were analysed by regularized generalized canonical correlation analysis "
            f"{bibliography.cite(references.RGCCA)}."
        )
    opening = "Each block was summarised by a component, a weighted sum of its variables."
    if model.options.scheme:
        yield (
            f"{opening} The weights were iterated by the {quote_label(model.options.scheme)} "
            f"scheme, which maximises no criterion, with links {describe_links(model)}."
        )
    else:
        yield (
            f"{opening} The weights maximised the sum of {describe_power(models, 'covariances')} "
            f"of the components, over the links {describe_links(model)}."
        )


def describe_power(models: Sequence[Model], quantities: str) -> str:
    """Return a phrase such as "the squared covariances", for the options m and signed."""
    powers = {model.options.m for model in models}
    if powers == {1}:
        return f"the {quantities}" if models[0].options.signed else f"the absolute {quantities}"
    if powers == {2}:
        return f"the squared {quantities}"
    exponent = join_alternatives(map(format_spec_value, sorted(powers)))
    return f"the m-th powers (m = {exponent}) of the absolute {quantities}"


def describe_links(model: Model, noun: str = "block") -> str:
    """Return a phrase such as "between each block and the superblock", with any weights."""
    hub = model.response or SUPER
    n_others = len(model.blocks) - (model.response is not None)
    other = noun if model.response is None else f"predictor {noun}"
    hub_name = f"the super{noun}" if model.response is None else "the response"
    # A phrase for each complete set of links, and the number of links in that set.
    with_hub = (f"between each {other} and {hub_name}", n_others)
    in_pairs = (f"between every two {other}s", math.comb(n_others, 2))
    with_itself = (f"between each {other} and itself", n_others)

    links = get_links(model)
    groups: dict[tuple[tuple[str, int], float], list[NamedLink]] = {}
    for link in links:
        kind = with_itself if link.first == link.second else in_pairs
        if hub in (link.first, link.second):
            kind = with_hub if link.first != link.second else ("", 0)
        groups.setdefault((kind, link.weight), []).append(link)

    def name(block: str) -> str:
        return hub_name if block == hub else quote_label(block)

    is_weighted = any(link.weight != 1 for link in links)
    phrases = []
    for ((complete_phrase, n_complete), weight), group in groups.items():
        suffix = f" (weight {format_spec_value(weight)})" if is_weighted else ""
        if len(group) == n_complete > 1:
            phrases.append(complete_phrase + suffix)
        else:
            phrases += [f"between {name(a)} and {name(b)}{suffix}" for a, b, *_ in group]
    if len(phrases) > MAX_NAMES:
        return "that the specification below lists"
    return join_clauses(phrases)


def _describe_shrinkage(
    models: Sequence[Model], bibliography: Bibliography, record: FitRecord | None
) -> Iterator[str]:
    """Yield sentences on the constants tau, with the values that a fit's `record` estimated."""
    blocks = models[0].blocks
    has_superblock = get_design_kind(models[0]) == "super"
    requested = [[*get_taus(model), get_tau_super(model)] for model in models]
    used = requested if record is None else [[*record.settings.taus, record.settings.tau_super]]
    *values, super_value = [
        join_alternatives(map(_format_tau, taus)) for taus in zip(*used, strict=True)
    ]
    phrases = list_values(dict(zip(blocks, values, strict=True)), blocks)
    if has_superblock and set(values) == {super_value}:
        phrases[0] += " and for the superblock"
    elif has_superblock:
        phrases.append(f"{super_value} for the superblock")
    if not models[0].options.scheme:  # a scheme rescales the weights
        yield "The weights w of a block X met the constraint (1 - tau) var(Xw) + tau |w|^2 = 1."
    yield f"The shrinkage constant tau was {join_clauses(phrases)}."

    names = [*map(quote_label, blocks), "the superblock"]
    for estimator, reference in _TAU_ESTIMATORS.items():
        estimated = [
            name for b, name in enumerate(names) if any(t[b] == estimator for t in requested)
        ]
        if estimated:
            yield (
                f"For {join_first(estimated, MAX_NAMES, 'block')}, tau was estimated by an "
                f"analytical formula {bibliography.cite(reference)}."
            )


def _format_tau(tau: Tau) -> str:
    if isinstance(tau, str):
        return "estimated from the data"
    rounded = f"{tau:.3g}"
    return _MODES.get(tau, format_spec_value(tau) if rounded == "1" else rounded)


def _describe_sparsity(models: Sequence[Model], bibliography: Bibliography) -> Iterator[str]:
    """Yield a sentence for each kind of bound on the weights of the sparse blocks."""
    blocks = models[0].blocks
    bounds: dict[str, dict[str, list[str]]] = {"keep": {}, "sparsity": {}}
    for model in models:
        for name, term in zip(blocks, get_terms(model), strict=True):
            if term.bound:
                bounds[term.bound.name].setdefault(name, []).append(format_bound(term.bound.value))

    def list_bounds(option: str) -> str:
        values = {name: join_alternatives(texts) for name, texts in bounds[option].items()}
        return join_clauses(list_values(values, blocks))

    if bounds["keep"]:
        yield (
            "Variables were selected by hard thresholding of the weights, with the number of "
            f"non-zero weights in each block and component limited to {list_bounds('keep')}."
        )
    if bounds["sparsity"]:
        yield (
            "Variables were selected by soft thresholding of the weights "
            f"{bibliography.cite(references.SPARSE_GCCA)}, whose l1 norm was limited to s times "
            f"the square root of the number of variables, with s = {list_bounds('sparsity')}."
        )


def format_bound(value: Value) -> str:
    """Return an option's value as text, with c(16, 7) as "16 and then 7"."""
    text = format_spec_value(value)
    if text.startswith("c("):
        return join_words(text.removeprefix("c(").removesuffix(")").split(", "), "and then")
    return text


def _describe_extraction(models: Sequence[Model], bibliography: Bibliography) -> str:
    """Return a sentence on the number of components, and the deflation between them."""
    model = models[0]
    counts = sorted({candidate.options.ncomp for candidate in models})
    if counts == [1]:
        return "One component was extracted."
    opening = f"The model had {join_alternatives(map(str, counts))} components"
    if model.options.deflation == "simultaneous":
        return (
            f"{opening}, which were extracted at once, under orthogonality constraints within "
            f"each block {bibliography.cite(references.HANAFI_KIERS)}."
        )
    deflations = _DEFLATIONS if model.response is None else _DEFLATIONS_WITH_RESPONSE
    return f"{opening}, extracted in sequence by deflating {deflations[model.options.deflation]}."


def _describe_selection(record: FitRecord) -> Iterator[str]:
    """Yield a sentence on how many variables any sparse blocks selected."""
    is_selected = get_selected_mask(record)
    counts = {
        record.model.blocks[b]: int(is_selected[record.pipeline.varying_slices[b]].sum())
        for b in record.declared_sparse_blocks
    }
    if counts:
        sentence = f"In all, the model selected {pluralize(sum(counts.values()), 'variable')}"
        by_block = [f"{n:,} of {quote_label(name)}" for name, n in counts.items()]
        yield sentence + (f": {join_words(by_block)}." if 1 < len(counts) <= MAX_NAMES else ".")


def _name_method(record: FitRecord, bibliography: Bibliography) -> Iterator[str]:
    """Yield a sentence that names the known method of which the fit is a case, if there is one."""
    match = match_method(record)
    if match is None or match.method.title.startswith("R-CPCA"):  # that title adds nothing
        return
    title = match.method.title
    if title[1].islower() and not title.startswith("Wold"):
        title = title[0].lower() + title[1:]
    if title.endswith("criterion"):
        title = f"the {title}"
    if reference := references.BY_CATALOG_REFERENCE.get(match.method.reference):
        title += f" {bibliography.cite(reference)}"
    forms = []
    if record.settings.sparse_blocks:
        forms.append("sparse")
    if get_kernel_terms(record.model):
        forms.append("kernel")
    if forms:
        title = f"a {' '.join(forms)} form of {title}"
    if match.departures:
        title += f", but with {join_words(match.departures)}"
    yield f"The {'first component' if match.is_first_only else 'model'} corresponds to {title}."


def _describe_optimum(record: FitRecord) -> Iterator[str]:
    """Yield a sentence for the components that are certified, that are not, and that failed."""
    components: dict[str, list[str]] = {}
    for h, is_converged in enumerate(record.solution.converged):
        if not is_converged:
            outcome = "algorithm did not converge"
        elif record.model.options.scheme:
            outcome = "algorithm converged"
        elif record.certified[h]:
            outcome = "solution was certified as the global maximum"
        else:
            starts = pluralize(record.solution.reports[h].n_starts, "start")
            outcome = f"solution was the best from {starts}, and not a certified global maximum"
        components.setdefault(outcome, []).append(str(h + 1))
    for outcome, numbers in components.items():
        if len(components) > 1:
            noun = "component" if len(numbers) == 1 else "components"
            yield f"For {noun} {join_words(numbers)}, the {outcome}."
        elif len(numbers) > 1 and not record.settings.is_simultaneous:
            yield f"For each component, the {outcome}."
        else:
            yield f"The {outcome}."


def describe_prediction(
    model: Model, schema: Schema, bibliography: Bibliography, record: FitRecord | None = None
) -> Iterator[str]:
    """Yield sentences on how a response was predicted, by a fit or in the folds of a validation."""
    if model.response is None or model.response in schema.matrix_encodings:
        return
    encoding = schema.encodings[model.response]
    features = "the consensus components, each a weighted sum of the predictor blocks' components"
    if model.options.deflation == "block" or len(model.blocks) == 2:
        features = "the components of the predictor blocks"
    adjustment = name_adjustment(model)
    if not encoding.is_categorical:
        subject = "Numeric responses were" if encoding.categories else "The response was"
        yield f"{subject} predicted by least-squares regression on {features}."
        if adjustment and not is_multilevel(model):
            yield f"The effects of {adjustment} were added back to these predictions."
        features = "the same components"
    if encoding.categories:
        # A fit that release 0.2.0 stored has no offsets, and classifies without them.
        if adjustment and (record is None or record.offset_covariances is not None):
            features += f", and of the effects of {adjustment}"
        priors = "equal prior probabilities"
        if model.options.priors == "observed":
            priors = "the class proportions as prior probabilities"
        yield (
            "Each observation was assigned to its most probable class by a linear discriminant "
            f"analysis {bibliography.cite(references.FISHER)} of {features}, with {priors}."
        )
        yield from _describe_calibration(record, bibliography)
    if record is not None and record.rows.observed_blocks is not None:
        yield "An observation that lacked a block was predicted from the other blocks."


def _describe_calibration(record: FitRecord | None, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the calibration of the response's class probabilities.

    A fit that an earlier release stored has none, or only a slope: the inverse of a temperature.
    """
    folds = f"an inner {N_FOLDS}-fold cross-validation"
    if record is not None:
        scalings = [s for item in record.calibrations if item.block == 0 for s in item.scalings]
        if not scalings:
            yield "The class probabilities were not calibrated."
            return
        if not any(scaling.shrinkage != 1 or scaling.intercepts.any() for scaling in scalings):
            yield f"The class probabilities were calibrated by temperature scaling, in {folds}."
            return
    yield (
        "The class probabilities were calibrated by multinomial Platt scaling "
        f"{bibliography.cite(references.PLATT)}, whose slope and class intercepts were fitted by "
        f"penalised maximum likelihood to the held-out predictions of {folds}."
    )
    if record is not None and _has_imputed_predictors(record):
        yield "Those inner folds imputed missing values by the means of their variables."


def _has_imputed_predictors(record: FitRecord) -> bool:
    counts = record.rows.missing_counts
    if counts is None or not imputes_missing(record.model.options.na):
        return False
    return any(name != record.model.response for name in counts.n_missing_by_block)
