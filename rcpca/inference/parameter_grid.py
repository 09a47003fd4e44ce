"""The candidates of a tuning: every combination of the values that are to be tried."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca.errors import SpecError
from rcpca.spec.model import Model, check_takes_tau, override, spell_out, taus_of, terms_of
from rcpca.spec.options import BOUNDS, read_keyword
from rcpca.spec.values import Value, by_component

# The options that can be tuned, and the values beyond which there are none.
RANGES = {
    "tau": (0, 1),
    "m": (1, np.inf),
    "tau_super": (0, 1),
    "keep": (1, np.inf),
    "sparsity": (0, 1),
    "ncomp": (1, np.inf),
}
_BY_BLOCK = ("tau", *BOUNDS)
_MOST_CANDIDATES = 10_000


class Axis(NamedTuple):
    """The values to try of an option: for the whole model, or for one block."""

    option: str
    block: str | None
    values: list[Value]

    @property
    def name(self) -> str:
        """Its column in the table of candidates."""
        return self.option if self.block is None else f"{self.option}[{self.block}]"


@dataclass(frozen=True)
class Grid:
    """The axes, and for each candidate its values, its model as it is reported, and spelled out."""

    axes: list[Axis]
    table: pd.DataFrame
    models: list[Model]
    spelled: list[Model]

    @classmethod
    def of(cls, asked: Model, axes: list[Axis], blocks: Sequence[str]) -> Self:
        """Vary a model, whose dot stands for some of the data's `blocks`."""
        if (size := math.prod(len(axis.values) for axis in axes)) > _MOST_CANDIDATES:
            raise SpecError(
                f"these values make {size:,} candidates, and the limit is {_MOST_CANDIDATES:,}. "
                "Try fewer values, or tune a few blocks at a time."
            )
        if any(axis.name == "tau" for axis in axes):
            check_takes_tau(asked)
        combinations = list(product(*(axis.values for axis in axes)))
        models, spelled = [], []
        for values in combinations:
            chosen = list(zip(axes, values, strict=True))
            model = override(asked, {a.option: value for a, value in chosen if a.block is None})
            own = [(a.block, a.option, value) for a, value in chosen if a.block is not None]
            spelled.append(spell_out(model, blocks, own))
            models.append(spelled[-1] if own else model)
        table = pd.DataFrame(
            [dict(zip((a.name for a in axes), each, strict=True)) for each in combinations]
        )
        return cls(axes, table, models, spelled)

    def complexity(self, candidate: int, widths: Sequence[int]) -> tuple[float, ...]:
        """Return what orders the candidates: fewer components, fewer variables, more shrinkage.

        A sparsity s lets at least s^2 of a block's variables in. An estimated tau counts as 0.5.
        """
        model, variables = self.spelled[candidate], 0.0
        for term, width in zip(terms_of(model), widths, strict=True):
            if term.bound is not None:
                values = np.array(by_component(term.bound.value))
                used = values.clip(0, width) if term.bound.name == "keep" else values**2 * width
                variables += used.take(range(model.options.ncomp), mode="clip").sum()
        taus = [*taus_of(model), model.options.tau_super]
        return model.options.ncomp, variables, -sum(0.5 if isinstance(t, str) else t for t in taus)


def axes_of(given: Mapping[str, object]) -> list[Axis]:
    """Read the arguments of `tune`: for each option a list, or a mapping from block to list."""
    axes = []
    for option, values in given.items():
        if values is None:
            continue
        if isinstance(values, Mapping) and option not in _BY_BLOCK:
            raise SpecError(f"{option} is the same for all blocks, so give it a list of values.")
        by_block = values.items() if isinstance(values, Mapping) else [(None, values)]
        axes += [
            Axis(option, None if block is None else str(block), _values(option, each))
            for block, each in by_block
        ]
    bounded = [axis.block for axis in axes if axis.option in BOUNDS]
    if len(set(bounded)) < len(bounded):
        raise SpecError("keep and sparsity are two ways to bound a block; tune one of them.")
    return axes


def _values(option: str, values: object) -> list[Value]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    listed = [values]
    if isinstance(values, Iterable) and not isinstance(values, str):
        listed = list(values)
    if not listed:
        raise SpecError(f"the list for {option} is empty. Give values to try, or leave it out.")
    return [read_keyword(option, value).value for value in listed]
