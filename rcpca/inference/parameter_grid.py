"""The grid of a tuning: one candidate model for every combination of the values to try."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca.errors import SpecError
from rcpca.spec.model import (
    Model,
    check_tau_applies,
    get_taus,
    get_terms,
    override_options,
    resolve_model,
)
from rcpca.spec.options import SPARSITY_OPTIONS, parse_keyword
from rcpca.spec.values import Value, parse_component_values

# The options that can be tuned, each with its smallest and largest valid value.
TUNABLE_RANGES = {
    "tau": (0, 1),
    "m": (1, np.inf),
    "tau_super": (0, 1),
    "keep": (1, np.inf),
    "sparsity": (0, 1),
    "ncomp": (1, np.inf),
}
_PER_BLOCK_OPTIONS = ("tau", *SPARSITY_OPTIONS)
_MAX_CANDIDATES = 10_000

# When candidates are ordered by complexity, a tau that is to be estimated counts as this.
_NOMINAL_ESTIMATED_TAU = 0.5


class GridAxis(NamedTuple):
    """The values to try for one option of one block, or of the whole model if `block` is None."""

    option: str
    block: str | None
    values: list[Value]

    @property
    def name(self) -> str:
        """The axis's column in the table of candidates, such as ``keep[gene]``."""
        return self.option if self.block is None else f"{self.option}[{self.block}]"


class Complexity(NamedTuple):
    """A sort key for candidates: fewer components first, then fewer variables, then larger tau."""

    n_components: int
    n_selected: float
    negative_tau: float


@dataclass(frozen=True)
class ParameterGrid:
    """The candidate models of a grid search.

    Attributes
    ----------
    axes : the options that vary.
    table : a row for each candidate, with its value on each axis.
    models : the candidates as they are reported to the user.
    resolved_models : the candidates with ``.`` and `method` resolved, as they are fitted.
    """

    axes: list[GridAxis]
    table: pd.DataFrame
    models: list[Model]
    resolved_models: list[Model]

    @classmethod
    def from_axes(cls, requested: Model, axes: list[GridAxis], blocks: Sequence[str]) -> Self:
        """Vary the `requested` model along `axes`. `blocks` are the names of the data's blocks."""
        n_candidates = math.prod(len(axis.values) for axis in axes)
        if n_candidates > _MAX_CANDIDATES:
            raise SpecError(
                f"these values make {n_candidates:,} candidates, and the limit is "
                f"{_MAX_CANDIDATES:,}. Try fewer values, or tune a few blocks at a time."
            )
        names = [axis.name for axis in axes]
        if "tau" in names:
            check_tau_applies(requested)
        rows = []
        models = []
        resolved_models = []
        for values in product(*(axis.values for axis in axes)):
            model_options = {}
            block_options = []
            for axis, value in zip(axes, values, strict=True):
                if axis.block is None:
                    model_options[axis.option] = value
                else:
                    block_options.append((axis.block, axis.option, value))
            model = override_options(requested, model_options)
            resolved = resolve_model(model, blocks, block_options)
            rows.append(dict(zip(names, values, strict=True)))
            # Only the resolved spec can show a value that belongs to one block.
            models.append(resolved if block_options else model)
            resolved_models.append(resolved)
        return cls(axes, pd.DataFrame(rows), models, resolved_models)

    def compute_complexity(self, candidate: int, block_sizes: Sequence[int]) -> Complexity:
        """Return the complexity of a candidate, for the one-standard-error rule.

        A sparsity s counts as selecting the proportion s^2 of its block, which is a lower bound.
        """
        model = self.resolved_models[candidate]
        n_components = model.options.ncomp
        n_selected = 0.0
        for term, size in zip(get_terms(model), block_sizes, strict=True):
            if term.bound is not None:
                bounds = np.array(parse_component_values(term.bound.value))
                counts = bounds.clip(0, size) if term.bound.name == "keep" else bounds**2 * size
                # The last bound also applies to any later components.
                n_selected += counts.take(range(n_components), mode="clip").sum()
        total_tau = sum(map(_get_numeric_tau, [*get_taus(model), model.options.tau_super]))
        return Complexity(n_components, n_selected, -total_tau)


def _get_numeric_tau(tau: float | str) -> float:
    return _NOMINAL_ESTIMATED_TAU if isinstance(tau, str) else tau


def parse_axes(arguments: Mapping[str, object]) -> list[GridAxis]:
    """Parse the arguments of `tune`: for each option None, a list, or a list for each block."""
    axes = []
    for option, argument in arguments.items():
        if argument is None:
            continue
        if not isinstance(argument, Mapping):
            axes.append(GridAxis(option, None, _parse_values(option, argument)))
            continue
        if option not in _PER_BLOCK_OPTIONS:
            raise SpecError(f"{option} is the same for all blocks, so give it a list of values.")
        for block, values in argument.items():
            name = None if block is None else str(block)
            axes.append(GridAxis(option, name, _parse_values(option, values)))
    bounded_blocks = [axis.block for axis in axes if axis.option in SPARSITY_OPTIONS]
    if len(set(bounded_blocks)) < len(bounded_blocks):
        raise SpecError("keep and sparsity are two ways to bound a block; tune one of them.")
    return axes


def _parse_values(option: str, values: object) -> list[Value]:
    """Return the validated values of an option, from one value or an iterable of them."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    items = [values]
    if isinstance(values, Iterable) and not isinstance(values, str):
        items = list(values)
    if not items:
        raise SpecError(f"the list for {option} is empty. Give values to try, or leave it out.")
    return [parse_keyword(option, item).value for item in items]
