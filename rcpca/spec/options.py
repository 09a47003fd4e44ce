"""The options of a spec, each declared once.

Validation, keyword overrides, canonical order, docstrings, the command's help and the table in the
manual all follow from the fields of `Options`.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from rcpca._text import (
    did_you_mean,
    escape_controls,
    find_near_miss,
    join_words,
    quote_label,
    shorten,
)
from rcpca.errors import Span, SpecError
from rcpca.spec.catalog import METHODS
from rcpca.spec.synonyms import OPTION_ADVICE, OPTION_SYNONYMS, VALUE_ADVICE, VALUE_SYNONYMS
from rcpca.spec.values import (
    BooleanType,
    IntegerType,
    NameType,
    NumberType,
    PerComponentType,
    Tau,
    Value,
    ValueType,
    as_name_tuple,
    format_spec_value,
    quote_name,
    unwrap_factor,
)

Documented = TypeVar("Documented", bound=Callable[..., Any])

_TAU = NumberType(("auto", "ledoit_wolf"), low=0, high=1)

# With more rows than this a kernel needs the option rank, whose Nystrom approximation also uses at
# most this many landmarks.
MAX_KERNEL_ROWS = 5000

# Even on the smallest data, this many starts take ten minutes and gigabytes for each component.
_MAX_STARTS = 5_000_000

# The kernels for which the block is itself a matrix between the rows.
PRECOMPUTED_KERNELS = ("precomputed", "distance")
_DISTANCE_METRICS = (
    "braycurtis", "canberra", "chebyshev", "cityblock", "correlation", "cosine", "dice",
    "euclidean", "hamming", "jaccard", "jensenshannon", "mahalanobis", "minkowski",
    "rogerstanimoto", "seuclidean", "sokalsneath", "sqeuclidean", "yule",
)  # fmt: skip


class _KernelNameType(ValueType):
    def describe(self) -> str:
        return "rbf, linear, precomputed, distance, or a SciPy metric such as braycurtis"


class _MethodNameType(ValueType):
    def describe(self) -> str:
        return "a name in rcpca.catalog()"


class _MissingPolicyType(ValueType):
    """The values of `na`, where R's omit is another spelling of drop."""

    def parse(self, raw: object) -> Value | None:
        is_r_spelling = isinstance(raw, str) and raw == "omit"
        return "drop" if is_r_spelling else super().parse(raw)


def _option(default: Value | None, value_type: ValueType, help: str) -> Any:
    return field(default=default, metadata={"type": value_type, "help": help})


@dataclass(frozen=True)
class Options:
    """The value of every option for one model."""

    method: str | None = _option(
        None,
        _MethodNameType(tuple(METHODS)),
        "A method of the catalog, which sets the modes and m.",
    )
    m: float = _option(
        2.0,
        NumberType(low=1),
        "The exponent of each covariance. Larger values favour fewer blocks.",
    )
    scheme: str | None = _option(
        None,
        ValueType(("centroid", "factorial", "wold")),
        "A recurrence of the paper's Table 3, which replaces m and has no criterion.",
    )
    signed: bool = _option(
        False,
        BooleanType(),
        "With m=1, sum the covariances themselves instead of their absolute values.",
    )
    tau: Tau = _option(
        1.0, _TAU, "The shrinkage constant of terms without a mode: 1 is Mode A, and 0 is Mode B."
    )
    tau_super: Tau = _option(1.0, _TAU, "The shrinkage constant of the superblock.")
    keep: int | str | None = _option(
        None,
        PerComponentType(item_type=IntegerType(low=1)),
        "The maximum number of variables in a component of S(X).",
    )
    sparsity: float | str | None = _option(
        None,
        PerComponentType(item_type=NumberType(low=0, high=1)),
        "The absolute weights of S(X) sum to at most this x sqrt(J), for J non-constant variables.",
    )
    ncomp: int = _option(1, IntegerType(low=1), "The number of components.")
    deflation: str = _option(
        "global",
        ValueType(("global", "block", "loading", "own", "super", "simultaneous")),
        "How a component is removed before the next. With only ~~ links the default is block.",
    )
    scale: bool | str = _option(
        False,
        BooleanType(("pareto",)),
        "Give each variable unit variance; pareto divides by the root of its standard deviation.",
    )
    block_scale: str = _option(
        "none",
        ValueType(("none", "inertia", "lambda1")),
        "Give each block a total variance of 1 (inertia) or a largest eigenvalue of 1 (lambda1).",
    )
    groups: str | tuple[str, ...] | None = _option(
        None,
        NameType(allow_several=True),
        "Centre the variables within each group of rows, and with scale=true also scale them.",
    )
    adjust: str | tuple[str, ...] | None = _option(
        None,
        NameType(allow_several=True),
        "Covariates to regress out of every block. factor(NAME) treats numbers as categories.",
    )
    row_weights: str | None = _option(
        None, NameType(), "The rows' weights in every mean, variance and covariance."
    )
    subject: str | None = _option(
        None,
        NameType(),
        "Resample whole subjects. To study change within subjects, also name it in groups.",
    )
    series: bool = _option(
        False,
        BooleanType(),
        "The rows are in order of time, so resample runs of consecutive rows.",
    )
    na: str = _option(
        "error",
        _MissingPolicyType(("error", "drop", "impute", "model")),
        "The treatment of missing values, and of rows that some blocks lack.",
    )
    priors: str = _option(
        "observed",
        ValueType(("observed", "equal")),
        "The classes' prior probabilities: their proportions in the training rows, or equal.",
    )
    algorithm: str = _option(
        "auto",
        ValueType(("auto", "paper")),
        "auto is accelerated and may try several starts; paper is Algorithm 1 from one start.",
    )
    starts: int = _option(
        0, IntegerType(low=0, high=_MAX_STARTS), "The number of additional random starts."
    )
    seed: int = _option(
        0, IntegerType(low=0), "The seed of the random starts, and of a kernel's landmarks."
    )
    tol: float = _option(
        1e-10,
        NumberType(low=0, high=1, strict=True),
        "The tolerance for the relative residual of the stationary equations.",
    )
    max_iter: int = _option(
        10_000, IntegerType(low=1), "The maximum number of iterations from one start."
    )


