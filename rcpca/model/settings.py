"""A model's options as the engine's settings."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rcpca._text import count, show
from rcpca.engine import (
    Accuracy,
    BlockKind,
    Design,
    Keep,
    L1Bound,
    Link,
    Settings,
    SparseKind,
    Store,
    ledoit_wolf,
    rule_for,
    schafer_strimmer,
)
from rcpca.errors import DataError, SpecError
from rcpca.spec.model import Model, links_of, tau_super_of, taus_of, terms_of
from rcpca.spec.terms import SUPER, Term
from rcpca.spec.values import Tau, by_component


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


def settings_for(
    model: Model, widths: Sequence[int], x: Store, places: Sequence[slice]
) -> Settings:
    """Return the engine's settings for the blocks that have columns in x, with any tau estimated.

    `widths` count every block's varying variables in all the data, of which x may be a part.
    """
    asked, taus = taus_of(model), [1.0] * len(widths)
    live = [b for b, place in enumerate(places) if place.stop > place.start]
    for b in live:
        taus[b] = _tau(model.blocks[b], asked[b], x.block(places[b]))
    settings = engine_settings(model, taus, _tau(SUPER, tau_super_of(model), x), widths)
    return settings if len(live) == len(widths) else settings.for_blocks(live)


def _tau(name: str, tau: Tau, x: Store) -> float:
    if not isinstance(tau, str):
        return tau
    if tau == "auto":
        return schafer_strimmer(x.dense())
    estimate, complement = ledoit_wolf(x.dense())
    if 0 < complement < 1e-12:
        raise DataError(
            f"the units of {show(name)} are so large that the tau of ledoit_wolf rounds to 1. "
            "Use scale=true or block_scale=inertia."
        )
    return estimate


def _kind(term: Term, tau: float, width: int) -> BlockKind:
    """Bounds that cut nothing off leave a block in Mode A, with all the proofs of that."""
    if term.bound is None:
        return BlockKind(tau)
    values = by_component(term.bound.value)
    kinds: list[SparseKind]
    if term.bound.name == "keep":
        if min(values) >= width:
            return BlockKind(tau)
        kinds = [Keep(tau, int(keep)) for keep in values]
    else:
        least = 1 / math.sqrt(width)
        if min(values) < least * (1 - 1e-9):
            digits = 2 - math.floor(math.log10(least))
            raise SpecError(
                f"block {show(str(term.name and term.name.text))} has {count(width, 'variable')}, "
                f"so its sparsity must be at least 1/sqrt({width:,}), which selects one of them. "
                f"Use {math.ceil(least * 10**digits) / 10**digits:g} or more, or count them with "
                "keep.",
                term.bound.span,
            )
        if min(values) == 1:
            return BlockKind(tau)
        kinds = [L1Bound(tau, max(sparsity / least, 1.0)) for sparsity in values]
    return replace(kinds[0], later=tuple(kinds[1:]))
