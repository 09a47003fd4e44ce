"""The lines above the tables of a fit's summary: the model, the data and convergence."""

import math
import re
import sys
from typing import NamedTuple

import numpy as np

from rcpca._statistics import compute_kish_size
from rcpca._text import join_words, pluralize, quote_label, shorten
from rcpca.engine import Design
from rcpca.model.record import FitRecord
from rcpca.model.summary_statistics import compute_log10_criterion
from rcpca.report.document import format_number, format_residual
from rcpca.spec.catalog import TABLE_ROWS, Method
from rcpca.spec.methods import identify_methods
from rcpca.spec.model import (
    Model,
    format_formulas,
    get_explicit_options,
    get_formulas,
    get_kernel_terms,
    get_method,
    get_taus,
    get_terms,
)
from rcpca.spec.terms import get_mode_letter
from rcpca.spec.values import format_spec_value

TITLE = "Regularized Consensus PCA"

_DEFLATIONS = {
    "global": "each block on the superblock component",
    "block": "each block on its own component",
    "loading": "each block on its loadings",
    "own": "each block, and the superblock, on its own component",
    "super": "the superblock on its own component; the blocks are not deflated",
    "simultaneous": "none; the components are extracted at once, and share one criterion",
}
_DEFLATIONS_WITH_RESPONSE = {
    "global": "each predictor on the consensus; the response is not deflated",
    "block": "each predictor on its own component; the response is not deflated",
}

# The deflation of a method that names none.
_DEFAULT_DEFLATIONS = {"response": "global", "links": "block"}

# The symbols of a stationary equation that the problem does not define.
_SYMBOLS = {
    "K": "K = X X'",
    "Kb": "Kb = Xb Xb'",
    "Pb": "Pb projects on Xb",
    "PY": "PY projects on Y",
    "Mb": "Mb = tau I + (1-tau) var(Xb)",
    "M": "M = tau_super I + (1-tau_super) var(X)",
    "MY": "MY = tau I + (1-tau) var(Y)",
}

# An abbreviated spec keeps this many formulas, and this many terms in each.
_MAX_FORMULAS = 3
_MAX_TERMS = 4

_MAX_PROBLEM_LENGTH = 320

_MAX_CONVERGENCE_WARNINGS = 3
_MAX_BLOCKS_WITH_MISSING = 6

# Below this tolerance, rounding error alone can prevent convergence.
_MIN_ATTAINABLE_TOL = 1e-13

# A criterion whose decimal exponent is larger than this is printed as 0 or inf.
_MAX_EXPONENT = 1e9


def make_facts(record: FitRecord) -> list[tuple[str, str]]:
    """Return the (heading, text) lines of a fit's summary."""
    options = record.model.options
    method = describe_method(record) or "the general model; none of the catalog's special cases"
    facts = [
        ("Spec", abbreviate_spec(record.model)),
        ("Method", method),
    ]
    if problem := record.model.problem:
        facts.append(("Problem", shorten(problem, _MAX_PROBLEM_LENGTH)))
    if equation := record.model.stationary_equation:
        facts.append(("Stationary equation", _explain_equation(equation)))
    facts.append(("Data", describe_size(record)))
    preprocessing = _describe_preprocessing(record)
    imputation = preprocessing.pop("Missing values", None)
    facts += preprocessing.items()
    if options.na != "error":
        facts.append(("Missing values", _describe_missing_values(record, imputation)))
    if options.ncomp > 1:
        deflations = _DEFLATIONS if record.model.response is None else _DEFLATIONS_WITH_RESPONSE
        facts.append(("Deflation", f"{options.deflation}: {deflations[options.deflation]}"))
    facts.append(("Convergence", describe_convergence(record)))
    return facts


def abbreviate_spec(model: Model, max_length: int = 320) -> str:
    """Return the spec, without its middle terms if it is longer than `max_length`."""
    text = str(model)
    if len(text) <= max_length:
        return text
    max_term_length = max_length // 5
    formulas = []
    for left, right in format_formulas(model):
        terms = _elide_middle([shorten(term, max_term_length) for term in right], _MAX_TERMS)
        formulas.append(f"{shorten(left, max_term_length)} {' + '.join(terms)}")
    text = "; ".join(_elide_middle(formulas, _MAX_FORMULAS))
    options = ", ".join(map(str, get_explicit_options(model)))
    return f"{text} | {options}" if options else text


def _elide_middle(items: list[str], max_items: int) -> list[str]:
    """Return at most `max_items` items, with a count in place of those before the last."""
    if len(items) <= max_items:
        return items
    return [*items[: max_items - 2], f"... {len(items) - max_items + 1:,} more ...", items[-1]]


def _explain_equation(equation: str) -> str:
    """Return a stationary equation, followed by the definitions of its matrices."""
    words = set(re.findall(r"[A-Za-z]+", equation))
    definitions = [text for symbol, text in _SYMBOLS.items() if symbol in words]
    return f"{equation}, where {join_words(definitions)}" if definitions else equation


