"""Tables with a feature in each row and an individual in each column."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import dropwhile

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import count, listing, show
from rcpca.data import spellings
from rcpca.data.spellings import is_word, tidy
from rcpca.errors import DataError
from rcpca.io.hints import Hints, matching
from rcpca.io.sheet import Sheet, text_columns
from rcpca.io.values import index_of, read_descriptions, texts_of


def transpose(
    frame: pd.DataFrame,
    places: list[int],
    sheet: Sheet,
    hints: Hints,
    unwanted_columns: Collection[str],
    unwanted_rows: Collection[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the individuals by their variables, and by their descriptions.

    `places` are the positions of the frame's columns in the sheet.
    """
    beside = [[tidy(cell) for cell in row] for row in sheet.beside]
    names = [sheet.header[j] or next((row[j] for row in beside if row[j]), "") for j in places]
    words = _words(frame)
    texts = _mostly(words, frame.notna().to_numpy(), axis=0)
    is_genotypes = texts.all()
    if hints.only:
        wanted = [name for found in matching(hints.only, names).values() for name in found]
        annotates = ~np.isin(names, wanted)
    else:
        annotates = _annotations(names, texts, unwanted_columns)
    annotates |= np.isin(names, list(unwanted_columns))
    # The first cell past the corner may be the name of its row, above a column with no value.
    annotates |= np.array(places) < _corner(beside) + frame.isna().all().to_numpy()
    if annotates.all():
        raise DataError(
            f"{sheet.where} has no column left that could be an individual; it has "
            f"{listing(names, 8)}."
        )
    if annotates.any():
        sheet.notes.append(
            f"left out the annotations {listing(np.array(names)[annotates].tolist(), 12)}"
        )
    for j in np.flatnonzero(annotates).tolist():
        if (marks := frame.iloc[:, j].dropna()).size < len(frame) and set(marks) == {"+"}:
            sheet.warnings.append(
                f"{sheet.where} marks {count(len(marks), 'feature')} as {show(names[j])}, and they "
                f"were kept. To leave them out, exclude {show(f'{names[j]}=+')} (--exclude)."
            )
    frame = _with_variable_names(frame, names, texts & ~is_genotypes, sheet, hints)
    frame, words = frame.loc[:, ~annotates], words[:, ~annotates]
    individuals, descriptions = _heads(sheet, beside, np.array(places)[~annotates].tolist())
    describes = _mostly(words, frame.notna().to_numpy(), axis=1) & ~is_genotypes
    describes |= frame.index.isin(unwanted_rows)
    describes |= [bool(spellings.DESCRIPTION_LABEL.fullmatch(name)) for name in frame.index]
    metadata = pd.concat([descriptions, _turned(frame[describes], individuals)], axis=1)
    if metadata.shape[1]:
        sheet.notes.append(f"set aside the descriptions {listing(metadata.columns, 12)}")
    frame = _turned(frame[~describes], individuals)
    sheet.notes.append(f"transposed, so that the rows are {listing(individuals, 8)}")
    odd = _unlike_the_others(list(map(str, individuals)))
    if odd and not hints.only:
        sheet.warnings.append(
            f"In {sheet.where}, {listing(odd, 8)} became individuals, and their names are unlike "
            "the others'. If they describe the features, leave them out with exclude= (--exclude), "
            "or name the individuals with only= (--only), as in 'LFQ *'. If one names the "
            "features, give it as id= (--id)."
        )
    return frame, metadata


def _corner(beside: list[list[str]]) -> int:
    """Return the width of an empty corner, to the left of a full row of the individuals' names."""
    for row in beside:
        cells = list(dropwhile(lambda cell: not cell, row))
        if all(cells) and len(set(cells)) == len(cells) > 3:
            return len(row) - len(cells)
    return 0


