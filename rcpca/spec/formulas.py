"""The formulas of a spec, which link blocks: ``Y ~ X1 + X2`` and ``X1 ~~ 0.1*X2``.

As in R, the dot stands for all the other blocks. Its name is None until it is expanded.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Literal, NamedTuple, TypeAlias

from rcpca._text import join_labels, quote_label
from rcpca.errors import Span, SpecError
from rcpca.spec.terms import SUPER, Name
from rcpca.spec.values import quote_name

# What stands on the left of '~': the superblock, a response, or nothing, where all links are '~~'.
DesignKind: TypeAlias = Literal["super", "response", "links"]


@dataclass(frozen=True)
class Operand:
    """A block on the right of a formula, or None for the dot, and the weight of its link."""

    name: Name | None
    weight: float = 1.0
    span: Span | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Formula:
    """Links from `left` to each block on the right. It is `directed` if written with one '~'."""

    left: Name | None
    directed: bool
    right: tuple[Operand, ...]
    span: Span | None = field(default=None, compare=False)

    @property
    def names(self) -> list[Name | None]:
        """The blocks that it names, from left to right; None for a dot."""
        return [self.left, *(operand.name for operand in self.right)]


class NamedLink(NamedTuple):
    """A link between two blocks, by name, with its weight and its place in the spec."""

    first: str
    second: str
    weight: float
    span: Span | None


def classify_design(formulas: Sequence[Formula]) -> DesignKind:
    """Return whether the formulas have a superblock, a response, or only undirected links."""
    for formula in formulas:
        if formula.directed and formula.left is not None:
            return "super" if formula.left.text == SUPER else "response"
    return "links"


def find_response(formulas: Sequence[Formula]) -> Name | None:
    """Return the response, if there is one."""
    for formula in formulas:
        if formula.directed and formula.left and formula.left.text != SUPER:
            return formula.left
    return None


def iter_links(formulas: Sequence[Formula]) -> Iterator[NamedLink]:
    """Yield the links that involve no dot. A response or the superblock is the `second` block."""
    for formula in formulas:
        for operand in formula.right:
            if formula.left is None or operand.name is None:
                continue
            if formula.directed:
                yield NamedLink(operand.name.text, formula.left.text, operand.weight, operand.span)
            else:
                yield NamedLink(formula.left.text, operand.name.text, operand.weight, operand.span)


def check_formulas(formulas: Sequence[Formula]) -> None:
    """Raise a SpecError unless the formulas make one valid design. Dots are checked later."""
    directed = [formula for formula in formulas if formula.directed]
    if len(directed) > 1:
        raise SpecError(
            "a spec has at most one '~'. Put all the predictors in one formula, and link other "
            "blocks with '~~'.",
            directed[1].span,
        )
    if directed and directed[0].left is None:
        raise SpecError("the left of '~' is 'super' or a response, and not '.'.", directed[0].span)
    if classify_design(formulas) == "super" and len(formulas) > 1:
        raise SpecError(
            "'super ~' stands alone. For other links, leave the superblock out: X1 ~~ X2 + X3.",
            next(formula.span for formula in formulas if not formula.directed),
        )
    _check_names(formulas)
    seen: set[frozenset[str]] = set()
    for first, second, _, span in iter_links(formulas):
        pair = frozenset((first, second))
        if pair in seen:
            raise SpecError(
                f"the link between {quote_label(first)} and {quote_label(second)} is given "
                "twice; keep one.",
                span,
            )
        seen.add(pair)
    if all(None not in formula.names for formula in formulas):
        _check_connected(formulas)


def expand_dots(
    formulas: Sequence[Formula], blocks: Sequence[str], excluded: Sequence[Name]
) -> tuple[list[Formula], set[Name]]:
    """Replace each dot by some of the data's `blocks`. Return the new formulas and those blocks.

    On the right of '~' the dot is every block that this formula does not name. In a '~~' formula of
    a model with a response it is the predictors. Otherwise it is the blocks that no term names,
    except that ``. ~~ .`` takes all of them.
    """
    named = [name for name in list_names(formulas) if name]
    data_blocks = [Name(block) for block in blocks]
    blocks_in_dots: set[Name] = set()

    def expand(
        formula: Formula, candidates: Sequence[Name], skipped: Sequence[Name | None]
    ) -> list[Formula]:
        if None not in formula.names:
            return [formula]
        unwanted = {*excluded, *skipped}
        dot_blocks = [Name(name.text) for name in dict.fromkeys(candidates) if name not in unwanted]
        blocks_in_dots.update(dot_blocks)
        return _substitute_dot(formula, dot_blocks)

    # The one '~' formula comes first, since the dots of the others depend on its predictors.
    directed = None
    for formula in formulas:
        if formula.directed:
            directed = expand(formula, data_blocks, formula.names)[0]

    expanded: list[Formula] = []
    for formula in formulas:
        if directed is not None and formula.directed:
            expanded.append(directed)
        elif directed is not None:
            predictors = [operand.name for operand in directed.right if operand.name]
            expanded += expand(formula, predictors, formula.names)
        elif formula.names.count(None) > 1:
            expanded += expand(formula, [*data_blocks, *named], formula.names)
        else:
            expanded += expand(formula, data_blocks, named)
    return expanded, blocks_in_dots


def _substitute_dot(formula: Formula, dot_blocks: list[Name]) -> list[Formula]:
    """Return the formulas that result from putting these blocks in place of a formula's dots."""

    def expand_right_side(names: list[Name]) -> tuple[Operand, ...]:
        operands = []
        for operand in formula.right:
            if operand.name:
                operands.append(operand)
            else:
                operands += [replace(operand, name=name) for name in names]
        return tuple(operands)

    if formula.left:
        formulas = [replace(formula, right=expand_right_side(dot_blocks))]
    else:  # each pair is linked once, so a block is linked with those that come after it
        formulas = [
            replace(formula, left=name, right=expand_right_side(dot_blocks[k + 1 :]))
            for k, name in enumerate(dot_blocks)
        ]
    formulas = [expanded for expanded in formulas if expanded.right]
    if not formulas:
        cause = "no block is left for '.'"
        if formula.names.count(None) > 1:
            cause = "fewer than two blocks are left for '. ~~ .'"
        raise SpecError(f"{cause}; take fewer out of it, or add blocks.", formula.span)
    return formulas


