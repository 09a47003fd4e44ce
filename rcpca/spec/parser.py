"""Spec text to Model, by the grammar in grammar/spec.lark."""

import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedInput

from rcpca._text import did_you_mean, series, show
from rcpca.errors import Span, SpecError
from rcpca.spec.formulas import Formula, Partner
from rcpca.spec.model import Model, build
from rcpca.spec.options import (
    GIVEN_KERNELS,
    MODES,
    NAMING,
    OF_ANY_TERM,
    Setting,
    read_setting,
    read_value,
)
from rcpca.spec.syntax import explain
from rcpca.spec.terms import SUPER, Name, Pattern, Range, Selection, Term
from rcpca.spec.transforms import MOST_NESTED, TRANSFORMS, Call, check_calls
from rcpca.spec.values import Number

_MAX_BYTES = 1_000_000

# Link weights multiply covariances, which must stay within the range of floats.
_WEIGHTS = Number(low=1e-12, high=1e12)

_AS_IN_R = {
    "log1p": "log(X, offset=1)",
    "scale": "(X, scale=true)",
    "pareto": "(X, scale=pareto)",
    "as.factor": "factor(X)",
}

_NAME = r"`(?:[^`]|``)*+`|[^+`\s()]++"
_NAMED = re.compile(
    rf"(?:(?P<call>\w++)\(\s*+(?P<inner>{_NAME})\s*+\)|(?P<name>{_NAME}))\s*+(?:\+\s*+|\Z)"
)


