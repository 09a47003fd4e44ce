"""Messages for specs that the grammar rejects, and advice on how to write a name."""

import re
from collections.abc import Iterable

from lark import UnexpectedInput, UnexpectedToken

from rcpca._text import nearest, printable, series, shorten, show
from rcpca.errors import Span, SpecError, parts_of
from rcpca.spec.values import quote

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


def explain(spec: str, error: UnexpectedInput) -> SpecError:
    """Return a SpecError that says what was found, what could stand there, and what to do."""
    accepted = error.interactive_parser.accepts()  # type: ignore[no-untyped-call]
    expected = series([text for name, text in _TERMINALS.items() if name in accepted], "or")
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        end = error.token.end_pos or 0
        remedy = "Close the parenthesis." if "RPAR" in accepted else _EXAMPLE
        return SpecError(
            f"the spec ends too soon: expected {expected}. {remedy}", Span(spec, end, end)
        )
    start = error.pos_in_stream or 0
    word = re.compile(r"[\w.]+|`[^`]*`|.", re.DOTALL).match(spec, start)
    found = word.group() if word else ""
    remedy = _remedy(found, accepted)
    if "RPAR" in accepted and re.compile(r"\+\s*[\d.]+\s*\)").match(spec, start):
        remedy = "To add a number before a logarithm, write log(X, offset=1)."
    return SpecError(
        f"unexpected {show(found)}: expected {expected}. {remedy}",
        Span(spec, start, start + len(found)),
    )


def _remedy(found: str, accepted: set[str]) -> str:
    if found == "`":
        return "Close the backtick; inside a name, write a backtick twice."
    if found in ("'", '"'):
        return "Values take no quotes." if "VALUE" in accepted else "Quote names with backticks."
    if found in ",)" and "EQUAL" in accepted:
        return "Give each value its name, as in top(X, n=500) or S(X, keep=20)."
    if found == "(" and "RPAR" in accepted:
        return "A transform goes around the whole block, as in log(name = x1 + x2)."
    if found == "=" and "VBAR" in accepted:
        return "Define a block inside a mode, as in A(name = x1 + x2); options follow '|'."
    if found == "~" and "SEMICOLON" in accepted:
        return "Join formulas with ';', as in X1 ~~ X2; X2 ~~ X3."
    if found == ";" and "COMMA" in accepted and "RPAR" not in accepted:
        return "The options come once, after the last formula."
    if found == "*" and "RPAR" not in accepted:
        return (
            "A link's weight is a number before its block, as in 0.5*X2. A pattern chooses the "
            "columns of a new block, as in A(name = x*)."
        )
    if found in ("*", ":"):
        return "Patterns and ranges choose the columns of a new block, as in A(name = x1:x5)."
    if found == "+" and "RPAR" in accepted:
        return "Give each block its own term, A(X1) + A(X2), or define one: A(name = x1 + x2)."
    if "TILDE" in accepted:
        return f"Put backticks around a name with spaces or symbols. {_EXAMPLE}"
    if "PLUS" in accepted or "RPAR" in accepted:
        return "Join terms with '+', and put backticks around a name with spaces or symbols."
    return _EXAMPLE


def suggest(word: str, names: Iterable[str]) -> str:
    """Return the end of a sentence about an unknown name, with the nearest as a spec writes it."""
    match = nearest(word, names)
    if match is None:
        return "."
    if quote(match) == match:
        return f"; did you mean {show(match)}?"
    return f"; did you mean {_in_backticks(match)}, in backticks?"


def _in_backticks(name: str) -> str:
    return shorten(printable(quote(name)), 80)


def with_backtick_hint(error: SpecError, names: Iterable[str]) -> SpecError:
    """Return the error, with advice if it points into a name of the data that lacks backticks."""
    message, span = parts_of(error)
    if span is None:
        return error
    for name in sorted(names, key=len, reverse=True):
        if quote(name) == name or name in ("", ".") or _in_backticks(name) in message:
            continue
        at = span.text.find(name, max(span.start - len(name), 0), span.end + len(name))
        if at >= 0 and span.text[at - 1 : at] != "`":
            hint = f"The data has {show(name)}: write it in backticks, {_in_backticks(name)}."
            return SpecError(f"{message}\n{hint}", span)
    return error
