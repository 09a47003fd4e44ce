"""Compare a spec with the catalog: check it against its `method`, or identify its method."""

from collections.abc import Mapping, Sequence

from rcpca._text import pluralize
from rcpca.errors import SpecError
from rcpca.spec.catalog import (
    ALL_PAIRS_METHODS,
    METHODS,
    RESPONSE_METHODS,
    SELF_LINK_WEIGHT,
    SUPERBLOCK_METHODS,
    TABLE_ROWS,
    Method,
)
from rcpca.spec.formulas import (
    DesignKind,
    Formula,
    classify_design,
    find_response,
    iter_links,
    list_names,
)
from rcpca.spec.options import Options, Setting
from rcpca.spec.terms import SUPER, Name, Term, get_mode_letter
from rcpca.spec.values import Tau

_METHODS_BY_DESIGN = {
    "super": SUPERBLOCK_METHODS | TABLE_ROWS,
    "response": RESPONSE_METHODS,
    "links": ALL_PAIRS_METHODS,
}
_EXAMPLE_FORMULAS = {"super": "super ~ .", "response": "Y ~ .", "links": ". ~~ ."}
# The methods for any number of blocks, in Mode B and in Mode A, which an error can suggest.
_GENERAL_METHODS = {"super": ("gcca", "cpca"), "links": ("sumcor", "sumcov")}


def look_up_method(name: str, kind: DesignKind) -> Method:
    """Return a method of the catalog. `sumcor` and `cca` each have a 'super ~' and a '~~' form."""
    return _METHODS_BY_DESIGN[kind].get(name, METHODS[name])


def check_method(
    requested: Setting,
    terms: Sequence[Term],
    formulas: Sequence[Formula],
    given: Mapping[str, Setting],
) -> None:
    """Raise a SpecError at the first formula, mode or option that contradicts the method."""
    method = look_up_method(str(requested.value), classify_design(formulas))
    if method.design != classify_design(formulas):
        raise SpecError(
            f"{requested} is for another design. Write {_EXAMPLE_FORMULAS[method.design]} | "
            f"{requested}",
            requested.span,
        )
    remedy = f"Remove it, or {method.replacement}"
    for setting in given.values():
        if setting.name in method.fixed:
            agrees = setting.value == method.fixed[setting.name]
        elif setting.name == "tau":
            agrees = _is_allowed_tau(method.tau, setting.value)
        elif setting.name == "signed":  # the signs change the method only in a '~~' design
            agrees = method.design != "links" or not setting.value
        else:
            agrees = setting.name != "scheme"
        if not agrees:
            raise SpecError(f"{setting} contradicts {requested}. {remedy}", setting.span)
    response = find_response(formulas)
    for term in terms:
        is_response = response is not None and term.name == response
        tau = None if method.tau is None else method.get_block_tau(is_response)
        if term.tau is not None and not _is_allowed_tau(tau, term.tau):
            whose = "response is" if is_response else "blocks are"
            mode = "A or B" if tau is None else get_mode_letter(tau)
            raise SpecError(
                f"this mode contradicts {requested}, whose {whose} in Mode {mode}. {remedy}",
                term.span,
            )


def check_method_design(requested: Setting, method: Method, formulas: Sequence[Formula]) -> None:
    """Raise a SpecError if formulas without dots differ from the method in blocks or links."""
    blocks = set(list_names(formulas)) - {Name(SUPER)}
    if method.n_blocks not in (None, len(blocks)):
        in_mode_b, in_mode_a = _GENERAL_METHODS[method.design]
        raise SpecError(
            f"{requested} takes {pluralize(method.n_blocks or 0, 'block')}, not {len(blocks)}. "
            f"Change the terms, or use method={in_mode_a if method.tau else in_mode_b}, which "
            "takes any number.",
            requested.span,
        )
    if method.design == "links" and not links_every_pair(formulas, self_links=False):
        raise SpecError(
            f"{requested} links every two blocks, with weight 1. Write . ~~ . or "
            f"{method.replacement}",
            requested.span,
        )


def identify_methods(
    taus: Sequence[Tau], options: Options, formulas: Sequence[Formula]
) -> dict[str, Method]:
    """Return the methods of the catalog that a resolved model equals, the most specific first."""
    kind = classify_design(formulas)
    response = find_response(formulas)
    blocks = [name for name in list_names(formulas) if name != Name(SUPER)]

    def has_same_links(method: Method) -> bool:
        if kind == "links":
            return links_every_pair(formulas, bool(method.self_linked_name))
        return len(formulas) == 1 and all(operand.weight == 1 for operand in formulas[0].right)

    def has_same_modes(method: Method) -> bool:
        if method.tau is None:
            return set(taus) == {0.0, 1.0}
        return list(taus) == [method.get_block_tau(name == response) for name in blocks]

    def matches(method: Method) -> bool:
        settings: dict[str, object] = {"scheme": None, **method.settings}
        if kind == "links":
            settings = {"signed": False, "deflation": "block", **settings}
        elif kind == "response":
            settings = {"deflation": "global", **settings}
        if settings.get("deflation") == "loading" and options.deflation == "simultaneous":
            settings.pop("deflation")  # the original form of MAXDIFF and MAXBET
        if options.ncomp == 1 or settings.get("deflation") == "super":
            settings.pop("deflation", None)
        return (
            all(getattr(options, name) == value for name, value in settings.items())
            and method.n_blocks in (None, len(taus))
            and has_same_modes(method)
            and has_same_links(method)
        )

    return {name: method for name, method in _METHODS_BY_DESIGN[kind].items() if matches(method)}


def links_every_pair(formulas: Sequence[Formula], self_links: bool) -> bool:
    """Return True if every two blocks are linked with weight 1, with or without self-links."""
    links = list(iter_links(formulas))
    n_blocks = len(list_names(formulas))
    pair_weights = [link.weight for link in links if link.first != link.second]
    self_weights = [link.weight for link in links if link.first == link.second]
    n_pairs = n_blocks * (n_blocks - 1) // 2
    n_self_links = n_blocks if self_links else 0
    return pair_weights == [1] * n_pairs and self_weights == [SELF_LINK_WEIGHT] * n_self_links


def _is_allowed_tau(method_tau: float | None, tau: object) -> bool:
    """Return True if a tau agrees with a method's, where None allows Mode A or Mode B."""
    return tau in (0, 1) if method_tau is None else tau == method_tau
