"""The Methods section's sentences on the data and its preprocessing, in the order of the steps."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array
from rcpca._text import join_first, join_labels, join_words, pluralize, quote_label
from rcpca.data.rows import Rows
from rcpca.data.schema import Encoding
from rcpca.exporting.methods import references
from rcpca.exporting.methods.references import Bibliography
from rcpca.exporting.methods.wording import MAX_NAMES, describe_treatments
from rcpca.exporting.study import DataSource
from rcpca.preprocess.factor_model import FactorModel
from rcpca.preprocess.imputation import Imputation
from rcpca.preprocess.kernel_map import KernelMap, needs_uncentred_input
from rcpca.preprocess.kernels import Kernels
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, get_kernel_terms, get_scalings, get_terms, is_multilevel
from rcpca.spec.terms import Term
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import as_name_tuple, unwrap_factor

# Each completes "The block was ...". The fields are the transform's arguments.
TRANSFORM_PHRASES = {
    "log": "converted to natural logarithms",
    "log2": "converted to base-2 logarithms",
    "log10": "converted to base-10 logarithms",
    "sqrt": "square-root transformed",
    "prop": "normalised to a total of {total:.12g} in each observation",
    "cpm": "converted to counts per million",
    "hellinger": "Hellinger transformed",
    "clr": "converted to centred log-ratios",
    "median_ratio": "normalised by the median-of-ratios method",
    "snv": "converted to standard normal variates",
    "msc": "normalised by multiplicative scatter correction",
    "savgol": (
        "passed through a Savitzky-Golay filter (window {window}, polynomial order {order}, "
        "derivative order {deriv})"
    ),
    "top": "restricted to at most {n:,} variables, those of largest variance",
    "prevalent": (
        "restricted to the variables that were observed and non-zero in a proportion of at least "
        "{share:g} of the observations"
    ),
    "missing": "recoded to treat the value {value:.12g} as missing",
    "censored": (
        "treated as left-censored (each missing value was imputed by the smallest observed value "
        "of its {limit})"
    ),
    "factor": "treated as categorical",
}

_BLOCK_SCALINGS = {"inertia": "a total variance of 1", "lambda1": "a largest eigenvalue of 1"}
_MATRICES = {"precomputed": "a matrix of similarities", "distance": "a matrix of distances"}
_METRIC_NAMES = {
    "braycurtis": "Bray-Curtis",
    "cityblock": "city-block",
    "correlation": "correlation",
    "cosine": "cosine",
    "jensenshannon": "Jensen-Shannon",
    "rogerstanimoto": "Rogers-Tanimoto",
    "seuclidean": "standardised Euclidean",
    "sokalsneath": "Sokal-Sneath",
    "sqeuclidean": "squared Euclidean",
}


def describe_source(source: DataSource, bibliography: Bibliography) -> str:
    """Return a sentence on the files, or the bundled data set, that the command read."""
    if source.dataset:
        citation = bibliography.cite(references.BY_DATASET[source.dataset])
        return f"The data were the data set {quote_label(source.dataset)} of rcpca {citation}."
    sentence = f"The data were read from {join_labels(source.files, MAX_NAMES)}"
    if source.metadata_files:
        sentence += f", and the metadata from {join_labels(source.metadata_files, MAX_NAMES)}"
    return f"{sentence}, with the flags {source.flags}." if source.flags else f"{sentence}."


def describe_data(
    model: Model, pipeline: Pipeline, rows: Rows, class_sizes: Array | None
) -> Iterator[str]:
    """Yield sentences on the observations, the blocks and any response, as they were given.

    `class_sizes` are those of a response that is one categorical column.
    """
    encodings = pipeline.encoded_schema.encodings
    terms = dict(zip(model.blocks, get_terms(model), strict=True))
    blocks = [
        f"{quote_label(name)} ({_describe_contents(terms[name], encoding)})"
        for name, encoding in encodings.items()
        if name != model.response
    ]
    noun = "block" if model.response is None else "predictor block"
    yield (
        f"The analysis used {pluralize(len(rows), 'observation')} of "
        f"{pluralize(len(blocks), noun)}: {join_first(blocks, MAX_NAMES, 'block')}."
    )
    if model.response is not None:
        encoding = encodings[model.response]
        contents = f"comprised {_describe_contents(terms[model.response], encoding)}"
        if encoding.is_categorical and len(encoding.columns) == 1:
            contents = f"had {_describe_classes(encoding, class_sizes, len(rows))}"
        yield f"The response, {quote_label(model.response)}, {contents}."
    n_dropped = int(np.sum(~rows.is_retained))
    if model.options.na == "drop" and rows.missing_counts is not None:
        n_dropped = len(rows.missing_counts.incomplete_rows)  # which a stored fit has too
    if n_dropped:
        yield f"Missing values led to the exclusion of {pluralize(n_dropped, 'other observation')}."
    if rows.subjects is not None:
        subjects = pluralize(int(rows.subjects.max()) + 1, "subject")
        yield f"The observations came from {subjects} ({quote_label(model.options.subject)})."
    if model.options.series:
        yield "The observations formed a time series."
    if rows.weights is not None:
        sentence = f"The observations were weighted by {quote_label(model.options.row_weights)}"
        if n_zero := int(np.sum(rows.weights == 0)):
            sentence += f", which was 0 for {n_zero:,} of them"
        yield f"{sentence}."


def _describe_contents(term: Term, encoding: Encoding) -> str:
    """Return a phrase such as "5 variables, 2 of them categorical"."""
    if term.kernel in _MATRICES:
        return _MATRICES[term.kernel]
    if encoding.is_categorical:
        return pluralize(len(encoding.columns), "categorical variable")
    if encoding.categories:
        return (
            f"{len(encoding.columns):,} variables, {len(encoding.categories):,} of them categorical"
        )
    return pluralize(len(encoding.columns), "numeric variable")


def _describe_classes(encoding: Encoding, sizes: Array | None, n_rows: int) -> str:
    """Return the classes of one categorical column, with their sizes if all rows were counted."""
    classes = list(map(quote_label, encoding.categories[0]))
    if sizes is not None and sizes.sum() == n_rows:
        classes = [f"{name} (n = {n:,.0f})" for name, n in zip(classes, sizes, strict=True)]
    if len(classes) > MAX_NAMES:
        return f"{len(classes):,} classes"
    return f"{len(classes)} classes: {join_words(classes)}"


def describe_preprocessing(
    model: Model, pipeline: Pipeline, rows: Rows, bibliography: Bibliography
) -> Iterator[str]:
    """Yield sentences on each preprocessing step."""
    if pipeline.schema.is_indicator.any():
        yield "Each categorical variable was coded as one indicator for each of its levels."
    yield from _describe_transforms(model, pipeline)
    yield from _describe_imputation(model, pipeline, rows, bibliography)
    if model.options.adjust:
        covariates = [unwrap_factor(name) or name for name in as_name_tuple(model.options.adjust)]
        yield (
            f"Every block was adjusted for {join_labels(covariates, MAX_NAMES)} by linear "
            f"regression{', with one slope for all groups' if model.options.groups else ''}."
        )
    yield from _describe_variable_scaling(model, pipeline)
    yield from _describe_kernels(model, pipeline, bibliography)
    yield from describe_block_scaling(model)


def _describe_transforms(model: Model, pipeline: Pipeline) -> Iterator[str]:
    treatments = {}
    for name, term in zip(model.blocks, get_terms(model), strict=True):
        if term.calls:
            treatments[name] = ", then ".join(map(_describe_transform, term.calls))
    yield from describe_treatments(treatments, model.blocks)
    remaining = [
        f"{pluralize(size, 'variable')} in {quote_label(name)}"
        for name, size in pipeline.schema.block_sizes.items()
        if size < pipeline.encoded_schema.block_sizes[name]
    ]
    if remaining:
        yield f"This left {join_first(remaining, MAX_NAMES, 'block')}."


def _describe_transform(call: TransformCall) -> str:
    arguments = {name: call.get_argument(name) for name in call.declaration.arguments}
    phrase = TRANSFORM_PHRASES[call.name].format(**arguments)
    if arguments.get("offset"):
        phrase += f" after adding {arguments['offset']:.12g}"
    return phrase


def _describe_imputation(
    model: Model, pipeline: Pipeline, rows: Rows, bibliography: Bibliography
) -> Iterator[str]:
    """Yield a sentence on how missing values were imputed, if any were."""
    counts = {} if rows.missing_counts is None else rows.missing_counts.n_missing_by_block
    by_block = [
        f"{n:,} in {quote_label(name)}" for name, n in counts.items() if name != model.response
    ]
    steps = [step for step in pipeline.steps if isinstance(step, FactorModel | Imputation)]
    if not (by_block and steps):
        return
    (step,) = steps
    if not step.rank:
        method = "the means of their variables"
    elif isinstance(step, FactorModel):
        citation = bibliography.cite(references.KLAMI)
        method = (
            f"a Bayesian group factor analysis {citation} with {pluralize(step.rank, 'factor')}"
        )
    else:
        citation = bibliography.cite(references.JOSSE_HUSSON)
        method = f"regularized iterative PCA {citation} with {pluralize(step.rank, 'component')}"
    yield (
        f"Missing values ({join_first(by_block, MAX_NAMES, 'block')}) were assumed to be missing "
        f"at random, and were imputed by {method}."
    )
    if rows.observed_blocks is not None and not rows.observed_blocks.all():
        n_lacking = dict(zip(model.blocks, np.sum(~rows.observed_blocks, axis=0), strict=True))
        lacking = [f"{n:,} for {quote_label(name)}" for name, n in n_lacking.items() if n]
        yield (
            "The number of observations that lacked all or most of a block was "
            f"{join_first(lacking, MAX_NAMES, 'block')}."
        )
    if step.rank and step.score_ranges is not None:
        yield (
            "To impute a block, the scores were limited to their range among the observations that "
            "had that block. Explained variances were computed over the observed values."
        )


def _describe_variable_scaling(model: Model, pipeline: Pipeline) -> Iterator[str]:
    """Yield sentences on how the variables were centred and scaled."""
    schema = pipeline.schema
    centring = "centred"
    scaling_scope = ""
    if is_multilevel(model) and len(as_name_tuple(model.options.groups)) == 1:
        centring = "centred within subjects"
    elif schema.group_labels is not None:
        names = join_labels(as_name_tuple(model.options.groups))
        centring = f"centred within the {pluralize(len(schema.group_labels), 'group')} of {names}"
    if schema.group_labels is not None:
        scaling_scope = " over all observations" if is_multilevel(model) else " within each group"

    treatments = {}
    has_scaled_indicators = False
    for name, term, (scale, _) in zip(
        model.blocks, get_terms(model), get_scalings(model), strict=True
    ):
        if name in schema.matrix_encodings:
            continue
        is_centred = not (term.kernel and needs_uncentred_input(term.kernel))
        phrase = centring if is_centred else "left uncentred"
        treatments[name] = f"{phrase}, {describe_scale(scale, scaling_scope)}"
        has_scaled_indicators |= bool(scale and schema.encodings[name].categories)
    yield from describe_treatments(treatments, model.blocks)
    if has_scaled_indicators:
        yield (
            "In scaling an indicator, the square root of its level's proportion took the place of "
            "its standard deviation."
        )
    if n_constant := int(np.sum(~pipeline.varying & pipeline.is_non_kernel)):
        yield f"The analysis ignored {pluralize(n_constant, 'constant variable')}."


def describe_scale(scale: bool | str, scope: str = "") -> str:
    """Return a clause on a value of the option `scale`. `scope` says over which rows it applies."""
    if not scale:
        return "with no scaling of the variables"
    scaling = "Pareto scaled" if scale == "pareto" else "scaled to unit variance"
    return f"with each variable {scaling}{scope}"


def _describe_kernels(
    model: Model, pipeline: Pipeline, bibliography: Bibliography
) -> Iterator[str]:
    terms = get_kernel_terms(model)
    if not terms:
        return
    (step,) = [step for step in pipeline.steps if isinstance(step, Kernels)]
    treatments = {name: _describe_kernel(terms[name], step.maps[name]) for name in terms}
    yield from describe_treatments(treatments, model.blocks)
    yield (
        f"With these principal coordinates {bibliography.cite(references.GOWER)} in place of "
        f"variables, the analysis is a kernel method {bibliography.cite(references.KERNEL_GCCA)}."
    )


def _describe_kernel(term: Term, kernel_map: KernelMap) -> str:
    if term.kernel == "rbf":
        matrix = f"a Gaussian kernel (gamma = {kernel_map.gamma:.4g})"
    elif term.kernel == "linear":
        matrix = "a linear kernel"
    elif term.kernel in _MATRICES:
        matrix = "the given matrix"
    else:
        matrix = f"the {_METRIC_NAMES.get(term.kernel, term.kernel.capitalize())} distances"
    phrase = f"represented by {pluralize(kernel_map.n_columns, 'principal coordinate')} of {matrix}"
    if kernel_map.is_sampled:
        phrase += f", in a Nyström approximation on {len(kernel_map.landmark_rows):,} observations"
    if kernel_map.negative_proportion:
        phrase += ", ignoring negative eigenvalues"
    return phrase


def describe_block_scaling(model: Model, noun: str = "block") -> Iterator[str]:
    """Yield sentences on the option `block_scale`."""
    treatments = {}
    for name, (_, block_scale) in zip(model.blocks, get_scalings(model), strict=True):
        if block_scale != "none":
            treatments[name] = f"then scaled as a whole to {_BLOCK_SCALINGS[block_scale]}"
    yield from describe_treatments(treatments, model.blocks, noun)
