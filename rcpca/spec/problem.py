"""Reduce a model to the `Problem` from which its equations are written."""

from collections.abc import Mapping, Sequence

from rcpca.spec.catalog import Method
from rcpca.spec.equations import Constraint, Linking, Problem
from rcpca.spec.expansion import PLACEHOLDERS
from rcpca.spec.formulas import Formula, classify_design, find_response, iter_links
from rcpca.spec.methods import links_every_pair
from rcpca.spec.options import Options
from rcpca.spec.terms import Name, Term
from rcpca.spec.values import Tau


def build_problem(
    terms: Mapping[Name, Term],
    taus: Sequence[Tau],
    formulas: Sequence[Formula],
    options: Options,
    method: Method | None,
) -> Problem:
    """Return the Problem of a model whose dots are expanded. `taus` has a value for each term."""
    linking = _classify_links(formulas, method)
    hub = Constraint(options.tau_super)
    blocks = []
    for (name, term), tau in zip(terms.items(), taus, strict=True):
        constraint = _build_constraint(term, tau, options)
        if linking == "response" and name == find_response(formulas):
            hub = constraint
        else:
            blocks.append((None if name.text in PLACEHOLDERS else name.text, constraint))
    return Problem(
        linking,
        blocks,
        hub,
        m=options.m,
        scheme=options.scheme,
        signed=options.signed,
        weighted=any(link.weight != 1 for link in iter_links(formulas)),
        sparse=any(term.sparse for term in terms.values()),
        simultaneous=options.deflation == "simultaneous" and options.ncomp > 1,
    )


def _build_constraint(term: Term, tau: Tau, options: Options) -> Constraint:
    """Return a term's constraint. A sparse term without a bound of its own takes the model's."""
    if term.bound:
        return Constraint(tau, **{term.bound.name: term.bound.value})
    if term.sparse:
        return Constraint(tau, options.keep, options.sparsity)
    return Constraint(tau)


def _classify_links(formulas: Sequence[Formula], method: Method | None) -> Linking:
    kind = classify_design(formulas)
    if kind != "links":
        return kind if len(formulas) == 1 else "other"
    if (method and method.self_linked_name) or links_every_pair(formulas, self_links=True):
        return "pairs_and_self"
    return "pairs" if links_every_pair(formulas, self_links=False) else "other"