def list_names(formulas: Sequence[Formula]) -> list[Name | None]:
    """Return the distinct names in the formulas, in the order of their first appearance."""
    return list(dict.fromkeys(chain.from_iterable(formula.names for formula in formulas)))


def add_self_links(formulas: Sequence[Formula], weight: float) -> list[Formula]:
    """Return '~~' formulas that have no dot, followed by a link of each block with itself."""
    self_links = [Formula(name, False, (Operand(name, weight),)) for name in list_names(formulas)]
    return [*formulas, *self_links]


def restrict_formulas(formulas: Sequence[Formula], names: Sequence[Name | None]) -> list[Formula]:
    """Restrict the formulas of a model with a response to these blocks, the response included.

    A block that is then disconnected is linked to the response.
    """
    restricted = []
    for formula in formulas:
        if formula.left in names:
            right = tuple(operand for operand in formula.right if operand.name in names)
            restricted.append(replace(formula, right=right))
    directed = next(formula for formula in restricted if formula.directed)
    undirected = [formula for formula in restricted if formula.right and not formula.directed]
    connected = _find_connected_blocks(directed, undirected)
    new_links = tuple(Operand(name) for name in names if name not in connected)
    return [replace(directed, right=directed.right + new_links), *undirected]


def _find_connected_blocks(start: Formula, others: Sequence[Formula]) -> set[Name | None]:
    """Return the blocks that a chain of formulas connects to those of the formula `start`."""
    connected = set(start.names)
    while adjacent := [formula for formula in others if not connected.isdisjoint(formula.names)]:
        connected.update(list_names(adjacent))
        others = [formula for formula in others if not connected.issuperset(formula.names)]
    return connected


def _check_names(formulas: Sequence[Formula]) -> None:
    """Raise a SpecError for a repeated dot or block, or a misplaced 'super' or response."""
    response = find_response(formulas)
    for formula in formulas:
        dots = [operand for operand in formula.right if operand.name is None]
        if len(dots) > 1:
            raise SpecError(
                "'.' is used twice; name the blocks of one of these terms.", dots[1].span
            )
        seen: set[Name] = set()
        names = formula.names[1:] if formula.directed else formula.names
        for name in filter(None, names):
            if name.text == SUPER:
                raise SpecError(
                    "'super' is the superblock, which stands only on the left of '~'. If this is "
                    "a block, give it another name, or leave it out with '. - super'.",
                    name.span or formula.span,
                )
            if name == response:
                raise SpecError(
                    f"{quote_label(name.text)} is the response, so it stands only on the left of "
                    "'~'. Remove it here.",
                    name.span,
                )
            if formula.directed and name in seen:
                raise SpecError(
                    f"block {quote_label(name.text)} is named twice; keep one.", name.span
                )
            seen.add(name)


def _check_connected(formulas: Sequence[Formula]) -> None:
    """Raise a SpecError if the links split the blocks into groups with no link between them."""
    connected = _find_connected_blocks(formulas[0], formulas[1:])
    for formula in formulas[1:]:
        if connected.issuperset(formula.names):
            continue
        first_group = [name.text for name in list_names(formulas[:1]) if name]
        second_group = [name.text for name in list_names([formula]) if name]
        raise SpecError(
            f"no link joins {join_labels(second_group)} to {join_labels(first_group)}, so these "
            "are two analyses. Fit them separately, or add a link such as "
            f"{quote_name(first_group[-1])} ~~ {quote_name(second_group[0])}.",
            formula.span,
        )
