"""One block's transforms, in their order, from the innermost call outwards."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._stored import FLOAT, TEXT, Converted, Each, Keyed, Numbers, Part
from rcpca._text import listing, show
from rcpca.data.context import shares_of
from rcpca.data.encode.gaps import NEEDS_A_FIT
from rcpca.data.schema import Encoding
from rcpca.errors import DataError
from rcpca.preprocess.transforms import cells, compositions, filters, spectra
from rcpca.preprocess.transforms.transform import Transform, UnfitValueError
from rcpca.spec.options import Setting
from rcpca.spec.transforms import Call
from rcpca.spec.values import quote

# Each transform that spec/transforms.py declares, but for factor, which is a way to read a table.
KINDS: Mapping[str, type[Transform]] = {
    "log": cells.Log,
    "log2": cells.Log,
    "log10": cells.Log,
    "sqrt": cells.Sqrt,
    "missing": cells.Missing,
    "censored": cells.Censored,
    "prop": compositions.Prop,
    "cpm": compositions.Cpm,
    "hellinger": compositions.Hellinger,
    "clr": compositions.Clr,
    "median_ratio": compositions.MedianRatio,
    "snv": spectra.Snv,
    "msc": spectra.Msc,
    "savgol": spectra.Savgol,
    "top": filters.Top,
    "prevalent": filters.Prevalent,
}


@dataclass(frozen=True)
class Block:
    """One block's numbers, which may be written over, and what an error calls their parts.

    `absent` are the rows that had no value of the block before any transform, if there may be any.
    """

    values: Any
    name: str
    rows: pd.Index
    columns: pd.Index
    absent: Mask | None = None


@dataclass(frozen=True)
class Chain:
    """What each of a block's transforms has learnt."""

    transforms: Sequence[Transform]

    @classmethod
    def learn(
        cls, block: Block, weights: Array | None, calls: Sequence[Call], like: Self | None = None
    ) -> tuple[Self, Block]:
        """Return the chain and the transformed block. It keeps the variables of one `like` it."""
        masses = np.ones(len(block.rows)) if weights is None else weights
        if block.absent is not None:
            masses = masses * ~block.absent
        shares = shares_of(masses, len(masses))
        transforms: list[Transform] = []
        for k, call in enumerate(calls):
            kind = KINDS[call.name]
            with _naming_the_place(block, calls[:k]):
                if like is not None and like.transforms[k].kept is not None:
                    transforms.append(like.transforms[k])
                else:
                    transforms.append(kind(call, kind.learn(block.values, shares, call)))
                block = _after(transforms[k], block)
        return cls(transforms), block

    def apply(self, block: Block) -> Block:
        """Return any rows of the block, transformed. What is not `needed` is not looked at."""
        if (
            isinstance(block.values, np.ndarray)
            and not (needed := self.needed(block.columns)).all()
        ):
            block.values[:, ~needed] = np.nan
        calls = [transform.call for transform in self.transforms]
        for k, transform in enumerate(self.transforms):
            with _naming_the_place(block, calls[:k], NEEDS_A_FIT):
                block = _after(transform, block)
        return block

    def needed(self, columns: pd.Index) -> Mask:
        """Return which columns new rows must have: those that are kept, or are read before that."""
        needed = np.ones(len(self.kept_among(len(columns))), dtype=bool)
        for transform in reversed(self.transforms):
            if (kept := transform.kept) is not None:
                among_kept, needed = needed, np.zeros(len(kept), dtype=bool)
                needed[kept] = among_kept
            elif transform.reads_whole_rows:
                needed[:] = True
        return needed

    def kept_among(self, width: int) -> Any:
        """Return the positions of the columns that come out, among the `width` that go in."""
        positions = np.arange(width)
        for transform in self.transforms:
            if transform.kept is not None:
                positions = positions[transform.kept]
        return positions

    def encoding_after(self, encoding: Encoding) -> Encoding:
        """Return the block's variables once its filters have acted."""
        if len(kept := self.kept_among(len(encoding.columns))) == len(encoding.columns):
            return encoding
        return encoding.of_columns(kept)


def check_takes_categories(name: str, encoding: Encoding, calls: Sequence[Call]) -> None:
    """Refuse a block with categories, unless its transforms can leave them as they are."""
    unable = [call for call in calls if not KINDS[call.name].takes_categories]
    if encoding.categories and unable:
        columns = [str(encoding.columns[j]) for j in encoding.categories]
        raise DataError(
            f"{unable[0].name} takes numbers, and block {show(name)} has categories in the column "
            f"{listing(columns)}. Leave those out, or make them a block of their own: "
            f"{unable[0].around(f'{quote(name)} = * - {quote(columns[0])}')}."
        )


def _after(transform: Transform, block: Block) -> Block:
    values = transform.apply(block.values)
    if block.absent is not None:
        values[block.absent] = np.nan
    columns = block.columns if transform.kept is None else block.columns[transform.kept]
    return replace(block, values=values, columns=columns)


@contextmanager
def _naming_the_place(block: Block, before: Sequence[Call], ending: str = "") -> Iterator[None]:
    try:
        yield
    except UnfitValueError as error:
        place, written = f"block {show(block.name)}", quote(block.name)
        if error.column is not None:
            place += f", column {show(block.columns[error.column])}"
        if error.row is not None:
            place += f", row {show(block.rows[error.row])}"
        for call in before:
            written = call.around(written)
        after = f"after {before[-1].name}, " if before else ""
        remedy = re.sub(r"(?<=\()X\b", lambda _: written, error.remedy)
        raise DataError(f"{after}{place} {error.fault}. {remedy}{ending}") from None


def _transform(call: Call, learnt: Array) -> Transform:
    return KINDS[call.name](call, learnt)


_ARGUMENTS = Converted(
    Keyed(FLOAT),
    lambda settings: {each.name: float(each.value) for each in settings},
    lambda values: tuple(Setting(name, value) for name, value in values.items()),
)
_CALL = Part(Call, {"name": TEXT, "settings": _ARGUMENTS})
STORED = Part(
    Chain, {"transforms": Each(Part(_transform, {"call": _CALL, "learnt": Numbers(None)}))}
)
