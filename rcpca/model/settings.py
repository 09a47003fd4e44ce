"""A model's options as the engine's settings."""

from collections.abc import Sequence

from rcpca.engine import Accuracy, BlockKind, Design, Settings, rule_for
from rcpca.spec.model import Model


def design_of(model: Model) -> Design:
    """Return the links of a spelled-out model."""
    return Design.star(len(model.blocks))


def engine_settings(
    model: Model, taus: Sequence[float], tau_super: float, live: Sequence[int] | None = None
) -> Settings:
    """Return the settings of a spelled-out model, or of its `live` blocks, given those taus."""
    options, design = model.options, design_of(model)
    return Settings(
        kinds=tuple(map(BlockKind, taus)),
        design=design if live is None else design.for_blocks(live),
        tau_super=tau_super,
        rule=rule_for(options.m, options.scheme),
        ncomp=options.ncomp,
        deflation=options.deflation,
        plain=options.algorithm == "paper",
        starts=options.starts,
        seed=options.seed,
        max_iter=options.max_iter,
        accuracy=Accuracy.of_fit(options.tol),
    )
