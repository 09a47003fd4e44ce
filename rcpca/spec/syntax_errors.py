"""Turn the parser's syntax errors into messages with a remedy."""

import re

from lark import UnexpectedInput, UnexpectedToken

from rcpca._text import join_words, quote_label
from rcpca.errors import Span, SpecError
from rcpca.spec.options import DATA_REFERENCE_OPTIONS
from rcpca.spec.synonyms import CALL_ADVICE, OPTION_ADVICE

# What a syntax error calls each terminal of the grammar.
_TERMINALS = {
    "NAME": "a name",
    "PATTERN": "a pattern",
    "VALUE": "a value",
    "TILDE": "'~'",
    "TILDES": "'~~'",
    "LPAR": "'('",
    "EQUAL": "'='",
    "COLON": "':'",
    "PLUS": "'+'",
    "MINUS": "'-'",
    "COMMA": "','",
    "RPAR": "')'",
    "SEMICOLON": "';'",
    "VBAR": "'|'",
    "$END": "the end",
}
_EXAMPLE = "A spec reads like: super ~ A(X1) + B(X2) | m=4, tau_super=0"
_DECIMAL_POINT = "Write a number with a decimal point, as in 0.5."
_JOIN_FORMULAS = "Join formulas with ';', as in X1 ~~ X2; X2 ~~ X3."
_OPTIONS_FOLLOW_BAR = "The options follow '|', as in super ~ X1 + X2 | m=4, ncomp=2."
_BACKTICKS = "put backticks around a name with spaces or symbols"

# A remedy looks at this many characters on each side of the unexpected token.
_CONTEXT_LENGTH = 200


def explain_syntax_error(spec: str, error: UnexpectedInput) -> SpecError:
    """Return a SpecError that names the unexpected token, the expected ones, and a remedy."""
    accepted = error.interactive_parser.accepts()  # type: ignore[no-untyped-call]
    expected = join_words([text for name, text in _TERMINALS.items() if name in accepted], "or")
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        end = error.token.end_pos or 0
        remedy = _advise_on_early_end(spec[:end], accepted)
        return SpecError(
            f"the spec ends too soon: expected {expected}. {remedy}", Span(spec, end, end)
        )
    start = error.pos_in_stream or 0
    word = re.compile(r"[\w.]+|`[^`]*`|.", re.DOTALL).match(spec, start)
    token = word.group() if word else ""
    before = spec[max(start - _CONTEXT_LENGTH, 0) : start]
    rest = spec[start : start + _CONTEXT_LENGTH]
    remedy = (
        _advise_on_r_syntax(token, before, rest, accepted)
        or _advise_on_separator(token, before, rest, accepted)
        or _advise_on_token(token, accepted)
    )
    return SpecError(
        f"unexpected {quote_label(token)}: expected {expected}. {remedy}",
        Span(spec, start, start + len(token)),
    )


def _advise_on_early_end(spec: str, accepted: set[str]) -> str:
    """Return advice for a spec that stops where one of the `accepted` terminals must follow."""
    if "RPAR" in accepted:
        return "Close the parenthesis."
    if spec.endswith(("+", ",", ";", "|")):
        return f"Remove the last '{spec[-1]}', or go on after it."
    if re.search(r"[0-9],[0-9]+\Z", spec[-_CONTEXT_LENGTH:]):
        return _DECIMAL_POINT
    if accepted in ({"EQUAL"}, {"VALUE"}):
        return "After '|' each option has a value, as in scale=true or adjust=age + sex."
    return _EXAMPLE


def _advise_on_r_syntax(token: str, before: str, rest: str, accepted: set[str]) -> str | None:
    """Return advice if the fault is valid R. `rest` is the spec from the unexpected token on."""
    in_term = "RPAR" in accepted
    option = re.search(r"[|,]\s*([\w.]+)\s*=\s*[\w.]*$", before)
    if option and token in "(:[" and option[1].lower() in OPTION_ADVICE:
        return f"There is no option {quote_label(option[1])}. {OPTION_ADVICE[option[1].lower()]}"
    call = re.search(r"([\w.]+)\([^()]*$", before)
    if call and call[1].lower() in CALL_ADVICE:
        return f"There is no transform {quote_label(call[1])}. {CALL_ADVICE[call[1].lower()]}"
    if re.search(r"=\s*function\(\w+\)\s*$", before):
        return "A spec runs no code. For function(x) x^4, write m=4 in place of the scheme."
    if in_term and re.match(r"\+\s*[\d.]+\s*\)", rest):
        return "To add a number before a logarithm, write log(X, offset=1)."
    if in_term and re.match(r"\|[\w.\s]+\)", rest):
        return "There are no random effects. See the options groups, adjust and subject."
    if re.search(r"=\s*[0-9]+(/|,[0-9]+\s*[,)])\Z", before + token):
        return _DECIMAL_POINT
    if option and token in "~*:" and option[1] in DATA_REFERENCE_OPTIONS:
        return "Give only names, as in groups=site or adjust=age + sex."
    if option and token == ":":
        return "An option has one value. To try several, use rcpca.tune."
    if token in "$[" and "NAME" not in accepted and not option:
        return f"A spec runs no R. Choose columns as in A(name = x1:x5), and {_BACKTICKS}."
    if token == "^" and not option:
        return "There are no powers or interactions. Add the computed column to the data."
    if token == "~" and not before.strip():
        return "The left of '~' is a response or the superblock, as in super ~ X1 + X2."
    if token in "=<" and "TILDE" in accepted:
        if token == "=" and re.search(r"~.*;\s*[\w.]+\s*\Z", before, re.DOTALL):
            return _OPTIONS_FOLLOW_BAR
        return "A formula has '~' after a response, as in Y ~ X1, or '~~' for a link: X1 ~~ X2."
    return None


