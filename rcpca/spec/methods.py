"""Holding a spec against the catalog: what contradicts a method, and which method a spec is."""

from collections.abc import Mapping, Sequence

from rcpca._text import count
from rcpca.errors import SpecError
from rcpca.spec.catalog import METHODS, NAMED, OF_LINKS, OF_RESPONSE, ROWS, SELF_WEIGHT, Method
from rcpca.spec.formulas import DesignKind, Formula, design_kind, named_links, response_in
from rcpca.spec.options import Options, Setting
from rcpca.spec.terms import SUPER, Name, Term, mode_of
from rcpca.spec.values import Tau

_BY_DESIGN = {"super": NAMED | ROWS, "response": OF_RESPONSE, "links": OF_LINKS}
_SHAPES = {"super": "super ~ .", "response": "Y ~ .", "links": ". ~~ ."}
_OF_ANY_NUMBER = {"super": ("gcca", "cpca"), "links": ("sumcor", "sumcov")}


def named(name: str, kind: DesignKind) -> Method:
    """Return a method of the catalog. `sumcor` and `cca` have a form for links alone too."""
    return _BY_DESIGN[kind].get(name, METHODS[name])


def check(
    asked: Setting, terms: Sequence[Term], formulas: Sequence[Formula], given: Mapping[str, Setting]
) -> None:
    """Raise a SpecError at the first formula, mode or option that contradicts the method."""
    method = named(str(asked.value), design_kind(formulas))
    if method.design != design_kind(formulas):
        raise SpecError(
            f"{asked} is for another design. Write {_SHAPES[method.design]} | {asked}", asked.span
        )
    remedy = f"Remove it, or drop the method and edit its spec: {method.spec}"
    for setting in given.values():
        if setting.name in method.fixed:
            agrees = setting.value == method.fixed[setting.name]
        elif setting.name == "tau":
            agrees = _allows(method.tau, setting.value)
        elif setting.name == "signed":  # only among links alone does it make another method
            agrees = method.design != "links" or not setting.value
        else:
            agrees = setting.name != "scheme"
        if not agrees:
            raise SpecError(f"{setting} contradicts {asked}. {remedy}", setting.span)
    response = response_in(formulas)
    for term in terms:
        is_response = response is not None and term.name == response
        tau = None if method.tau is None else method.tau_of(is_response)
        if term.tau is not None and not _allows(tau, term.tau):
            whose = "response is" if is_response else "blocks are"
            mode = "A or B" if tau is None else mode_of(tau)
            raise SpecError(
                f"this mode contradicts {asked}, whose {whose} in Mode {mode}. {remedy}", term.span
            )


def check_spelled_out(asked: Setting, method: Method, formulas: Sequence[Formula]) -> None:
    """Raise a SpecError if formulas without dots have other blocks or links than the method."""
    blocks = {name for each in formulas for name in each.names} - {Name(SUPER)}
    if method.blocks not in (None, len(blocks)):
        in_mode_b, in_mode_a = _OF_ANY_NUMBER[method.design]
        raise SpecError(
            f"{asked} takes {count(method.blocks or 0, 'block')}, not {len(blocks)}. Change the "
            f"terms, or use method={in_mode_a if method.tau else in_mode_b}, which takes any "
            "number.",
            asked.span,
        )
    if method.design == "links" and not _is_every_pair(formulas, with_itself=False):
        raise SpecError(
            f"{asked} links every two blocks, with weight 1. Write . ~~ . or drop the method and "
            f"give its options: {method.options}",
            asked.span,
        )


def identify(
    taus: Sequence[Tau], options: Options, formulas: Sequence[Formula]
) -> dict[str, Method]:
    """Return the methods of the catalog that a spelled-out model is, the most telling first."""
    kind, response = design_kind(formulas), response_in(formulas)
    names = list(dict.fromkeys(name for formula in formulas for name in formula.names))

    def has_its_links(method: Method) -> bool:
        if kind == "links":
            return _is_every_pair(formulas, bool(method.with_itself))
        return len(formulas) == 1 and all(partner.weight == 1 for partner in formulas[0].right)

    def has_its_modes(method: Method) -> bool:
        if method.tau is None:
            return set(taus) == {0.0, 1.0}
        blocks = [name for name in names if name != Name(SUPER)]
        return list(taus) == [method.tau_of(name == response) for name in blocks]

    def matches(method: Method) -> bool:
        settings: dict[str, object] = {"scheme": None, **method.settings}
        if kind == "links":
            settings = {"signed": False, "deflation": "block", **settings}
        elif kind == "response":
            settings = {"deflation": "global", **settings}
        if (settings.get("deflation"), options.deflation) == ("loading", "simultaneous"):
            settings.pop("deflation")  # MAXDIFF and its kin, as their authors have them
        if options.ncomp == 1 or settings.get("deflation") == "super":
            settings.pop("deflation", None)
        return (
            all(getattr(options, name) == value for name, value in settings.items())
            and method.blocks in (None, len(taus))
            and has_its_modes(method)
            and has_its_links(method)
        )

    return {name: method for name, method in _BY_DESIGN[kind].items() if matches(method)}


def _is_every_pair(formulas: Sequence[Formula], with_itself: bool) -> bool:
    links = list(named_links(formulas))
    blocks = len({name for link in links for name in (link.one, link.other)})
    between = [link.weight for link in links if link.one != link.other]
    own = [link.weight for link in links if link.one == link.other]
    pairs = blocks * (blocks - 1) // 2
    return between == [1] * pairs and own == [SELF_WEIGHT] * (blocks if with_itself else 0)


def _allows(method_tau: float | None, tau: object) -> bool:
    return tau in (0, 1) if method_tau is None else tau == method_tau
