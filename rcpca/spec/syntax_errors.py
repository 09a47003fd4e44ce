"""Turn the parser's syntax errors into messages with a remedy."""

import re

from lark import UnexpectedInput, UnexpectedToken

from rcpca._text import join_words, quote_label
from rcpca.errors import Span, SpecError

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


def explain_syntax_error(spec: str, error: UnexpectedInput) -> SpecError:
    """Return a SpecError that names the unexpected token, the expected ones, and a remedy."""
    accepted = error.interactive_parser.accepts()  # type: ignore[no-untyped-call]
    expected = join_words([text for name, text in _TERMINALS.items() if name in accepted], "or")
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        end = error.token.end_pos or 0
        remedy = "Close the parenthesis." if "RPAR" in accepted else _EXAMPLE
        return SpecError(
            f"the spec ends too soon: expected {expected}. {remedy}", Span(spec, end, end)
        )
    start = error.pos_in_stream or 0
    word = re.compile(r"[\w.]+|`[^`]*`|.", re.DOTALL).match(spec, start)
    token = word.group() if word else ""
    remedy = _suggest_syntax_remedy(token, accepted)
    if "RPAR" in accepted and re.compile(r"\+\s*[\d.]+\s*\)").match(spec, start):
        remedy = "To add a number before a logarithm, write log(X, offset=1)."
    return SpecError(
        f"unexpected {quote_label(token)}: expected {expected}. {remedy}",
        Span(spec, start, start + len(token)),
    )


def _suggest_syntax_remedy(token: str, accepted: set[str]) -> str:
    """Return advice for an unexpected token, given the terminals that could stand there."""
    if token == "`":
        return "Close the backtick; inside a name, write a backtick twice."
    if token in ("'", '"'):
        return "Values take no quotes." if "VALUE" in accepted else "Quote names with backticks."
    if token in ",)" and "EQUAL" in accepted:
        return "Give each value its name, as in top(X, n=500) or S(X, keep=20)."
    if token == "(" and "RPAR" in accepted:
        return "A transform goes around the whole block, as in log(name = x1 + x2)."
    if token == "=" and "VBAR" in accepted:
        return "Define a block inside a mode, as in A(name = x1 + x2); options follow '|'."
    if token == "~" and "SEMICOLON" in accepted:
        return "Join formulas with ';', as in X1 ~~ X2; X2 ~~ X3."
    if token == ";" and "COMMA" in accepted and "RPAR" not in accepted:
        return "The options come once, after the last formula."
    if token == "*" and "RPAR" not in accepted:
        return (
            "A link's weight is a number before its block, as in 0.5*X2. A pattern chooses the "
            "columns of a new block, as in A(name = x*)."
        )
    if token in ("*", ":"):
        return "Patterns and ranges choose the columns of a new block, as in A(name = x1:x5)."
    if token == "+" and "RPAR" in accepted:
        return "Give each block its own term, A(X1) + A(X2), or define one: A(name = x1 + x2)."
    if "TILDE" in accepted:
        return f"Put backticks around a name with spaces or symbols. {_EXAMPLE}"
    if "PLUS" in accepted or "RPAR" in accepted:
        return "Join terms with '+', and put backticks around a name with spaces or symbols."
    return _EXAMPLE