def parse(spec: str) -> Model:
    """Parse a spec such as ``"super ~ A(X1) + B(X2) | m=4, tau_super=0"``.

    The left side may be a response, ``"Y ~ S(X1, keep=20) + X2"``, and ``"X1 ~~ X2; X2 ~~ X3"``
    links blocks with no direction.

    Parameters
    ----------
    spec
        The terms, and after a bar the options, which `fit` lists.

    Returns
    -------
    Model
        What `fit` takes in place of the text.

    Raises
    ------
    SpecError
        With a caret under the fault. Names of blocks and columns are checked later, by `fit`.

    Examples
    --------
    >>> import rcpca
    >>> model = rcpca.parse("super~A(genes)+B(diet)|ncomp=2")
    >>> print(model)
    super ~ A(genes) + B(diet) | ncomp=2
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
    return _parsed(spec)


@lru_cache(maxsize=32)  # a Model never changes, and to parse is a tenth of a small fit
def _parsed(spec: str) -> Model:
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
        self.terms: list[Term] = []
        self.excluded: list[Name] = []

    def model(self, tree: Tree[Any]) -> Model:
        formulas = [self.formula(part) for part in tree.children if part.data == "formula"]
        settings = [self.setting(part) for part in tree.children if part.data == "setting"]
        return build(self.terms, formulas, self.excluded, settings)

    def formula(self, tree: Tree[Any]) -> Formula:
        left_side, tilde, right_side = tree.children
        left, *more = self.side(left_side)
        if more:
            remedy = (
                "For a response of several columns, define it: (Y = y1 + y2) ~ ..."
                if tilde == "~"
                else "Give each its own formula: X1 ~~ X3; X2 ~~ X3."
            )
            raise SpecError(f"the left of '{tilde}' is one block. {remedy}", more[0].span)
        if len(left_side.children[0].children) > 1:
            raise SpecError("a link's weight goes on the right, as in X1 ~~ 0.5*X2.", left.span)
        if left.name == Name(SUPER) and tilde == "~" and not self.terms[-1].is_bare:
            raise SpecError(
                "'super' takes no mode. Write super ~ ..., and set its tau with tau_super.",
                left.span,
            )
        # In `. - X ~~ . - X` the second dot may repeat what the first leaves out.
        before, self.excluded = self.excluded, []
        right = self.side(right_side)
        self.excluded = before + [name for name in self.excluded if name not in before]
        return Formula(left.name, tilde == "~", tuple(right), self.span(tree))

    def side(self, tree: Tree[Any]) -> list[Partner]:
        partners = []
        for part in tree.children:
            if part.data == "exclusion":
                self.excluded.append(self.name(part.children[0]))
                continue
            *weight, term = part.children
            self.terms.append(self.term(term))
            value = self.weight(weight[0]) if weight else 1.0
            partners.append(Partner(self.terms[-1].name, value, self.span(part)))
        return partners

    def weight(self, token: Any) -> float:
        if not isinstance(weight := _WEIGHTS.read(str(token)), float):
            raise SpecError(
                f"a link's weight must be above 0: {_WEIGHTS.describe()}. For no link, leave it "
                "out.",
                self.span(token),
            )
        return weight

    def term(self, tree: Tree[Any]) -> Term:
        if tree.data == "plain_term":
            return Term(self.name_or_dot(tree.children[0]), span=self.span(tree))
        parts: list[Any] = tree.children if tree.data == "mode_term" else ["", *tree.children]
        mode, block, *written = parts
        if mode in TRANSFORMS:  # a call with no mode around it
            mode, block, written = "", tree, []
        given = self.term_options(mode, written)
        block, calls = self.calls(block)
        name, selections = self.block(block)
        if mode == "R" and "tau" not in given:
            raise SpecError("R(...) needs a tau: R(X, tau=0.5) or R(X, tau=auto).", self.span(tree))
        tau: Any = {"A": 1.0, "B": 0.0, "S": 1.0}.get(mode)
        if "tau" in given:
            tau = given.pop("tau").value
        bound = given.pop("keep", None) or given.pop("sparsity", None)
        if mode == "K":
            _check_kernel(given.setdefault("kernel", Setting("kernel", "rbf")), given)
        settings = tuple(given[option] for option in (*MODES["K"], *OF_ANY_TERM) if option in given)
        return Term(name, tau, selections, self.span(tree), mode == "S", bound, settings, calls)

    def calls(self, tree: Tree[Any]) -> tuple[Tree[Any], tuple[Call, ...]]:
        """Return the block within any calls, and those calls, the innermost first."""
        calls: list[Call] = []
        while tree.data in ("call", "mode_term"):
            name, inner, *written = tree.children
            if len(calls) == MOST_NESTED:
                raise SpecError(
                    f"calls may be nested {MOST_NESTED} deep, and this is one more. Use fewer.",
                    self.span(name),
                )
            if name in MODES:
                raise SpecError(
                    f"the mode {name}(...) goes once, around any transforms, as in {name}(log(X)).",
                    self.span(name),
                )
            if name not in TRANSFORMS:
                raise _unknown_transform(str(name), self.span(name))
            calls.insert(0, Call(str(name), self.arguments(str(name), written), self.span(tree)))
            tree = inner
        check_calls(tuple(calls))
        return tree, tuple(calls)

    def arguments(self, transform: str, written: list[Any]) -> tuple[Setting, ...]:
        declared, given = TRANSFORMS[transform].arguments, {}
        for setting in written:
            token, value = setting.children
            if (name := str(token)) in given:
                raise SpecError(f"argument '{name}' is given twice; keep one.", self.span(setting))
            if name not in declared:
                raise SpecError(_unknown_argument(transform, name), self.span(token))
            read = read_value(name, declared[name].kind, str(value), self.span(value))
            given[name] = Setting(name, read, self.span(setting))
        return tuple(given[name] for name in declared if name in given)

    def term_options(self, mode: Any, written: list[Any]) -> dict[str, Setting]:
        """Check a term's mode, which may be none, and return its options."""
        if mode and mode not in MODES:
            upper = str(mode).upper()
            if len(upper) > 1:
                raise _unknown_transform(str(mode), self.span(mode))
            guess = f"; did you mean '{upper}'?" if upper in MODES else "."
            raise SpecError(
                f"unknown mode {show(str(mode))}{guess} Write A(X), B(X), R(X, tau=0.5), "
                "S(X, keep=20) or K(X).",
                self.span(mode),
            )
        allowed = (*MODES.get(mode, ()), *OF_ANY_TERM)
        given: dict[str, Setting] = {}
        owners = {name: each for each, names in reversed(MODES.items()) for name in names}
        for setting in written:
            name = str(setting.children[0])
            if name in given:
                problem = f"option '{name}' is given twice; keep one."
            elif {name, *given} >= {"keep", "sparsity"}:
                problem = "keep and sparsity are two ways to bound a block; give one."
            elif name in allowed:
                given[name] = self.setting(setting, in_term=True)
                continue
            elif name in owners:
                fixes = f"{mode}(...) fixes tau; " if mode and name == "tau" else ""
                cause = fixes or f"this term takes no {name}; "
                problem = f"{cause}write {owners[name]}(...) to choose it."
            else:
                problem = (
                    f"this term takes no option {show(name)}{did_you_mean(name, allowed)} Options "
                    "of the whole model follow '|'."
                )
            raise SpecError(problem, self.span(setting))
        return given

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

    def setting(self, tree: Tree[Any], in_term: bool = False) -> Setting:
        name, value = tree.children
        raw: object = str(value)
        if name in NAMING:
            names = self.names(str(name), value)
            raw = names[0] if len(names) == 1 else names
        return read_setting(str(name), raw, self.span(name), self.span(value), in_term)

    def names(self, option: str, value: Any) -> list[str]:
        """Return the names that are joined by +. One in a call of factor keeps that around it."""
        names, at = [], 0
        while at < len(value):
            if not (found := _NAMED.match(value, at)):
                raise SpecError(
                    "join names with '+', and put backticks around the whole of a name.",
                    self.span(value),
                )
            if found["call"] and (option, found["call"]) != ("adjust", "factor"):
                raise SpecError(
                    f"{option} takes no call of {show(found['call'])}. Give it the name alone; "
                    "only adjust takes a call, and only factor(NAME).",
                    self.span(value),
                )
            name = _unquote(found["name"] or found["inner"])
            names.append(f"factor({name})" if found["call"] else name)
            at = found.end()
        if str(value).rstrip().endswith("+"):
            raise SpecError("join names with '+', and end on a name.", self.span(value))
        return names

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


