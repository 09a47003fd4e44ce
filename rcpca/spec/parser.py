"""Spec text to Model, by the grammar in grammar/spec.lark."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedInput

from rcpca._text import show
from rcpca.errors import Span, SpecError
from rcpca.spec.model import Model, build
from rcpca.spec.options import Setting, read_setting
from rcpca.spec.syntax import explain
from rcpca.spec.terms import SUPER, Name, Pattern, Range, Selection, Term
from rcpca.spec.values import Tau

_MAX_BYTES = 1_000_000


def parse(spec: str) -> Model:
    """Parse a spec such as ``"super ~ A(X1) + B(X2) | m=4, tau_super=0"``.

    Raises
    ------
    SpecError
        With a caret under the fault. Names of blocks and columns are checked later, by `fit`.
    """
    if not isinstance(spec, str):
        raise SpecError(
            f"a spec is text such as 'super ~ .', not {type(spec).__name__}. "
            "The spec comes first: rcpca.fit(spec, data)."
        )
    if len(spec) > _MAX_BYTES or len(spec.encode(errors="replace")) > _MAX_BYTES:
        raise SpecError(
            f"the spec has {len(spec):,} characters, which is past the limit of 1 MB. "
            "Shorten it with '.', ranges (first:last) or patterns (gene_*)."
        )
    try:
        tree = _parser().parse(spec)
    except UnexpectedInput as error:
        raise explain(spec, error) from None
    return _Reader(spec).model(tree)


@cache
def _parser() -> Lark:
    # A wheel has the grammar beside this file; a checkout has it at the top.
    here = Path(__file__).resolve()
    packaged = here.with_name("spec.lark")
    path = packaged if packaged.exists() else here.parents[2] / "grammar" / "spec.lark"
    return Lark(path.read_text(encoding="utf-8"), parser="lalr", propagate_positions=True)


class _Block(NamedTuple):
    name: Name | None
    selections: tuple[Selection, ...] = ()


class _Reader:
    """Turns the parse tree of one spec into a Model."""

    def __init__(self, spec: str) -> None:
        self.spec = spec
        self.excluded: list[Name] = []

    def model(self, tree: Tree[Any]) -> Model:
        left, *parts = tree.children
        if _unquote(str(left)) != SUPER:
            raise SpecError(
                f"the left side must be 'super', not {show(str(left))}: there is no response, "
                "and every block goes on the right. Write super ~ ...",
                self.span(left),
            )
        terms, settings = [], []
        for part in parts:
            if part.data == "setting":
                settings.append(self.setting(part))
            elif part.data == "exclusion":
                self.excluded.append(self.name(part.children[0]))
            else:
                terms.append(self.term(part))
        return build(terms, self.excluded, settings)

    def term(self, tree: Tree[Any]) -> Term:
        if tree.data == "plain_term":
            return Term(self.name_or_dot(tree.children[0]), span=self.span(tree))
        if tree.data == "bare_term":
            name, selections = self.block(tree.children[0])
            return Term(name, None, selections, self.span(tree))
        mode, block, *settings = tree.children
        tau = self.tau(tree, mode, settings)
        name, selections = self.block(block)
        return Term(name, tau, selections, self.span(tree))

    def tau(self, term: Tree[Any], mode: Any, settings: list[Any]) -> Tau:
        if mode not in ("A", "B", "R"):
            upper = str(mode).upper()
            guess = f"; did you mean '{upper}'?" if upper in ("A", "B", "R") else "."
            raise SpecError(
                f"unknown mode {show(str(mode))}{guess} Write A(X), B(X) or R(X, tau=0.5).",
                self.span(mode),
            )
        for position, setting in enumerate(settings):
            if setting.children[0] != "tau":
                problem = "a term takes no option but tau, as in R(X, tau=0.5); others follow '|'."
            elif mode != "R":
                problem = f"{mode}(...) fixes tau; write R(...) to choose it."
            elif position > 0:
                problem = "option 'tau' is given twice; keep one."
            else:
                continue
            raise SpecError(problem, self.span(setting))
        if mode != "R":
            return float(mode == "A")
        if not settings:
            raise SpecError("R(...) needs a tau: R(X, tau=0.5) or R(X, tau=auto).", self.span(term))
        return self.setting(settings[0]).value

    def block(self, tree: Tree[Any]) -> _Block:
        first, *rest = tree.children
        if tree.data == "defined_block":
            return _Block(self.name(first), tuple(map(self.selection, rest)))
        if rest and first != ".":
            raise SpecError(
                "only '.' can have a block taken out of it. Put backticks around a name that holds "
                "a hyphen; to leave out a column, define the block: A(name = first:last - column).",
                self.span(tree),
            )
        self.excluded += [self.name(exclusion.children[0]) for exclusion in rest]
        return _Block(self.name_or_dot(first))

    def selection(self, tree: Tree[Any]) -> Selection:
        if tree.data in ("added", "removed"):
            return Selection(self.selection(tree.children[0]).columns, tree.data == "removed")
        if tree.data == "column":
            return Selection(self.name(tree.children[0]))
        if tree.data == "column_range":
            first, last = map(self.name, tree.children)
            return Selection(Range(first, last, self.span(tree)))
        pieces = re.findall(r"(`(?:[^`]|``)*+`|[^*`]*+)\*", f"{tree.children[0]}*")
        return Selection(Pattern(tuple(map(_unquote, pieces)), self.span(tree)))

    def setting(self, tree: Tree[Any]) -> Setting:
        name, value = tree.children
        return read_setting(str(name), str(value), self.span(name), self.span(value))

    def name_or_dot(self, token: Any) -> Name | None:
        return None if token == "." else self.name(token)

    def name(self, token: Any) -> Name:
        if token == ".":
            raise SpecError(
                "'.' stands for the other blocks, so it cannot go here. "
                "Write a name, or * for all the columns.",
                self.span(token),
            )
        return Name(_unquote(str(token)), self.span(token))

    def span(self, node: Token | Tree[Any]) -> Span:
        where = node.meta if isinstance(node, Tree) else node
        return Span(self.spec, where.start_pos or 0, where.end_pos or 0)


def _unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text
