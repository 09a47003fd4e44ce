"""Everything that is known about one fit, before it is labelled or put into words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array
from rcpca.data.prepare import Prepared
from rcpca.data.stores import InMemory
from rcpca.engine.projection import PerBlock
from rcpca.engine.reduction import Data
from rcpca.engine.settings import Settings
from rcpca.engine.solve import Solution
from rcpca.report.agreement import Agreement
from rcpca.spec.model import Model
from rcpca.spec.values import Tau


@dataclass(frozen=True)
class FitRecord:
    """A fit. `asked` is the model as the user gave it, and `model` the same spelled out."""

    asked: Model
    model: Model
    prepared: Prepared
    settings: Settings
    solution: Solution

    @cached_property
    def components(self) -> list[str]:
        """The components' names."""
        return [f"comp{h}" for h in range(1, self.settings.ncomp + 1)]

    @cached_property
    def scores(self) -> PerBlock:
        """The scores, in memory."""
        solution, prepared = self.solution, self.prepared
        return solution.scores or solution.projection.scores(prepared.x, prepared.recipe.blocks)

    @cached_property
    def agreement(self) -> Agreement:
        """The measures of agreement that are worked out only when they are asked for."""
        return Agreement(self.prepared, self.solution)

    def data_in(self, x: Array) -> Data:
        """Return the training rows x, in memory, as the engine takes them."""
        return Data.scaled(InMemory(x), self.prepared.recipe.blocks, self.prepared.recipe.scaling)

    @cached_property
    def asked_taus(self) -> list[Tau]:
        """Each block's tau as the spec has it: a number, or the name of an estimate."""
        return [term.tau for term in self.model._terms if term.tau is not None]

    @cached_property
    def proved(self) -> list[bool]:
        """Whether each component is known to be the global maximum."""
        pairs = zip(self.solution.searches, self.solution.converged, strict=True)
        return [bool(search.proved and converged) for search, converged in pairs]

    @cached_property
    def upper_bounds(self) -> Array:
        """The proved bound on each component's criterion."""
        excess = np.array([search.excess for search in self.solution.searches])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isinf(excess), np.inf, self.solution.criterion * (1 + excess))
