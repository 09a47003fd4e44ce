"""A model's options as the engine's settings."""

from collections.abc import Sequence

from rcpca.engine import Accuracy, Design, Kind, Settings, rule_for
from rcpca.spec.model import Model
from rcpca.spec.options import Options


def design_of(model: Model) -> Design:
    """Return the links of a spelled-out model."""
    return Design.star(len(model.blocks))


def engine_settings(options: Options, taus: Sequence[float], tau_super: float) -> Settings:
    """Return the settings, given each tau as a number."""
    return Settings(
        kinds=tuple(map(Kind, taus)),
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
