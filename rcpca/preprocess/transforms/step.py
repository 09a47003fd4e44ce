"""The first step of a pipeline: each block's own transforms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._stored import Entry, Keyed
from rcpca._text import count, listing
from rcpca.data.backends.arrays import keep_columns
from rcpca.data.blocks import Blocks
from rcpca.data.schema import Schema
from rcpca.preprocess.step import Step
from rcpca.preprocess.transforms.chain import STORED, Block, Chain, check_takes_categories
from rcpca.spec.model import Model, terms_of, transforms_of

_MOST_DESCRIBED = 6


@dataclass(frozen=True)
class Transforms(Step):
    """The chain of each block that has one."""

    chains: Mapping[str, Chain]

    name = "transforms"
    stored: ClassVar[Mapping[str, Entry]] = {"chains": Keyed(STORED)}
    streams = True

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return "a transform" if any(term.calls for term in terms_of(model)) else None

    @classmethod
    def learn(
        cls,
        blocks: Blocks,
        model: Model,
        like: Mapping[str, Chain] | None = None,
        fixed: Mapping[str, Chain] | None = None,
    ) -> tuple[Self, Blocks]:
        """A block keeps the variables of a chain that it is `like`, and all of a `fixed` one."""
        calls, chains = transforms_of(model), dict(fixed or {})
        for name in calls:
            check_takes_categories(name, blocks.schema.encodings[name], calls[name])

        def learn(block: Block) -> Block:
            if block.name in chains:
                return chains[block.name].apply(block)
            chains[block.name], block = Chain.learn(
                block, blocks.context.weights, calls[block.name], (like or {}).get(block.name)
            )
            return block

        if blocks.source is not None:  # what is lazy learns nothing, so its chain needs no rows
            for name in calls:
                values = blocks.source.at_hand(name)
                learn(_block_of(blocks, name, values, blocks.labels[: values.shape[0]]))
            return cls(chains), cls(chains).apply(blocks)
        transformed = _in_memory(blocks, list(calls), learn)
        step = cls(chains)
        return step, step._as_blocks(blocks, transformed)

    def learn_again(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.learn(blocks, model, like=self.chains)

    def learn_in_fold(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        """Every fold must predict the same thing, so a response stays as the fit transformed it."""
        fixed = {name: chain for name, chain in self.chains.items() if name == model.response}
        return self.learn(blocks, model, fixed=fixed)

    def apply(self, blocks: Blocks) -> Blocks:
        def apply(block: Block) -> Block:
            return self.chains[block.name].apply(block)

        if blocks.source is None:
            return self._as_blocks(blocks, _in_memory(blocks, list(self.chains), apply))
        schema, functions = self.schema_after(blocks.schema), {}
        for name, chain in self.chains.items():
            functions[name] = partial(_of_rows, chain, name, blocks.schema.encodings[name].columns)
        source = blocks.source.by_rows(functions, blocks.labels, schema)
        return replace(blocks, schema=schema, source=source)

    def schema_after(self, schema: Schema) -> Schema:
        after = {name: c.encoding_after(schema.encodings[name]) for name, c in self.chains.items()}
        if all(encoding is schema.encodings[name] for name, encoding in after.items()):
            return schema
        return replace(schema, encodings=schema.encodings | after)

    def of_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        names = (schema.names[b] for b in blocks)
        return type(self)({name: self.chains[name] for name in names if name in self.chains})

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        alike: dict[str, list[str]] = {}
        for name, term in zip(model.blocks, terms_of(model), strict=True):
            words = list(map(str, term.calls))
            transforms = self.chains[name].transforms if name in self.chains else ()
            for k, transform in enumerate(transforms):
                if (kept := transform.kept) is not None:
                    words[k] += f", which keeps {kept.sum():,} of {count(len(kept), 'variable')}"
            if words:
                alike.setdefault(", then ".join(words), []).append(name)
        for words_, names in list(alike.items())[:_MOST_DESCRIBED]:
            yield "Transforms", f"{listing(names)} by {words_}"
        if others := sum(map(len, list(alike.values())[_MOST_DESCRIBED:])):
            yield "Transforms", f"{count(others, 'more block')} by others"

    def notes(self, model: Model) -> Iterator[str]:
        if model.options.na not in ("error", "drop") and (along := self._reading_whole_rows()):
            yield (
                f"The transforms of {listing(along)} go by the cells that a row has, and gaps are "
                "filled afterwards. So a gap in a large variable moves the rest of its row."
            )
        if model.response is not None and self.chains:
            yield (
                "Coefficients are those of the transformed variables, and the response is "
                "predicted after any transform of its own."
            )

    def needed(self, schema: Schema) -> dict[str, Mask]:
        """Return which columns new rows must have, for each block that can do without some."""
        needed = {name: c.needed(schema.encodings[name].columns) for name, c in self.chains.items()}
        return {name: columns for name, columns in needed.items() if not columns.all()}

    def _reading_whole_rows(self) -> list[str]:
        chains = self.chains.items()
        return [name for name, chain in chains if any(t.reads_whole_rows for t in chain.transforms)]

    def _as_blocks(self, blocks: Blocks, values: Array) -> Blocks:
        calls = (each.call.name for chain in self.chains.values() for each in chain.transforms)
        gaps = np.isnan(values) if blocks.gaps is not None or "missing" in calls else None
        return replace(blocks, values=values, schema=self.schema_after(blocks.schema), gaps=gaps)


def _in_memory(blocks: Blocks, names: Sequence[str], transform: Callable[[Block], Block]) -> Array:
    """Return the values with some blocks transformed. They stay in the same array."""
    x, schema = blocks.values, blocks.schema
    in_use = np.ones(x.shape[1], dtype=bool)
    for name, place in zip(schema.names, schema.places, strict=True):
        if name not in names:
            continue
        own, numbers = x[:, place], ~schema.encodings[name].indicators
        absent = None if blocks.gaps is None else np.asarray(blocks.gaps[:, place].all(axis=1))
        block = replace(_block_of(blocks, name, own, blocks.labels), absent=absent)
        if numbers.all():
            in_use[place.start + transform(block).values.shape[1] : place.stop] = False
        else:
            block = replace(block, values=own[:, numbers], columns=block.columns[numbers])
            own[:, numbers] = transform(block).values
    if in_use.all():
        return x
    narrow: Array = keep_columns(x, in_use)
    return narrow.copy("K") if 4 * narrow.size < x.size else narrow


def _block_of(blocks: Blocks, name: str, values: Any, rows: pd.Index) -> Block:
    return Block(values, name, rows, blocks.schema.encodings[name].variables)


def _of_rows(chain: Chain, name: str, columns: pd.Index, values: Any, rows: pd.Index) -> Any:
    return chain.apply(Block(values, name, rows, columns)).values