def _unknown_transform(name: str, span: Span) -> SpecError:
    if name in _AS_IN_R:
        return SpecError(f"there is no transform {show(name)}. Write {_AS_IN_R[name]}.", span)
    return SpecError(
        f"unknown mode or transform {show(name)}{did_you_mean(name, TRANSFORMS)} The modes are "
        f"{series(list(MODES))}, and the transforms {series(list(TRANSFORMS))}.",
        span,
    )


def _unknown_argument(transform: str, name: str) -> str:
    declared = TRANSFORMS[transform].arguments
    fault = f"{transform} takes no argument {show(name)}"
    if name in OF_ANY_TERM:
        return f"{fault}. That is the term's, and goes outside: ({transform}(X), {name}=...)."
    if owners := [mode for mode, names in MODES.items() if name in names]:
        return f"{fault}. That is a mode's, as in {owners[0]}({transform}(X), {name}=...)."
    if not declared:
        return f"{fault}, nor any other. Write {transform}(X)."
    return f"{fault}{did_you_mean(name, declared)} It takes {series(list(declared))}."


def _check_kernel(kernel: Setting, given: dict[str, Setting]) -> None:
    if "gamma" in given and kernel.value != "rbf":
        raise SpecError(
            f"gamma is for kernel=rbf, and not {kernel}. Remove it.", given["gamma"].span
        )
    if kernel.value in GIVEN_KERNELS and "scale" in given and given["scale"].value:
        raise SpecError(
            f"under {kernel} the block has no variables to scale. Use block_scale.",
            given["scale"].span,
        )


def _unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text
