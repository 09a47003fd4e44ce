"""Parse spec text into a Model, by the grammar in grammar/spec.lark."""

import re
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from rcpca._text import (
    did_you_mean,
    escape_controls,
    find_near_miss,
    join_words,
    quote_label,
    shorten,
)
from rcpca.errors import Span, SpecError, get_message_and_span
from rcpca.spec.formulas import Formula, Operand
from rcpca.spec.model import Model, build_model
from rcpca.spec.options import (
    DATA_REFERENCE_OPTIONS,
    MODES,
    OPTION_NAMES,
    PRECOMPUTED_KERNELS,
    TERM_OPTIONS,
    Setting,
    find_intended_option,
    parse_setting,
    parse_value,
)
from rcpca.spec.synonyms import ARGUMENT_ADVICE, CALL_ADVICE, INTERCEPT_ADVICE, OPTION_ADVICE
from rcpca.spec.syntax_errors import explain_syntax_error
from rcpca.spec.terms import SUPER, ColumnPattern, ColumnRange, ColumnSelection, Name, Term
from rcpca.spec.transforms import MAX_NESTING, TRANSFORMS, TransformCall, check_calls
from rcpca.spec.values import NumberType, quote_name

_MAX_BYTES = 1_000_000

# Link weights multiply covariances, which must stay within the range of floats.
_LINK_WEIGHT = NumberType(low=1e-12, high=1e12)