class MethodMatch(NamedTuple):
    """A method of the catalog, and how a fit relates to it.

    Attributes
    ----------
    table_rows : the rows of the paper's tables that the model equals, such as "table1.10".
    departures : phrases for what the model changes in the method, other than its deflation.
    is_first_only : whether the model has another deflation, so that only comp1 is the method's.
    """

    name: str
    method: Method
    table_rows: list[str]
    departures: list[str]
    is_first_only: bool


def match_method(record: FitRecord) -> MethodMatch | None:
    """Return the method that the spec asks for, or else one that the model equals; None if none."""
    options = record.model.options
    matches = identify_methods(get_taus(record.model), options, get_formulas(record.model))
    name = record.requested_model.options.method
    method = get_method(record.requested_model)
    if method is None or name in matches.keys() & TABLE_ROWS.keys():  # a row has a better name
        if not matches:
            return None
        name, method = next(iter(matches.items()))
    table_rows = [key for key in matches if key in TABLE_ROWS]
    deflation = method.defaults.get("deflation", _DEFAULT_DEFLATIONS.get(method.design))
    has_other_deflation = deflation not in (None, options.deflation)
    is_first_only = (
        options.ncomp > 1 and has_other_deflation and not record.settings.is_simultaneous
    )
    departures = _list_departures(record, method)
    return MethodMatch(str(name), method, table_rows, departures, is_first_only)


def describe_method(record: FitRecord) -> str | None:
    """Name a fit's method, with its rows in the paper's tables and any departures; None if none."""
    match = match_method(record)
    if match is None:
        return None
    references = [f"method={match.name}"]
    references += [f"Table {key[5]}, row {key[7:]}" for key in match.table_rows]
    text = f"{match.method.title} ({'; '.join(references)})"
    if record.settings.sparse_blocks:
        text = f"a sparse form of {text}"
    if get_kernel_terms(record.model):
        text = f"{text}, on kernels"
    if match.departures:
        text = f"{text}, but with {join_words(match.departures)}"
    return f"for comp1 alone, {text}" if match.is_first_only else text


def _list_departures(record: FitRecord, method: Method) -> list[str]:
    """Return phrases for what the model changes in a method, other than its deflation."""
    options = record.model.options
    departures = []
    for option, default in method.defaults.items():
        value = getattr(options, option)
        if option != "deflation" and value != default:
            departures.append(f"{option}={format_spec_value(value)}")
    block_scales = {term.get_option("block_scale") for term in get_terms(record.model)}
    if block_scales - {None, options.block_scale}:
        departures.append("some blocks scaled differently")
    if method.design != "links" and np.any(record.settings.design.weights != 1):
        departures.append("weights on the blocks")
    if mode := _find_only_mode(record, method):
        departures.append(f"every block in Mode {mode}")
    return departures


def _find_only_mode(record: FitRecord, method: Method | None) -> str | None:
    """Return the mode of all the blocks, if the method is Carroll's mixture of the two modes."""
    taus = set(record.settings.taus)
    if method is None or method.tau is not None or len(taus) > 1:
        return None
    return get_mode_letter(taus.pop())


def describe_unmixed_criterion(record: FitRecord) -> str | None:
    """Return a note if the spec asks for Carroll's mixed criterion, and has only one mode."""
    mode = _find_only_mode(record, get_method(record.requested_model))
    if mode is None:
        return None
    actual = "the covariance criterion, row 1" if mode == "A" else "Carroll's GCCA, row 2"
    return (
        f"method={record.requested_model.options.method} mixes Modes A and B, but every block is "
        f"in Mode {mode}, so this is {actual} of Table 3. Give each block its mode, as in "
        "super ~ A(X1) + B(X2)."
    )


def explain_method_change(record: FitRecord) -> str:
    """Return a sentence on how to change what the spec's `method` fixes; empty without a method."""
    method = get_method(record.requested_model)
    return "" if method is None else f" To do that, {method.replacement}"


def describe_size(record: FitRecord) -> str:
    """Return the numbers of rows, variables and blocks."""
    schema = record.schema
    variables = pluralize(len(schema.is_indicator), "variable")
    n_indicators = int(schema.is_indicator.sum())
    if n_indicators:
        variables += f" ({n_indicators:,} of them indicators of levels)"
    blocks = pluralize(len(schema.encodings), "block")
    return f"n = {pluralize(len(record.rows), 'row')}, {variables} in {blocks}"


def _describe_preprocessing(record: FitRecord) -> dict[str, str]:
    """Return the lines on the preprocessing steps and on the rows, keyed by their headings."""
    phrases: dict[str, list[str]] = {"Transforms": [], "Preprocessing": [], "Rows": []}
    for step in record.pipeline.steps:
        for heading, phrase in step.describe(record.schema, record.model):
            phrases.setdefault(heading, []).append(phrase)
    phrases["Rows"] += _describe_rows(record)
    phrases["Preprocessing"] = [", ".join(phrases["Preprocessing"])]
    return {heading: "; ".join(parts) for heading, parts in phrases.items() if parts}


