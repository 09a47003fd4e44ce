"""The formulas of a spec, which say what is linked with what: `Y ~ X1 + X2` and `X1 ~~ 0.1*X2`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

from rcpca._text import listing, show
from rcpca.errors import Span, SpecError
from rcpca.spec.terms import SUPER, Name
from rcpca.spec.values import quote

# What stands on the left of '~': the superblock, a response, or nothing, where all links are '~~'.
DesignKind: TypeAlias = Literal["super", "response", "links"]


@dataclass(frozen=True)
class Partner:
    """A block on the right of a formula, or None for the dot, and the weight of its link."""

    name: Name | None
    weight: float = 1.0
    span: Span | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Formula:
    """Links from `left` to each partner. It is `directed` if written with '~', and not '~~'."""

    left: Name | None
    directed: bool
    right: tuple[Partner, ...]
    span: Span | None = field(default=None, compare=False)

    @property
    def names(self) -> list[Name | None]:
        """What it names, from left to right."""
        return [self.left, *(partner.name for partner in self.right)]


class NamedLink(NamedTuple):
    """Two blocks, the weight of their link, and where the spec gives it."""

    one: str
    other: str
    weight: float
    span: Span | None


def design_kind(formulas: Sequence[Formula]) -> DesignKind:
    """Return which of the three kinds of design the formulas make."""
    left = next((formula.left for formula in formulas if formula.directed), None)
    if left is None:
        return "links"
    return "super" if left.text == SUPER else "response"


def response_in(formulas: Sequence[Formula]) -> Name | None:
    """Return the response, if there is one."""
    lefts = (formula.left for formula in formulas if formula.directed)
    return next((left for left in lefts if left and left.text != SUPER), None)


def named_links(formulas: Sequence[Formula]) -> Iterator[NamedLink]:
    """Yield the links that involve no dot. A response, or the superblock, is the `other`."""
    for formula in formulas:
        for partner in formula.right:
            if formula.left and partner.name:
                ends = formula.left.text, partner.name.text
                one, other = ends[::-1] if formula.directed else ends
                yield NamedLink(one, other, partner.weight, partner.span)


def check(formulas: Sequence[Formula]) -> None:
    """Raise a SpecError unless the formulas make one connected design, as far as can be told."""
    directed = [formula for formula in formulas if formula.directed]
    if len(directed) > 1:
        raise SpecError(
            "a spec has at most one '~'. Put all the predictors in one formula, and link other "
            "blocks with '~~'.",
            directed[1].span,
        )
    if directed and directed[0].left is None:
        raise SpecError("the left of '~' is 'super' or a response, and not '.'.", directed[0].span)
    if design_kind(formulas) == "super" and len(formulas) > 1:
        raise SpecError(
            "'super ~' stands alone. For other links, leave the superblock out: X1 ~~ X2 + X3.",
            next(formula.span for formula in formulas if not formula.directed),
        )
    _check_mentions(formulas)
    seen: set[frozenset[str]] = set()
    for one, other, _, span in named_links(formulas):
        if (pair := frozenset((one, other))) in seen:
            raise SpecError(
                f"the link between {show(one)} and {show(other)} is given twice; keep one.", span
            )
        seen.add(pair)
    if all(None not in formula.names for formula in formulas):
        _check_connected(formulas)


def without_dots(
    formulas: Sequence[Formula], blocks: Sequence[str], excluded: Sequence[Name]
) -> tuple[list[Formula], set[Name]]:
    """Return the formulas with some of the data's `blocks` in place of each dot, and those blocks.

    On the right of '~' it is every block which that formula does not name. Beside a response, in
    '~~', it is the predictors. Otherwise it is the blocks that no term names, except that `. ~~ .`
    takes all.
    """
    named = [name.text for formula in formulas for name in formula.names if name]
    left_out = {name.text for name in excluded}
    dotted: set[Name] = set()

    def among(candidates: Sequence[str], taken: Sequence[Name | str | None]) -> list[Name]:
        unwanted = left_out | {each.text if isinstance(each, Name) else each for each in taken}
        found = [Name(name) for name in dict.fromkeys(candidates) if name not in unwanted]
        dotted.update(found)
        return found

    directed = [
        _expanded(formula, among(blocks, formula.names) if None in formula.names else [])[0]
        for formula in formulas
        if formula.directed
    ]
    predictors = [p.name.text for formula in directed for p in formula.right if p.name]
    spelled: list[Formula] = []
    for formula in formulas:
        if formula.directed:
            spelled += directed
        elif None not in formula.names:
            spelled.append(formula)
        elif directed:
            spelled += _expanded(formula, among(predictors, formula.names))
        elif formula.names.count(None) > 1:
            spelled += _expanded(formula, among([*blocks, *named], formula.names))
        else:
            spelled += _expanded(formula, among(blocks, named))
    return spelled, dotted


def with_self_links(formulas: Sequence[Formula], weight: float) -> list[Formula]:
    """Return '~~' formulas without dots, and a link of each block with itself."""
    names = dict.fromkeys(name for formula in formulas for name in formula.names)
    return [*formulas, *(Formula(name, False, (Partner(name, weight),)) for name in names)]


def links_among(formulas: Sequence[Formula], names: Sequence[Name | None]) -> list[Formula]:
    """Return the links among a response and some blocks. A block that is cut off joins the '~'."""
    kept = [
        replace(formula, right=tuple(p for p in formula.right if p.name in names))
        for formula in formulas
        if formula.left in names
    ]
    directed = next(formula for formula in kept if formula.directed)
    links = [formula for formula in kept if formula.right and not formula.directed]
    reached = set(directed.names)
    for _ in links:
        reached.update(*(each.names for each in links if not reached.isdisjoint(each.names)))
    cut_off = tuple(Partner(name) for name in names if name not in reached)
    return [replace(directed, right=directed.right + cut_off), *links]


def _expanded(formula: Formula, dotted: list[Name]) -> list[Formula]:
    def partners(names: list[Name]) -> tuple[Partner, ...]:
        return tuple(
            replace(partner, name=name)
            for partner in formula.right
            for name in ([partner.name] if partner.name else names)
        )

    if formula.left:
        found = [replace(formula, right=partners(dotted))]
    else:  # each two are linked once, so a block's partners are those that come after it
        found = [
            replace(formula, left=name, right=partners(dotted[k + 1 :]))
            for k, name in enumerate(dotted)
        ]
    if not (found := [each for each in found if each.right]):
        fault = "no block is left for '.'"
        if formula.names.count(None) > 1:
            fault = "fewer than two blocks are left for '. ~~ .'"
        raise SpecError(f"{fault}; take fewer out of it, or add blocks.", formula.span)
    return found


def _check_mentions(formulas: Sequence[Formula]) -> None:
    response = response_in(formulas)
    for formula in formulas:
        dots = [partner for partner in formula.right if partner.name is None]
        if len(dots) > 1:
            raise SpecError(
                "'.' is used twice; name the blocks of one of these terms.", dots[1].span
            )
        seen: set[Name] = set()
        for name in filter(None, formula.names[1:] if formula.directed else formula.names):
            if name.text == SUPER:
                raise SpecError(
                    "'super' is the superblock, which stands only on the left of '~'. If this is "
                    "a block, give it another name, or leave it out with '. - super'.",
                    name.span or formula.span,
                )
            if name == response:
                raise SpecError(
                    f"{show(name.text)} is the response, so it stands only on the left of '~'. "
                    "Remove it here.",
                    name.span,
                )
            if formula.directed and name in seen:
                raise SpecError(f"block {show(name.text)} is named twice; keep one.", name.span)
            seen.add(name)


def _check_connected(formulas: Sequence[Formula]) -> None:
    """Each formula joins all that it names, so grow a set from the first until none touches it."""
    reached, apart = set(formulas[0].names), list(formulas[1:])
    while touching := [formula for formula in apart if not reached.isdisjoint(formula.names)]:
        reached.update(name for formula in touching for name in formula.names)
        apart = [formula for formula in apart if not reached.issuperset(formula.names)]
    if apart:
        ours, theirs = (
            list(dict.fromkeys(name.text for name in formula.names if name))
            for formula in (formulas[0], apart[0])
        )
        raise SpecError(
            f"no link joins {listing(theirs)} to {listing(ours)}, so these are two analyses. Fit "
            f"them apart, or add a link such as {quote(ours[-1])} ~~ {quote(theirs[0])}.",
            apart[0].span,
        )