def imputes_missing(na: str) -> bool:
    """Return True if this value of `na` imputes missing values."""
    return na in ("impute", "model")


@dataclass(frozen=True)
class KernelOptions:
    """The options that only a term K(...) takes."""

    kernel: str = _option(
        "rbf",
        _KernelNameType(("rbf", "linear", *PRECOMPUTED_KERNELS, *_DISTANCE_METRICS)),
        "The similarity between two rows. A metric is treated as a distance.",
    )
    gamma: float | None = _option(
        None,
        NumberType(low=0, strict=True),
        "The rbf kernel is exp(-gamma d^2). The default is 1 / the median of the non-zero d^2.",
    )
    rank: int | None = _option(
        None,
        IntegerType(low=1, high=MAX_KERNEL_ROWS),
        "The maximum rank of the approximation to the kernel.",
    )


_MODEL_OPTIONS = {option.name: option for option in fields(Options)}
_KERNEL_OPTIONS = {option.name: option for option in fields(KernelOptions)}
OPTION_NAMES = tuple(_MODEL_OPTIONS)

# The options whose values are names of blocks or columns in the data.
DATA_REFERENCE_OPTIONS = ("groups", "adjust", "row_weights", "subject")

# The two ways to say how sparse a block is.
SPARSITY_OPTIONS = ("keep", "sparsity")

# The modes of a term, with the options that only that mode takes. Every term takes TERM_OPTIONS.
MODES: dict[str, tuple[str, ...]] = {
    "A": (),
    "B": (),
    "R": ("tau",),
    "S": SPARSITY_OPTIONS,
    "K": ("tau", *_KERNEL_OPTIONS),
}
TERM_OPTIONS = ("scale", "block_scale")


@dataclass(frozen=True)
class Setting:
    """One ``name=value`` of a spec, an option or a transform's argument, and its place there."""

    name: str
    value: Any
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        if self.name == "adjust":
            return f"adjust={' + '.join(map(_format_covariate, as_name_tuple(self.value)))}"
        if self.name in DATA_REFERENCE_OPTIONS:
            return f"{self.name}={' + '.join(map(quote_name, as_name_tuple(self.value)))}"
        return f"{self.name}={format_spec_value(self.value)}"


def _format_covariate(name: str) -> str:
    inner = unwrap_factor(name)
    return quote_name(name) if inner is None else f"factor({quote_name(inner)})"


def parse_setting(
    name: str, raw: object, name_span: Span, value_span: Span, in_term: bool = False
) -> Setting:
    """Parse an option's name and value, or raise a SpecError that underlines the wrong one."""
    if name in _KERNEL_OPTIONS and not in_term:
        raise SpecError(f"{name} belongs to one block, as in K(X, {name}=...).", name_span)
    declaration = _MODEL_OPTIONS.get(name) or _KERNEL_OPTIONS.get(name)
    if declaration is None:
        raise SpecError(_describe_unknown_option(name), name_span)
    value = parse_value(name, declaration.metadata["type"], raw, value_span)
    return Setting(name, value, Span(name_span.spec_text, name_span.start, value_span.end))


def find_intended_option(name: str, options: Sequence[str]) -> str | None:
    """Return the one of `options` of which an unknown name is a synonym or a misspelling."""
    synonym = OPTION_SYNONYMS.get(name.lower())
    if synonym is not None:
        return synonym if synonym in options else None
    return find_near_miss(name, options)