def _describe_rows(record: FitRecord) -> list[str]:
    """Return phrases on the rows' weights, subjects, order and residual degrees of freedom."""
    rows = record.rows
    options = record.model.options
    phrases = []
    if rows.weights is not None:
        effective_size = compute_kish_size(rows.sample_weight)
        name = quote_label(options.row_weights)
        phrases.append(f"weighted by {name}, an effective sample size of {effective_size:,.0f}")
    if rows.subjects is not None and options.subject != options.groups:
        subjects = pluralize(int(rows.subjects.max()) + 1, "subject")
        phrases.append(f"{subjects} by {quote_label(options.subject)}")
    if options.series:
        phrases.append("in time order")
    if record.schema.group_labels or record.schema.covariate_encodings:
        dof = record.pipeline.count_residual_dof(len(rows), rows.weights)
        phrases.append(f"{dof:,} degrees of freedom left")
    return phrases


def _describe_missing_values(record: FitRecord, imputation: str | None) -> str:
    """Count the missing values. `imputation` names the method, or is None if rows were dropped."""
    missing = record.rows.missing_counts
    if missing is None:
        return f"none (na={record.model.options.na})"
    n_rows = len(record.rows)
    n_missing = sum(missing.n_missing_by_block.values())
    by_block = [f"{n:,} in {shorten(name, 20)}" for name, n in missing.n_missing_by_block.items()]
    if len(by_block) <= _MAX_BLOCKS_WITH_MISSING:
        details = f"({join_words(by_block)})"
    else:
        details = f"(in {len(by_block):,} blocks)"
    if missing.n_absent_rows:
        details += f"; {pluralize(missing.n_absent_rows, 'row')} absent from a block"
    incomplete_rows = pluralize(len(missing.incomplete_rows), "row")
    if imputation is None:
        return (
            f"{incomplete_rows} of {n_rows + len(missing.incomplete_rows):,} dropped, for "
            f"{pluralize(n_missing, 'missing value')} {details}"
        )
    n_values = n_rows * sum(len(encoding.columns) for encoding in record.schema.encodings.values())
    return (
        f"{pluralize(n_missing, 'value')} ({n_missing / n_values:.1%}) {imputation}, in "
        f"{incomplete_rows} {details}"
    )


def describe_convergence(record: FitRecord) -> str:
    """Return whether the fit converged, with the largest residual of the stationary equations."""
    solution = record.solution
    state = "converged" if solution.converged.all() else "NOT CONVERGED"
    return f"{state}; largest stationary residual {format_residual(solution.residuals.max())}"


def describe_non_convergence(record: FitRecord) -> list[str]:
    """Return warnings on the components that did not converge: the first three, and a count."""
    solution = record.solution
    options = record.model.options
    warnings = []
    for h, (name, report) in enumerate(zip(record.component_names, solution.reports, strict=True)):
        if solution.converged[h]:
            continue
        if report.period or report.oscillating:
            pattern = "irregularly, up to max_iter"
            if report.period:
                pattern = f"every {report.period} steps"
            cause = f"scheme={options.scheme} cycles {pattern}"
            remedy = "More steps will not help: use another scheme, or a criterion such as m=1."
            remedy += explain_method_change(record)
        elif report.converged:
            cause = "rounding error affects its scores, because some columns are nearly collinear"
            remedy = "Use a tau above 0, or scale=true, or remove the redundant columns."
        else:
            cause = f"it stopped at max_iter={options.max_iter}"
            is_attainable = options.tol >= _MIN_ATTAINABLE_TOL
            remedy = "Raise max_iter." if is_attainable else "Raise max_iter, or tol."
        residual = format_residual(solution.residuals[:, h].max())
        warnings.append(
            f"{name} did not converge: {cause}. Its stationary residual is {residual}, above "
            f"tol={options.tol:g}, so its numbers are not a solution. {remedy}"
        )
    n_omitted = len(warnings) - _MAX_CONVERGENCE_WARNINGS
    if n_omitted > 0:
        warnings[-n_omitted:] = [f"{pluralize(n_omitted, 'more component')} did not converge."]
    return warnings


def format_criterion(record: FitRecord, h: int) -> str:
    """Format the criterion of component h, from its logarithm if it overflows or underflows."""
    value = float(record.solution.criterion[h])
    is_unweighted_star = record.settings.design == Design.star(len(record.model.blocks))
    if math.isnan(value) or sys.float_info.min < value < math.inf or not is_unweighted_star:
        return format_number(value)
    exponent, fraction = divmod(compute_log10_criterion(record, h), 1)
    if abs(exponent) < _MAX_EXPONENT:
        return f"{10**fraction:.3f}e{exponent:+.0f}"
    return format_number(value)