def _advise_on_separator(token: str, before: str, rest: str, accepted: set[str]) -> str | None:
    """Return advice if a separator is wrong or absent, according to what follows it."""
    is_separator = token in ",;|&/"
    if not is_separator and not re.match(r"[\w.`]|\(\w+\s*=", rest):
        return None
    following = rest[1:] if is_separator else rest
    is_option = re.match(r"\s*[\w.]+\s*=", following)
    is_formula = re.match(r"(?:[^~;|,+\n()]|\([^~]*\)|^\s+)*+~", following)
    if "RPAR" in accepted:
        is_closed_later = re.match(r"(?:[^()]|\([^()]*\))*+\)", following)
        if token in "|;" and not is_closed_later:
            return "Close the parenthesis."
        if is_option:
            return "A term's options follow a comma, as in S(X, keep=20)."
        return "Join columns with '+', as in A(name = x1 + x2)." if token in ";|" else None
    if "COMMA" in accepted:  # among the options
        if is_formula:
            return "The options come once, after the last formula."
        return "Separate the options with commas, as in | m=4, ncomp=2." if is_option else None
    if "VBAR" in accepted:  # after a complete formula
        if is_option:
            return _OPTIONS_FOLLOW_BAR
        if is_formula:
            return _JOIN_FORMULAS
        could_be_one_name = token not in ",;" and re.search(r"[\w.] *\Z", before)
        return None if could_be_one_name else "Join terms with '+'."
    if "TILDE" in accepted and token == ",":
        return "The left of a formula is one block. For several columns, write (Y = y1 + y2) ~ ..."
    return None


def _advise_on_token(token: str, accepted: set[str]) -> str:
    """Return advice for an unexpected token, given the terminals that could stand there."""
    if token == "`":
        return "Close the backtick; inside a name, write a backtick twice."
    if token in "'\"\u2018\u201c":
        return "Values take no quotes." if "VALUE" in accepted else "Quote names with backticks."
    if token in ",)" and accepted == {"EQUAL"}:
        return (
            "Give each value its name, as in top(X, n=500) or S(X, keep=20). Blocks, columns and "
            "covariates are joined by '+'."
        )
    if token == "~" and accepted == {"EQUAL"}:
        return f"Only options follow '|'. {_JOIN_FORMULAS}"
    if accepted in ({"EQUAL"}, {"VALUE"}):
        return "An option is written name=value, as in m=4."
    if token == "(" and "RPAR" in accepted:
        return "A transform goes around the whole block, as in log(name = x1 + x2)."
    if token == ")" and "VBAR" in accepted:
        return "This parenthesis closes nothing. Remove it."
    if token == "=" and "VBAR" in accepted:
        return "Define a block inside a mode, as in A(name = x1 + x2); options follow '|'."
    if token == "~" and "SEMICOLON" in accepted:
        return _JOIN_FORMULAS
    if token == ";" and "COMMA" in accepted and "RPAR" not in accepted:
        return "The options come once, after the last formula."
    if token == "*" and "RPAR" not in accepted:
        return (
            "There are no interactions. A link's weight is a number before its block, as in "
            "0.5*X2. A pattern chooses the columns of a new block, as in A(name = x*)."
        )
    if token == ":" and "VBAR" in accepted:
        return (
            "There are no interactions. A range chooses the columns of a new block, as in "
            "A(name = x1:x5)."
        )
    if token in ("*", ":"):
        return "Patterns and ranges choose the columns of a new block, as in A(name = x1:x5)."
    if token == "+" and "RPAR" in accepted:
        return "Give each block its own term, A(X1) + A(X2), or define one: A(name = x1 + x2)."
    if "TILDE" in accepted:
        return f"{_BACKTICKS.capitalize()}. {_EXAMPLE}"
    if "PLUS" in accepted or "RPAR" in accepted:
        return f"Join terms with '+', and {_BACKTICKS}."
    return _EXAMPLE
