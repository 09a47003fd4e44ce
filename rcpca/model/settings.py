"""A model's options as the engine's settings."""

import math
from collections.abc import Sequence

from rcpca._text import count, show
from rcpca.engine import Accuracy, BlockKind, Design, Keep, L1Bound, Link, Settings, rule_for
from rcpca.errors import SpecError
from rcpca.spec.model import Model, links_of, terms_of
from rcpca.spec.terms import SUPER, Term


def design_of(model: Model) -> Design:
    """Return the links of a spelled-out model."""
    places = {name: b for b, name in enumerate([*model.blocks, SUPER])}
    links = (Link(places[one], places[other], weight) for one, other, weight, _ in links_of(model))
    response = None if model.response is None else places[model.response]
    return Design(tuple(links), len(model.blocks), response)


def engine_settings(
    model: Model, taus: Sequence[float], tau_super: float, widths: Sequence[int]
) -> Settings:
    """Return the settings of a spelled-out model, given each block's tau and varying variables."""
    options = model.options
    return Settings(
        kinds=tuple(map(_kind, terms_of(model), taus, widths)),
        design=design_of(model),
        tau_super=tau_super,
        rule=rule_for(options.m, options.scheme, options.signed),
        ncomp=options.ncomp,
        deflation=options.deflation,
        plain=options.algorithm == "paper",
        starts=options.starts,
        seed=options.seed,
        max_iter=options.max_iter,
        accuracy=Accuracy.of_fit(options.tol),
    )


def _kind(term: Term, tau: float, width: int) -> BlockKind:
    """A bound that cuts nothing off leaves a block in Mode A, with all the proofs of that."""
    if term.bound is None:
        return BlockKind(tau)
    if term.bound.name == "keep":
        keep = int(term.bound.value)
        return Keep(tau, keep) if keep < width else BlockKind(tau)
    sparsity, least = float(term.bound.value), 1 / math.sqrt(width)
    if sparsity < least * (1 - 1e-9):
        digits = 2 - math.floor(math.log10(least))
        raise SpecError(
            f"block {show(str(term.name and term.name.text))} has {count(width, 'variable')}, so "
            f"its sparsity must be at least 1/sqrt({width:,}), which selects one of them. Use "
            f"{math.ceil(least * 10**digits) / 10**digits:g} or more, or count them with keep.",
            term.bound.span,
        )
    return L1Bound(tau, max(sparsity / least, 1.0)) if sparsity < 1 else BlockKind(tau)
