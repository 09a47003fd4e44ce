"""Translate a resolved Model into `EngineSettings`, estimating any automatic tau."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rcpca._text import pluralize, quote_label
from rcpca.engine import (
    BlockConstraint,
    Design,
    EngineSettings,
    L0Bound,
    L1Bound,
    Link,
    SparsityConstraint,
    Store,
    Tolerances,
    ledoit_wolf,
    make_rule,
    schafer_strimmer,
)
from rcpca.errors import DataError, SpecError
from rcpca.spec.model import Model, get_links, get_tau_super, get_taus, get_terms
from rcpca.spec.terms import SUPER, Term
from rcpca.spec.values import Tau, parse_component_values


def build_design(model: Model) -> Design:
    """Return the links of a resolved model by block index. The superblock has the last index."""
    index = {name: b for b, name in enumerate([*model.blocks, SUPER])}
    links = [Link(index[link.first], index[link.second], link.weight) for link in get_links(model)]
    response = None if model.response is None else index[model.response]
    return Design(tuple(links), len(model.blocks), response)


def build_settings(
    model: Model, taus: Sequence[float], tau_super: float, block_sizes: Sequence[int]
) -> EngineSettings:
    """Return the engine's settings, given each block's tau and number of non-constant variables."""
    options = model.options
    return EngineSettings(
        constraints=tuple(map(_build_constraint, get_terms(model), taus, block_sizes)),
        design=build_design(model),
        tau_super=tau_super,
        rule=make_rule(options.m, options.scheme, options.signed),
        ncomp=options.ncomp,
        deflation=options.deflation,
        use_algorithm1=options.algorithm == "paper",
        n_random_starts=options.starts,
        seed=options.seed,
        max_iter=options.max_iter,
        tolerances=Tolerances.from_tol(options.tol),
    )


def estimate_settings(
    model: Model, block_sizes: Sequence[int], x: Store, block_slices: Sequence[slice]
) -> EngineSettings:
    """Return the engine's settings for the data x, from which any automatic tau is estimated.

    x may be a fold or a resample, in which a block can be constant and so have no columns. Such a
    block is left out. `block_sizes` count the non-constant variables in all the data.
    """
    requested_taus = get_taus(model)
    taus = [1.0] * len(block_sizes)
    non_empty = [b for b, columns in enumerate(block_slices) if columns.stop > columns.start]
    for b in non_empty:
        taus[b] = _resolve_tau(model.blocks[b], requested_taus[b], x.select_block(block_slices[b]))
    tau_super = _resolve_tau(SUPER, get_tau_super(model), x)
    settings = build_settings(model, taus, tau_super, block_sizes)
    if len(non_empty) < len(block_sizes):
        return settings.select_blocks(non_empty)
    return settings


def has_estimated_tau(model: Model) -> bool:
    """Return True if any tau is estimated from the data, which takes fourth moments."""
    return any(isinstance(tau, str) for tau in [*get_taus(model), get_tau_super(model)])


def _resolve_tau(block_name: str, tau: Tau, x: Store) -> float:
    """Return a numeric tau as it is, and estimate one that is given by its estimator's name."""
    if not isinstance(tau, str):
        return tau
    if tau == "auto":
        return schafer_strimmer(x.to_dense())
    estimate, one_minus_estimate = ledoit_wolf(x.to_dense())
    if 0 < one_minus_estimate < 1e-12:
        raise DataError(
            f"the units of {quote_label(block_name)} are so large that the tau of ledoit_wolf "
            "rounds to 1. Use scale=true or block_scale=inertia."
        )
    return estimate


def _build_constraint(term: Term, tau: float, n_variables: int) -> BlockConstraint:
    """Return the constraint on a block's weights.

    A sparsity bound that excludes nothing gives plain Mode A, whose maximum can be certified.
    """
    if term.bound is None:
        return BlockConstraint(tau)
    bounds = parse_component_values(term.bound.value)
    constraints: list[SparsityConstraint]
    if term.bound.name == "keep":
        if min(bounds) >= n_variables:
            return BlockConstraint(tau)
        constraints = [L0Bound(tau, int(keep)) for keep in bounds]
    else:
        min_sparsity = 1 / math.sqrt(n_variables)
        if min(bounds) < min_sparsity * (1 - 1e-9):
            digits = 2 - math.floor(math.log10(min_sparsity))
            rounded_up = math.ceil(min_sparsity * 10**digits) / 10**digits
            raise SpecError(
                f"block {quote_label(str(term.name and term.name.text))} has "
                f"{pluralize(n_variables, 'variable')}, so its sparsity must be at least "
                f"1/sqrt({n_variables:,}), which selects one of them. Use {rounded_up:g} or more, "
                "or count them with keep.",
                term.bound.span,
            )
        if min(bounds) == 1:
            return BlockConstraint(tau)
        constraints = [L1Bound(tau, max(sparsity / min_sparsity, 1.0)) for sparsity in bounds]
    return replace(constraints[0], later_constraints=tuple(constraints[1:]))