# One name, or one call on a name, in a list such as: age + `body mass` + factor(site)
_NAME = r"`(?:[^`]|``)*+`|[^+`\s()]++"
_LIST_ITEM = re.compile(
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
    return _parse_cached(spec)


@lru_cache(maxsize=32)  # a Model is immutable, and parsing takes 10% of a small fit's time
def _parse_cached(spec: str) -> Model:
    try:
        tree = _load_parser().parse(spec)
    except UnexpectedInput as error:
        raise explain_syntax_error(spec, error) from None
    return _ModelBuilder(spec).read_model(tree)


@cache
def _load_parser() -> Lark:
    # A wheel has the grammar beside this file; a checkout has it at the top.
    here = Path(__file__).resolve()
    packaged = here.with_name("spec.lark")
    path = packaged if packaged.exists() else here.parents[2] / "grammar" / "spec.lark"
    return Lark(path.read_text(encoding="utf-8"), parser="lalr", propagate_positions=True)


class _ModelBuilder:
    """Builds a Model from the parse tree of one spec, rule by rule of the grammar."""

    def __init__(self, spec: str) -> None:
        self.spec = spec
        self.terms: list[Term] = []
        self.excluded: list[Name] = []

    def read_model(self, tree: Tree[Any]) -> Model:
        formulas = [self.read_formula(part) for part in tree.children if part.data == "formula"]
        settings = [self.read_setting(part) for part in tree.children if part.data == "setting"]
        if self.excluded == [Name("1")] and all(term.name for term in self.terms):
            raise SpecError(f"remove '- 1'. {INTERCEPT_ADVICE}", self.excluded[0].span)
        return build_model(self.terms, formulas, self.excluded, settings)

    def read_formula(self, tree: Tree[Any]) -> Formula:
        left_side, tilde, right_side = tree.children
        left, *extra = self.read_side(left_side)
        if extra:
            remedy = (
                "For a response of several columns, define it: (Y = y1 + y2) ~ ..."
                if tilde == "~"
                else "Give each its own formula: X1 ~~ X3; X2 ~~ X3."
            )
            raise SpecError(f"the left of '{tilde}' is one block. {remedy}", extra[0].span)
        has_left_weight = len(left_side.children[0].children) > 1
        if has_left_weight:
            raise SpecError("a link's weight goes on the right, as in X1 ~~ 0.5*X2.", left.span)
        if left.name == Name(SUPER) and tilde == "~" and not self.terms[-1].is_bare:
            raise SpecError(
                "'super' takes no mode. Write super ~ ..., and set its tau with tau_super.",
                left.span,
            )
        # In `. - X ~~ . - X` the second dot may repeat what the first leaves out.
        already_excluded = self.excluded
        self.excluded = []
        right = self.read_side(right_side)
        newly_excluded = [name for name in self.excluded if name not in already_excluded]
        self.excluded = already_excluded + newly_excluded
        return Formula(left.name, tilde == "~", tuple(right), self.get_span(tree))

    def read_side(self, tree: Tree[Any]) -> list[Operand]:
        operands = []
        for part in tree.children:
            if part.data == "exclusion":
                self.excluded.append(self.read_name(part.children[0]))
                continue
            *weight, term = part.children
            self.terms.append(self.read_term(term))
            value = self.read_weight(weight[0]) if weight else 1.0
            operands.append(Operand(self.terms[-1].name, value, self.get_span(part)))
        return operands

    def read_weight(self, token: Any) -> float:
        weight = _LINK_WEIGHT.parse(str(token))
        if not isinstance(weight, float):
            raise SpecError(
                f"a link's weight must be above 0: {_LINK_WEIGHT.describe()}. For no link, leave "
                "it out.",
                self.get_span(token),
            )
        return weight

    def read_term(self, tree: Tree[Any]) -> Term:
        if tree.data == "plain_term":
            return Term(self.read_name_or_dot(tree.children[0]), span=self.get_span(tree))
        mode: Any = ""
        setting_trees: list[Any]
        if tree.data == "bare_term":  # parentheses without a mode; unrelated to `Term.is_bare`
            block, *setting_trees = tree.children
        elif tree.children[0] in TRANSFORMS:  # a call with no mode around it
            block = tree
            setting_trees = []
        else:
            mode, block, *setting_trees = tree.children
        given = self.read_term_options(mode, setting_trees)
        block, calls = self.read_calls(block)
        name, selections = self.read_block(block)
        if mode == "R" and "tau" not in given:
            raise SpecError(
                "R(...) needs a tau: R(X, tau=0.5) or R(X, tau=auto).", self.get_span(tree)
            )
        tau: Any = {"A": 1.0, "B": 0.0, "S": 1.0}.get(mode)
        if "tau" in given:
            tau = given.pop("tau").value
        bound = given.pop("keep", None) or given.pop("sparsity", None)
        if mode == "K":
            _check_kernel(given.setdefault("kernel", Setting("kernel", "rbf")), given)
        settings = tuple(
            given[option] for option in (*MODES["K"], *TERM_OPTIONS) if option in given
        )
        return Term(
            name,
            tau,
            selections,
            span=self.get_span(tree),
            sparse=mode == "S",
            bound=bound,
            settings=settings,
            calls=calls,
        )

    def read_calls(self, tree: Tree[Any]) -> tuple[Tree[Any], tuple[TransformCall, ...]]:
        """Return the block within any calls, and those calls, the innermost first."""
        calls: list[TransformCall] = []
        while tree.data in ("call", "mode_term"):
            name, inner, *setting_trees = tree.children
            if len(calls) == MAX_NESTING:
                raise SpecError(
                    f"calls may be nested {MAX_NESTING} deep, and this is one more. Use fewer.",
                    self.get_span(name),
                )
            if name in MODES:
                raise SpecError(
                    f"the mode {name}(...) goes once, around any transforms, as in {name}(log(X)).",
                    self.get_span(name),
                )
            if name not in TRANSFORMS:
                raise _make_unknown_transform_error(str(name), self.get_span(name))
            arguments = self.read_arguments(str(name), setting_trees)
            calls.insert(0, TransformCall(str(name), arguments, self.get_span(tree)))
            tree = inner
        check_calls(tuple(calls))
        return tree, tuple(calls)

    def read_arguments(self, transform: str, setting_trees: list[Any]) -> tuple[Setting, ...]:
        """Return a transform's arguments, in the order of their declaration."""
        declared = TRANSFORMS[transform].arguments
        given = {}
        for setting in setting_trees:
            token, value = setting.children
            name = str(token)
            if name in given:
                raise SpecError(
                    f"argument '{name}' is given twice; keep one.", self.get_span(setting)
                )
            if name not in declared:
                raise SpecError(_describe_unknown_argument(transform, name), self.get_span(token))
            parsed = parse_value(name, declared[name].value_type, str(value), self.get_span(value))
            given[name] = Setting(name, parsed, self.get_span(setting))
        return tuple(given[name] for name in declared if name in given)

    def read_term_options(self, mode: Any, setting_trees: list[Any]) -> dict[str, Setting]:
        """Check a term's mode, which may be none, and return its options."""
        if mode and mode not in MODES:
            upper = str(mode).upper()
            if len(upper) > 1 or mode in ("c", "I"):  # two functions of R
                raise _make_unknown_transform_error(str(mode), self.get_span(mode))
            guess = f"; did you mean '{upper}'?" if upper in MODES else "."
            raise SpecError(
                f"unknown mode {quote_label(str(mode))}{guess} Write A(X), B(X), R(X, tau=0.5), "
                "S(X, keep=20) or K(X).",
                self.get_span(mode),
            )
        allowed = (*MODES.get(mode, ()), *TERM_OPTIONS)
        given: dict[str, Setting] = {}
        for setting in setting_trees:
            name = str(setting.children[0])
            if name in given:
                problem = f"option '{name}' is given twice; keep one."
            elif {name, *given} >= {"keep", "sparsity"}:
                problem = "keep and sparsity are two ways to bound a block; give one."
            elif name in allowed:
                given[name] = self.read_setting(setting, in_term=True)
                continue
            elif other_mode := _find_mode_of_option(name):
                cause = f"this term takes no {name}"
                if mode and name == "tau":
                    cause = f"{mode}(...) fixes tau"
                problem = f"{cause}; write {other_mode}(...) to choose it."
            else:
                problem = _describe_unknown_term_option(name, allowed)
            raise SpecError(problem, self.get_span(setting))
        return given

    def read_block(self, tree: Tree[Any]) -> tuple[Name | None, tuple[ColumnSelection, ...]]:
        """Return a block's name, None for the dot, and the columns that define it, if any."""
        first, *rest = tree.children
        if tree.data == "defined_block":
            return self.read_name(first), tuple(map(self.read_selection, rest))
        if rest and first != ".":
            raise SpecError(
                "only '.' can have a block taken out of it. Put backticks around a name that holds "
                "a hyphen; to leave out a column, define the block: A(name = first:last - column).",
                self.get_span(tree),
            )
        self.excluded += [self.read_name(exclusion.children[0]) for exclusion in rest]
        return self.read_name_or_dot(first), ()

    def read_selection(self, tree: Tree[Any]) -> ColumnSelection:
        if tree.data in ("added", "removed"):
            return ColumnSelection(
                self.read_selection(tree.children[0]).columns, tree.data == "removed"
            )
        if tree.data == "column":
            return ColumnSelection(self.read_name(tree.children[0]))
        if tree.data == "column_range":
            first, last = map(self.read_name, tree.children)
            return ColumnSelection(ColumnRange(first, last, self.get_span(tree)))
        pieces = re.findall(r"(`(?:[^`]|``)*+`|[^*`]*+)\*", f"{tree.children[0]}*")
        return ColumnSelection(ColumnPattern(tuple(map(_unquote, pieces)), self.get_span(tree)))

    def read_setting(self, tree: Tree[Any], in_term: bool = False) -> Setting:
        name, value = tree.children
        raw: object = str(value)
        if name in DATA_REFERENCE_OPTIONS:
            names = self.read_names(str(name), value)
            raw = names[0] if len(names) == 1 else names
        return parse_setting(str(name), raw, self.get_span(name), self.get_span(value), in_term)

    def read_names(self, option: str, value: Any) -> list[str]:
        """Return the names that are joined by +. "factor(NAME)" is kept as that text."""
        names = []
        position = 0
        while position < len(value):
            match = _LIST_ITEM.match(value, position)
            if not match:
                raise SpecError(
                    "join names with '+', as in age + sex, and put backticks around the whole of "
                    "a name.",
                    self.get_span(value),
                )
            if match["call"] and not (option == "adjust" and match["call"] == "factor"):
                raise SpecError(
                    f"{option} takes no call of {quote_label(match['call'])}. Give it the name "
                    "alone; only adjust takes a call, and only factor(NAME).",
                    self.get_span(value),
                )
            name = _unquote(match["name"] or match["inner"])
            names.append(f"factor({name})" if match["call"] else name)
            position = match.end()
        if str(value).rstrip().endswith("+"):
            raise SpecError("join names with '+', and end on a name.", self.get_span(value))
        return names

    def read_name_or_dot(self, token: Any) -> Name | None:
        return None if token == "." else self.read_name(token)

    def read_name(self, token: Any) -> Name:
        if token == ".":
            raise SpecError(
                "'.' stands for the other blocks, so it cannot go here. "
                "Write a name, or * for all the columns.",
                self.get_span(token),
            )
        return Name(_unquote(str(token)), self.get_span(token))

    def get_span(self, node: Token | Tree[Any]) -> Span:
        location = node.meta if isinstance(node, Tree) else node
        return Span(self.spec, location.start_pos or 0, location.end_pos or 0)


def _find_mode_of_option(option: str) -> str | None:
    """Return the first mode that takes this option, if any does."""
    return next((mode for mode, options in MODES.items() if option in options), None)


def _describe_unknown_term_option(name: str, allowed: Sequence[str]) -> str:
    """Return the message for an option that no kind of term takes."""
    cause = f"this term takes no option {quote_label(name)}"
    if name in OPTION_NAMES:
        return f"{cause}. That is an option of the whole model, and follows '|'."
    if option := find_intended_option(name, allowed):
        return f"{cause}; did you mean {quote_label(option)}?"
    if advice := OPTION_ADVICE.get(name.lower()):
        return f"{cause}. {advice}"
    return f"{cause}. It takes {join_words(allowed)}; options of the whole model follow '|'."


def _make_unknown_transform_error(name: str, span: Span) -> SpecError:
    if advice := CALL_ADVICE.get(name.lower()):
        return SpecError(f"there is no transform {quote_label(name)}. {advice}", span)
    ending = did_you_mean(name, TRANSFORMS, list_choices=False)
    return SpecError(
        f"unknown mode or transform {quote_label(name)}{ending} The modes are "
        f"{join_words(list(MODES))}, and the transforms {join_words(list(TRANSFORMS))}.",
        span,
    )


def _describe_unknown_argument(transform: str, name: str) -> str:
    """Return the message for an argument that a transform does not take."""
    declared = TRANSFORMS[transform].arguments
    cause = f"{transform} takes no argument {quote_label(name)}"
    if advice := ARGUMENT_ADVICE.get((transform, name)):
        return f"{cause}. {advice}"
    if name in TERM_OPTIONS:
        return f"{cause}. That is the term's, and goes outside: ({transform}(X), {name}=...)."
    if mode := _find_mode_of_option(name):
        return f"{cause}. That is a mode's, as in {mode}({transform}(X), {name}=...)."
    if not declared:
        return f"{cause}, nor any other. Write {transform}(X)."
    ending = did_you_mean(name, declared, list_choices=False)
    return f"{cause}{ending} It takes {join_words(list(declared))}."


def _check_kernel(kernel: Setting, given: dict[str, Setting]) -> None:
    """Raise a SpecError for an option of K(...) that does not apply to its kernel."""
    if "gamma" in given and kernel.value != "rbf":
        raise SpecError(
            f"gamma is for kernel=rbf, and not {kernel}. Remove it.", given["gamma"].span
        )
    if kernel.value in PRECOMPUTED_KERNELS and "scale" in given and given["scale"].value:
        raise SpecError(
            f"under {kernel} the block has no variables to scale. Use block_scale.",
            given["scale"].span,
        )


def _unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


def suggest_name(word: str, names: Iterable[str], list_choices: bool = True) -> str:
    """Return the end of a sentence about an unknown name, with a near miss as a spec writes it.

    Without a near miss it lists the names, unless `list_choices` is off.
    """
    choices = list(names)
    match = find_near_miss(word, choices)
    if match is not None and quote_name(match) != match:
        return f"; did you mean {_format_in_backticks(match)}, in backticks?"
    return did_you_mean(word, choices, list_choices)


def _format_in_backticks(name: str) -> str:
    return shorten(escape_controls(quote_name(name)), 80)


def add_backtick_hint(error: SpecError, names: Iterable[str]) -> SpecError:
    """Return the error, with advice if it points into a name of the data that lacks backticks."""
    message, span = get_message_and_span(error)
    if span is None:
        return error
    for name in sorted(names, key=len, reverse=True):
        if quote_name(name) == name or name in ("", ".") or _format_in_backticks(name) in message:
            continue
        start = span.spec_text.find(name, max(span.start - len(name), 0), span.end + len(name))
        if start >= 0 and span.spec_text[start - 1 : start] != "`":
            hint = (
                f"The data has {quote_label(name)}: write it in backticks, "
                f"{_format_in_backticks(name)}."
            )
            return SpecError(f"{message}\n{hint}", span)
    return error