def _describe_unknown_option(name: str) -> str:
    """Return the message for a name that is not an option of a model."""
    cause = f"unknown option {quote_label(name)}"
    if advice := OPTION_ADVICE.get(name.lower()):
        return f"{cause}. {advice}"
    if option := find_intended_option(name, OPTION_NAMES):
        return f"{cause}; did you mean {quote_label(option)}?"
    return f"{cause}. The options are {join_words(OPTION_NAMES)}."


def parse_value(name: str, value_type: ValueType, raw: object, span: Span) -> Value:
    """Return the value of an option or an argument, or raise a SpecError that points at it."""
    value = value_type.parse(raw)
    if value is not None:
        return value
    shown = shorten(escape_controls(str(raw)[:1000]), 40)
    ending = _suggest_value(name, value_type, raw)
    raise SpecError(f"{name} must be {value_type.describe()}, not {shown}{ending}", span)


def _suggest_value(name: str, value_type: ValueType, raw: object) -> str:
    """Return the end of the sentence that refuses a value, with a suggestion or advice if any."""
    text = str(raw)[:1000]
    if name in DATA_REFERENCE_OPTIONS:
        if raw is None:
            return ". For none, leave it out."
        if isinstance(raw, str | list) and all(isinstance(item, str) for item in raw):
            return "."
        return f". Values go into the data under a name: {{**data, 'name': values}}, {name}=name."
    if advice := VALUE_ADVICE.get(name, {}).get(text.lower()):
        return f". {advice}"
    if synonym := VALUE_SYNONYMS.get(name, {}).get(text.lower()):
        return f"; did you mean {quote_label(synonym)}?"
    if text in ("None", "NULL"):
        return ". For the default, leave it out."
    is_vector = isinstance(raw, list | tuple | dict) or getattr(raw, "ndim", 0) > 0
    if is_vector or text.startswith(("c(", "list(", "rep(")):
        return _advise_on_vector(name, raw)
    if name == "scheme" and callable(raw):
        return ". For the function x^4, give m=4 in place of the scheme."
    if re.fullmatch(r"[0-9]+L", text):
        return f"; did you mean {text[:-1]}?"
    words = value_type.words
    if isinstance(value_type, BooleanType):
        words += ("true", "false")
    if name == "method" and find_near_miss(text, words) is None:
        names = sorted(word for word in words if not word.startswith("table"))
        return f". Besides the paper's rows, such as table1.3, it has {join_words(names)}."
    return did_you_mean(text, words, list_choices=False)


def _advise_on_vector(name: str, raw: object) -> str:
    """Return the end of the sentence that refuses several values for an option."""
    terms = {
        "tau": "A(X1) + B(X2) + R(X3, tau=0.5)",
        "keep": "S(X1, keep=20) + S(X2, keep=5)",
        "sparsity": "S(X1, sparsity=0.5) + S(X2, sparsity=0.3)",
        "scale": "A(X1, scale=true) + A(X2, scale=false)",
    }
    if name in terms:
        advice = f". A block's own value goes in its term, as in {terms[name]}."
        if name in SPARSITY_OPTIONS and isinstance(raw, list | tuple):
            example = "c(20, 10)" if name == "keep" else "c(0.5, 0.3)"
            advice += (
                f' In Python a value for each component is text, {name}="{example}"; a list is for '
                "rcpca.tune to try."
            )
        return advice
    if name == "ncomp":
        return ". All the blocks have the same number; rcpca.tune tries several."
    return "."


def parse_keyword(name: str, raw: object) -> Setting:
    """Parse an option that was passed as a keyword argument."""
    text = f"{name}={raw!r}".partition("\n")[0]
    return parse_setting(name, raw, Span(text, 0, len(name)), Span(text, len(name) + 1, len(text)))


def describe_options(kernel_options: bool = False) -> list[tuple[str, str, str, str]]:
    """Return the name, default, allowed values and help of each option of a model or of K(...)."""
    rows = []
    for name, option in (_KERNEL_OPTIONS if kernel_options else _MODEL_OPTIONS).items():
        default = (
            format_spec_value(option.default)
            if isinstance(option.default, int | float | str)
            else ""
        )
        rows.append((name, default, option.metadata["type"].describe(), option.metadata["help"]))
    return rows


def document_options(documented: Documented) -> Documented:
    """Add the options that a function or class takes to its docstring: all, if it has ``**``."""
    parameters = inspect.signature(documented).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    lines = ["Other Parameters", "----------------"]
    for name, default, values, help_text in describe_options():
        if takes_all or name in parameters:
            lines.append(f"{name} : {values}" + (f"; default {default}" if default else ""))
            lines += textwrap.wrap(help_text, 92, initial_indent="    ", subsequent_indent="    ")
    section = "\n".join(lines) + "\n\n"
    docstring = inspect.cleandoc(documented.__doc__ or "")  # python -OO keeps none
    if next_section := re.search(r"^(Returns|Attributes)\n-", docstring, re.MULTILINE):
        start = next_section.start()
        documented.__doc__ = docstring[:start] + section + docstring[start:]
    return documented
