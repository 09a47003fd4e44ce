"""Every pair of features that is refused, with its remedy. Any other pair works.

The errors, the table in vignettes/spec.md and tests/laws.py all read `REFUSED`. A feature is an
option, a kind of term or of design, a kind of input, or something that is done with a fit.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from rcpca._text import quote_label
from rcpca.errors import DataError, RcpcaError, Span, SpecError
from rcpca.spec.formulas import Formula, classify_design, find_response
from rcpca.spec.methods import look_up_method
from rcpca.spec.options import DATA_REFERENCE_OPTIONS, PRECOMPUTED_KERNELS, Options, Setting
from rcpca.spec.terms import Term
from rcpca.spec.transforms import TRANSFORMS

# Each feature's name is also its text in messages. A "given matrix" is a precomputed kernel or
# distance matrix. SPARSE is about sparse weights, and SCIPY about sparse input.
SPARSE = "a sparse block, S(...)"
KERNEL = "a kernel block K(...)"
RESPONSE = "a response"
LINKS = "'~~' alone"
NO_HUB = "'~~' links that do not all involve one block"
DASK = "Dask input"
SCIPY = "a SciPy sparse block"

_ESTIMATED_TAU = "tau=auto or ledoit_wolf"
_KERNEL_WITH_ESTIMATED_TAU = "a kernel in the same block or superblock"
_KERNEL_PREDICTOR = "a kernel predictor, or a given matrix"
_LINK_WEIGHT = "a link's weight"
_M_NOT_1 = "an m other than 1"
_TRANSFORM = "a transform"
_TRANSFORMED_MATRIX = "a given matrix in the same term"
_SIMULTANEOUS = "deflation=simultaneous"
_SUPERBLOCK = "a superblock"
_OTHER_CRITERION = "a criterion other than m=2, or m=1 with signed=true"
_COLUMN_SELECTION = "a term that chooses columns"
_IN_MEMORY_TRANSFORMS = tuple(
    name for name, declaration in TRANSFORMS.items() if not declaration.supports_dask
)
_DENSIFYING_TRANSFORMS = tuple(
    name for name, declaration in TRANSFORMS.items() if not declaration.keeps_zeros
)


class Refusal(NamedTuple):
    """Each of the `features` is refused with each of the `others`. `reason` is a format string."""

    features: tuple[str, ...]
    others: tuple[str, ...]
    remedy: str
    reason: str = "{feature} is not supported with {other}"


_MORE_STARTS = "To look for a better optimum, fit again with more starts: starts=500."
_NO_SUPERBLOCK = "{feature} belongs to 'super ~', and this spec has no superblock"

REFUSED = (
    Refusal(
        ("scheme",),
        (RESPONSE, LINKS),
        "Use m: 1 is the centroid scheme, 2 the factorial, and m=1 with signed=true Horst's.",
        _NO_SUPERBLOCK,
    ),
    Refusal(
        ("tau_super",),
        (RESPONSE, LINKS),
        "Remove it, and give each block its mode in its term.",
        _NO_SUPERBLOCK,
    ),
    Refusal(
        ("deflation=loading", "deflation=own", "deflation=super"),
        (RESPONSE,),
        "With a response, deflation must be global or block.",
    ),
    Refusal(
        ("deflation=global", "deflation=own", "deflation=super"),
        (LINKS,),
        "With '~~' alone, deflation must be block or loading, or else simultaneous.",
    ),
    Refusal(
        (_SIMULTANEOUS,),
        (_SUPERBLOCK, RESPONSE),
        "Link the blocks with '. ~~ .', or use another deflation.",
    ),
    Refusal(
        (SPARSE, KERNEL, _OTHER_CRITERION, "algorithm=paper"),
        (_SIMULTANEOUS,),
        "Remove it, or extract the components sequentially with deflation=block.",
    ),
    Refusal(
        ("bootstrap", "permutation_test", "stability", "tune", "validate"),
        (_SIMULTANEOUS,),
        "For resampling, extract the components sequentially with deflation=loading or block.",
    ),
    Refusal(
        ("m",),
        ("scheme",),
        "Remove one of the two.",
        "{other} has no criterion, so it takes no m",
    ),
    Refusal(
        ("starts",),
        ("scheme",),
        "Use m, or remove starts.",
        "{other} has no criterion by which to choose among starts",
    ),
    Refusal(
        (SPARSE, _LINK_WEIGHT),
        ("scheme",),
        "Use m in place of the scheme.",
        "{other} has no criterion, which is needed by {feature}",
    ),
    Refusal(
        ("signed=true",),
        (_M_NOT_1, "scheme"),
        "Set m=1, or remove signed.",
        "{feature} is for m=1 alone, where it gives Horst's sum of covariances",
    ),
    Refusal(
        ("sparsity",),
        ("keep",),
        "Give only one of them.",
        "keep and sparsity are two ways to bound a block",
    ),
    Refusal(
        ("deflation=loading",),
        (SPARSE,),
        "With S(...), use deflation=block.",
        "{feature} mixes a block's variables, so later components would not be sparse",
    ),
    Refusal(
        (_ESTIMATED_TAU,),
        (_KERNEL_WITH_ESTIMATED_TAU, "row_weights"),
        "Give a number, or choose one with rcpca.tune.",
    ),
    Refusal((_TRANSFORM,), (_TRANSFORMED_MATRIX,), "Transform the matrix before you pass it."),
    Refusal(
        _DENSIFYING_TRANSFORMS,
        (SCIPY,),
        "Make the block dense with toarray(), or use a transform that keeps zeros, such as "
        "log(X, offset=1).",
    ),
    Refusal(
        ("na=impute", "na=model"),
        ("row_weights",),
        "Use na=drop, or impute the missing values first.",
    ),
    Refusal(
        ("certify",),
        ("scheme",),
        "Fit a model with m in place of the scheme.",
        "{other} has no criterion, so there is no optimum to certify",
    ),
    Refusal(
        ("certify",),
        (SPARSE,),
        "A sparse model can be certified only if all its links are with a response that is not "
        "sparse, and has at most three numeric variables or four classes. " + _MORE_STARTS,
        "certify has no bound for {other}",
    ),
    Refusal(
        ("certify",),
        (NO_HUB, _SIMULTANEOUS),
        _MORE_STARTS,
        "certify has no bound for {other}",
    ),
    Refusal(
        ("coefficients",),
        (_KERNEL_PREDICTOR,),
        "Use predict to get the predictions.",
        "a fit with a kernel block, K(...), has no coefficients or intercepts",
    ),
    Refusal(
        ("vip",),
        (_KERNEL_PREDICTOR,),
        "Interpret the variables by their loadings.",
        "the variables of a kernel block, K(...), have no weights, and so no vip",
    ),
    Refusal(
        ("coefficients",),
        ("groups",),
        "Use predict, or fit with adjust in place of groups.",
        "under groups each group has its own centre and scale, so there is no one table of "
        "coefficients or intercepts",
    ),
    Refusal(
        ("inverse_transform",),
        (KERNEL, "groups", "adjust"),
        "Fit without it, or estimate a block from the others with predict(new_data, block=...).",
        "inverse_transform is not supported with {other}: the scores alone do not determine a "
        "row's values",
    ),
    Refusal(
        ("diagnose",),
        (KERNEL, "row_weights"),
        "Fit without it, or read result.row_contributions.",
        "diagnose is not supported with {other}: its limits are for the variables themselves, in "
        "rows of equal weight",
    ),
    Refusal(
        ("series=true",),
        ("subject",),
        "Use subject alone, which allows any dependence within a subject.",
    ),
    Refusal(('resample="shuffle"',), ("row_weights", "subject", "series=true"), 'Use "flip".'),
    Refusal(
        ('unit="blocks"',),
        (RESPONSE, LINKS),
        "Resample the rows instead.",
        "{feature} resamples blocks as if they were exchangeable, so it needs 'super ~', and "
        "not {other}",
    ),
    Refusal(('unit="blocks"',), ("row_weights",), "Resample the rows instead."),
    Refusal(
        (SPARSE, KERNEL, RESPONSE, "scheme", _ESTIMATED_TAU),
        ("multigroup",),
        "Link the groups with '. ~~ .' or 'super ~ .', and give numbers for m and tau.",
    ),
    Refusal(
        (
            _TRANSFORM,
            _COLUMN_SELECTION,
            *DATA_REFERENCE_OPTIONS,
            "series=true",
            "na=impute",
            "na=model",
        ),
        ("multigroup",),
        "Remove it, and prepare the table before you pass it.",
    ),
    Refusal(
        (
            "deflation=global",
            "deflation=loading",
            "deflation=own",
            "deflation=super",
            _SIMULTANEOUS,
        ),
        ("multigroup",),
        "Use deflation=block: each group on its own component.",
    ),
    Refusal(
        ("a scikit-learn estimator",),
        ("na=drop",),
        "Use na=model.",
        "an estimator must keep every row, so na=drop cannot work",
    ),
    Refusal(
        (
            _ESTIMATED_TAU,
            *DATA_REFERENCE_OPTIONS,
            KERNEL,
            "na=drop",
            "na=impute",
            "na=model",
            "bootstrap",
            "permutation_test",
            "stability",
            "tune",
            "validate",
            "diagnose",
            "completed",
            "multigroup",
            *_IN_MEMORY_TRANSFORMS,
            "data=True",
            "a categorical column",
            SCIPY,
            "rows in another order",
        ),
        (DASK,),
        "Remove it, or load the data into memory with compute().",
        "{feature} is not supported on {other}",
    ),
)


class Feature(NamedTuple):
    """A feature of one model: its name in messages, and its place in the spec.

    If the model's method fixes the feature, `method_advice` says how it can be changed.
    """

    text: str
    span: Span | None = None
    method_advice: str = ""


def list_features(
    options: Options,
    given: Mapping[str, Setting],
    terms: Sequence[Term],
    formulas: Sequence[Formula],
) -> dict[str, Feature]:
    """Return the features of a model, by the names that `REFUSED` has for them."""
    features = {name: Feature(name, setting.span) for name, setting in given.items()}
    if options.scheme is not None:
        features["scheme"] = Feature(f"scheme={options.scheme}", _find_span(given, "scheme"))
    if not options.starts:
        features.pop("starts", None)
    if options.signed:
        features["signed=true"] = Feature("signed=true", _find_span(given, "signed"))
    if options.series:
        features["series=true"] = Feature("series=true", _find_span(given, "series"))
    if options.m != 1:
        features[_M_NOT_1] = Feature(_M_NOT_1)
    if options.m != 2 and not options.signed:
        unsigned = " without signed=true" if options.m == 1 else ", unlike m=2,"
        features[_OTHER_CRITERION] = Feature(f"m={options.m:g}{unsigned}", _find_span(given, "m"))
    for option in ("deflation", "na", "algorithm"):
        name = f"{option}={getattr(options, option)}"
        features[name] = Feature(name, _find_span(given, option))
    name = {"super": _SUPERBLOCK, "response": RESPONSE, "links": LINKS}[classify_design(formulas)]
    features[name] = Feature(name)
    for operand in formulas[0].right:
        if operand.weight != 1:
            features.setdefault(_LINK_WEIGHT, Feature(_LINK_WEIGHT, operand.span))
    response = find_response(formulas)
    for term in terms:
        if term.sparse and SPARSE not in features:
            text = f"{SPARSE}, such as {quote_label(term.name.text)}" if term.name else SPARSE
            features[SPARSE] = Feature(text, term.span)
        kernel = term.kernel
        if kernel:
            features.setdefault(KERNEL, Feature(KERNEL, term.span))
            if response is None or term.name != response or kernel in PRECOMPUTED_KERNELS:
                features[_KERNEL_PREDICTOR] = features[KERNEL]
        if term.calls and _TRANSFORMED_MATRIX not in features:
            features[_TRANSFORM] = Feature(f"{term.calls[0].name}(...)", term.calls[0].span)
            if kernel in PRECOMPUTED_KERNELS:
                features[_TRANSFORMED_MATRIX] = Feature(f"kernel={kernel}")
        if term.selections:
            features.setdefault(_COLUMN_SELECTION, Feature(_COLUMN_SELECTION, term.span))
        tau = options.tau if term.tau is None else term.tau
        if isinstance(tau, str):
            _add_estimated_tau(features, Feature(f"tau={tau}", term.span), bool(kernel))
    if isinstance(options.tau_super, str):
        estimate = Feature(f"tau={options.tau_super}", _find_span(given, "tau_super"))
        _add_estimated_tau(features, estimate, KERNEL in features)
    if options.method is not None:
        _add_method_advice(features, options.method, formulas)
    return features


def _add_method_advice(
    features: dict[str, Feature], name: str, formulas: Sequence[Formula]
) -> None:
    """Mark the features that a method fixes, since a remedy cannot change them under its name."""
    method = look_up_method(name, classify_design(formulas))
    options_by_feature = {"scheme": "scheme", _M_NOT_1: "m", _OTHER_CRITERION: "m"}
    for feature, option in options_by_feature.items():
        if feature in features and option in method.fixed:
            advice = f"To change the {option} that method={name} sets, {method.replacement}"
            features[feature] = features[feature]._replace(method_advice=advice)


def find_refusal(features: Mapping[str, Feature]) -> RcpcaError | None:
    """Return the error of the first pair of these features that is refused."""
    for refusal in REFUSED:
        for name, other in product(refusal.features, refusal.others):
            if name in features and other in features:
                return _make_error(refusal, features[name], features[other])
    return None


def make_dask_error(feature: str) -> RcpcaError:
    """Return the error for a feature that is not supported on Dask input."""
    (refusal,) = (refusal for refusal in REFUSED if DASK in refusal.others)
    return _make_error(refusal, Feature(feature), Feature(DASK))


def make_sparse_matrix_error(transform: str, block: str) -> RcpcaError:
    """Return the error for a transform that would make a sparse matrix dense."""
    (refusal,) = (refusal for refusal in REFUSED if SCIPY in refusal.others)
    return DataError(
        f"{transform} is not supported on {SCIPY}, such as {quote_label(block)}. {refusal.remedy}"
    )


def _make_error(refusal: Refusal, feature: Feature, other: Feature) -> RcpcaError:
    message = f"{refusal.reason.format(feature=feature.text, other=other.text)}. {refusal.remedy}"
    if method_advice := feature.method_advice or other.method_advice:
        message += f" {method_advice}"
    return DataError(message) if other.text == DASK else SpecError(message, feature.span)


def _add_estimated_tau(
    features: dict[str, Feature], estimate: Feature, applies_to_kernel: bool
) -> None:
    """Record an estimated tau. One that applies to a kernel is preferred, since it is refused."""
    if applies_to_kernel and _KERNEL_WITH_ESTIMATED_TAU not in features:
        features[_ESTIMATED_TAU] = estimate
        features[_KERNEL_WITH_ESTIMATED_TAU] = Feature("a kernel block")
    features.setdefault(_ESTIMATED_TAU, estimate)


def _find_span(given: Mapping[str, Setting], option: str) -> Span | None:
    """Return where an option was set: by itself, or through the method."""
    setting = given.get(option) or given.get("method")
    return setting.span if setting else None
