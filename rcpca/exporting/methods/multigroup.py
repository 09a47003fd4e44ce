"""The Methods section's sentences on a multigroup analysis, whose blocks are groups of rows."""

from collections.abc import Iterator

from rcpca._text import join_first, pluralize, quote_label
from rcpca.exporting.methods import references
from rcpca.exporting.methods.data import describe_block_scaling, describe_scale
from rcpca.exporting.methods.model import describe_links, describe_power
from rcpca.exporting.methods.references import Bibliography
from rcpca.exporting.methods.wording import (
    MAX_NAMES,
    describe_treatments,
    join_clauses,
    list_values,
)
from rcpca.inference.multigroup import Multigroup
from rcpca.spec.model import get_design_kind, get_scalings, get_tau_super, get_taus
from rcpca.spec.values import format_spec_value


def describe_groups(analysis: Multigroup) -> Iterator[str]:
    """Yield sentences on the groups and their preprocessing."""
    model = analysis.model
    groups = [
        f"{quote_label(name)} (n = {len(scores):,})"
        for name, scores in zip(model.blocks, analysis.scores.values(), strict=False)
    ]
    variables = pluralize(len(next(iter(analysis.loadings.values()))), "variable")
    yield (
        f"The analysis used {variables}, observed in {pluralize(len(groups), 'group')}: "
        f"{join_first(groups, MAX_NAMES, 'group')}."
    )
    if model.options.na == "drop":
        yield "Any observation with a missing value was excluded."
    treatments = {
        name: f"centred, {describe_scale(scale)}"
        for name, (scale, _) in zip(model.blocks, get_scalings(model), strict=True)
    }
    yield from describe_treatments(treatments, model.blocks, "group")
    yield from describe_block_scaling(model, "group")


def describe_multigroup_model(analysis: Multigroup, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the criterion, the constraints and the deflation."""
    model = analysis.model
    yield (
        "The groups were compared by multigroup regularized generalized canonical correlation "
        f"analysis {bibliography.cite(references.MULTIGROUP_RGCCA)}. A group's loadings are the "
        "covariances of the variables with its component. The weights maximised the sum of "
        f"{describe_power([model], 'inner products')} of the loadings, over the links "
        f"{describe_links(model, 'group')}."
    )
    taus = dict(zip(model.blocks, map(format_spec_value, get_taus(model)), strict=True))
    phrases = list_values(taus, model.blocks, "group")
    if get_design_kind(model) == "super":
        yield "The supergroup had the mean of the groups' covariance matrices."
        phrases.append(f"{format_spec_value(get_tau_super(model))} for the supergroup")
    yield f"The shrinkage constant tau was {join_clauses(phrases)}."
    if model.options.ncomp == 1:
        yield "One component was extracted."
    else:
        yield (
            f"The model had {model.options.ncomp} components, extracted in sequence by deflating "
            "each group on its own component."
        )