def _unlike_the_others(names: list[str]) -> list[str]:
    """Return the names at either side that stand alone, where the others come in series."""
    stems = [re.sub(r"\d+", "0", name.split()[0] if " " in name else name) for name in names]
    times = Counter(stems)
    series = [k for k, stem in enumerate(stems) if times[stem] >= 3]
    if len(series) < max(4, len(names) / 3):
        return []
    sides = [*range(series[0]), *range(series[-1] + 1, len(names))]
    return [names[k] for k in sides if times[stems[k]] == 1 and not names[k][-1:].isdigit()]


def _annotations(names: list[str], texts: Mask, unwanted: Collection[str]) -> Mask:
    """Return which columns describe the features, by their text or their names."""
    if texts.all():  # genotypes
        return np.zeros(len(names), dtype=bool)
    by_name = np.array([_is_annotation(name) or name in unwanted for name in names], dtype=bool)
    # Annotations stand at the sides, so among the individuals "pos" is one of them.
    inner = np.flatnonzero(~(texts | by_name))
    if len(inner):
        by_name[inner[0] : inner[-1]] = False
    return np.asarray(texts | by_name)


def _is_annotation(name: str) -> bool:
    return bool(spellings.ANNOTATION_HEADER.fullmatch(name) or name in spellings.UNNAMED)


def _words(frame: pd.DataFrame) -> Mask:
    words = np.zeros(frame.shape, dtype=bool)
    for j in text_columns(frame):
        cells = frame.iloc[:, j].tolist()
        words[:, j] = [isinstance(cell, str) and is_word(cell) for cell in cells]
    return words


def _mostly(words: Mask, filled: Mask, axis: int) -> Mask:
    mostly: Mask = 2 * words.sum(axis=axis) > filled.sum(axis=axis)
    return mostly


def _with_variable_names(
    frame: pd.DataFrame, names: list[str], texts: Mask, sheet: Sheet, hints: Hints
) -> pd.DataFrame:
    """Name the features: by their labels, by an axis such as the wavelength, or by number."""
    if not isinstance(frame.index, pd.RangeIndex):
        return frame.set_axis(pd.Index([str(label) for label in frame.index]))
    axes = [j for j, name in enumerate(names) if spellings.AXIS.fullmatch(name) or not name]
    candidates = [] if hints.ids == () else [*axes, *np.flatnonzero(texts)]
    for j in candidates:
        found = pd.Index(texts_of(frame.iloc[:, j]))
        if found.is_unique or j not in axes:
            sheet.notes.append(f"variables' names from column {show(names[j])}")
            return frame.set_axis(found)
    return frame.set_axis(pd.Index([f"V{k}" for k in range(1, len(frame) + 1)]))


def _heads(
    sheet: Sheet, beside: list[list[str]], places: list[int]
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the first row along the top that tells the individuals apart, and the others."""
    rows = [sheet.header, *beside]
    cells = [[row[j] for j in places] for row in rows]
    distinct = [k for k, row in enumerate(cells) if all(row) and len(set(row)) == len(row)]
    if not distinct:
        twice = pd.Index(cells[0])
        raise DataError(
            f"no row along the top of {sheet.where} gives each column a name of its own "
            f"({listing(twice[twice.duplicated()].unique())} is repeated). Rename them."
        )
    individuals = index_of(cells[distinct[0]], None)
    others = [k for k in range(len(rows)) if k != distinct[0]]
    # A row's name stands to the left of its values.
    names = [next(filter(None, rows[k][: places[0]][::-1]), "") for k in others]
    names = [name or f"description{k}" for k, name in enumerate(names, 1)]
    described = pd.DataFrame([cells[k] for k in others], names, individuals, dtype=object)
    return individuals, read_descriptions(described.T, sheet)


def _turned(frame: pd.DataFrame, individuals: pd.Index) -> pd.DataFrame:
    """Transpose. A row with any text stays as it is, for `fit` to judge; the others are numbers."""
    if not text_columns(frame) and any(dtype.kind != "b" for dtype in frame.dtypes):
        return pd.DataFrame(frame.to_numpy(float, na_value=np.nan).T, individuals, frame.index)
    return pd.DataFrame(frame.to_numpy(object).T, individuals, frame.index).infer_objects()
