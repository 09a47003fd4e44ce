"""The option `na`, for the gaps that are left once transforms have made, filled or dropped some.

Any other gap is dealt with as the tables are encoded.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Mask
from rcpca._stored import TEXT, Entry, Maybe
from rcpca._text import count, listing, show
from rcpca.data import limits
from rcpca.data.blocks import Blocks
from rcpca.data.encode.context import check_groups
from rcpca.data.encode.gaps import about_missing, check_no_empty_row, never_imputed
from rcpca.data.rows import Gaps
from rcpca.data.schema import Schema
from rcpca.errors import DataError
from rcpca.preprocess.imputation import Imputation
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, changing_gaps
from rcpca.spec.options import fills_gaps


@dataclass(frozen=True)
class RemainingGaps(Step):
    """Refuses such gaps, drops their rows, or counts them for the imputation that follows."""

    na: str
    response: str | None

    name = "remaining gaps"
    stored: ClassVar[Mapping[str, Entry]] = {"na": TEXT, "response": Maybe(TEXT)}
    streams = True

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return "a transform" if changing_gaps(model) else None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        step = cls(model.options.na, model.response)
        kept = step._resolved(blocks)
        if len(kept) < len(blocks):
            limits.check_rows(len(kept), len(kept.rows.given) - len(kept))
            kept = kept.as_training_rows(kept.rows.kept[blocks.rows.kept])
            check_groups(model, kept.context, kept.schema.groups or [])
        return step, kept

    def learn_again(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        """A sample keeps its rows. A gap that the fit did not have takes its variable's mean."""
        if fills_gaps(self.na) or blocks.gaps is None:
            return self, blocks
        step = Imputation.by_means(blocks, model)
        return step, step.apply(blocks)

    def learn_in_fold(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.learn_again(blocks, model)

    def apply(self, blocks: Blocks) -> Blocks:
        kept = blocks if blocks.positions is not None else self._resolved(blocks)
        if self.na == "drop" and len(kept) < len(blocks):
            dropped = blocks.labels[~kept.rows.kept[blocks.rows.kept]]
            warning = f"na=drop left out {count(len(dropped), 'new row')}: {listing(dropped)}."
            kept.rows.warnings.append(warning)
        return kept

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        return iter(())

    def _resolved(self, blocks: Blocks) -> Blocks:
        if (gaps := blocks.gaps) is None:
            return blocks
        if fills_gaps(self.na):
            return self._to_be_imputed(blocks, gaps)
        if gaps.any() and self.na == "error":
            raise _first_gap(blocks, gaps)
        if gaps.any():
            rows = replace(blocks.rows, gaps=_counted(blocks, gaps, blocks.rows.gaps))
            blocks = replace(blocks, rows=rows).without(_with_any(gaps))
        return replace(blocks, gaps=None)

    def _to_be_imputed(self, blocks: Blocks, gaps: Mask) -> Blocks:
        schema, earlier = blocks.schema, blocks.rows.gaps
        if self.response == schema.names[0] and gaps[:, schema.places[0]].any():
            lacking = _with_any(gaps[:, schema.places[0]])
            warning = never_imputed(self.na, "in the response", blocks.labels[lacking])
            blocks, gaps = blocks.without(lacking), gaps[~lacking]
            blocks.rows.warnings.append(warning)
        if not gaps.any():
            return replace(blocks, rows=replace(blocks.rows, gaps=None, observed=None), gaps=None)
        if not schema.matrices:
            check_no_empty_row(blocks.labels[~_with_any(~gaps)])
        none = Gaps({}, earlier.absent_rows if earlier else 0, blocks.labels[:0])
        counted = _counted(blocks, gaps, none)
        return replace(
            blocks, rows=replace(blocks.rows, gaps=counted, observed=schema.observed(gaps))
        )


def _with_any(cells: Mask) -> Mask:
    return np.asarray(cells.any(axis=1))


def _counted(blocks: Blocks, gaps: Mask, earlier: Gaps | None) -> Gaps:
    """Return the count of the missing cells and their rows, added to any `earlier` one."""
    earlier = earlier or Gaps({}, 0, blocks.labels[:0])
    schema = blocks.schema
    cells = {}
    for (name, encoding), place in zip(schema.encodings.items(), schema.places, strict=True):
        firsts = [each.start for each in encoding.places]  # a category is one cell
        if number := int(gaps[:, place][:, firsts].sum()) + earlier.cells.get(name, 0):
            cells[name] = number
    return Gaps(cells, earlier.absent_rows, earlier.rows.append(blocks.labels[_with_any(gaps)]))


def _first_gap(blocks: Blocks, gaps: Mask) -> DataError:
    schema = blocks.schema
    b = next(b for b, place in enumerate(schema.places) if gaps[:, place].any())
    name, own = schema.names[b], gaps[:, schema.places[b]]
    columns = schema.encodings[name].variables
    if len(blocks) > 1 and len(empty := columns[np.flatnonzero(own.all(axis=0))]):
        return DataError(
            f"after its transforms, block {show(name)} has no value in the column "
            f"{listing(empty)}. Leave such columns out, with prevalent(...) inside the other calls."
        )
    return DataError(f"after its transforms, {about_missing(name, blocks.labels, columns, own)}")
