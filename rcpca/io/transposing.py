"""Transposing a table that has a feature in each row and an individual in each column.

Such a table often has two margins that are not data. Annotations are columns that describe the
features, such as a chromosome; they are dropped. Metadata rows describe the individuals, such as
their group; they become the table's metadata.
"""

import re
from collections import Counter
from collections.abc import Collection
from itertools import dropwhile

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data import spellings
from rcpca.data.spellings import is_word, normalize_text
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions, match_patterns
from rcpca.io.sheet import Row, Sheet, find_text_columns, make_default_names
from rcpca.io.values import format_label_column, make_index, parse_metadata


def transpose_table(
    frame: pd.DataFrame,
    sheet_columns: list[int],
    sheet: Sheet,
    options: ReadOptions,
    excluded_columns: Collection[str],
    excluded_rows: Collection[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the variables and the metadata, each with one row for each individual.

    `sheet_columns` are the numbers that the frame's columns have in the sheet. The excluded columns
    are dropped, and the excluded rows become metadata.
    """
    metadata_rows: list[Row] = [list(map(normalize_text, row)) for row in sheet.metadata_rows]
    header_rows = [sheet.header, *metadata_rows]
    names = [_get_column_name(header_rows, j) for j in sheet_columns]
    word_mask = _find_words(frame)
    is_text = _is_mostly_words(frame, word_mask, axis=0)
    is_all_text = is_text.all()  # as genotypes are; text then marks neither margin

    if options.only:
        selected = set().union(*match_patterns(options.only, names).values())
        is_annotation = ~np.isin(names, list(selected))
    else:
        is_annotation = _find_annotations(names, is_text, excluded_columns)
    is_annotation |= np.isin(names, list(excluded_columns))
    is_annotation |= _find_corner_columns(frame, sheet_columns, metadata_rows)
    if is_annotation.all():
        raise DataError(
            f"{sheet.origin} has no column left that could be an individual; it has "
            f"{join_labels(names, 8)}."
        )
    _report_annotations(frame, names, is_annotation, sheet)

    frame = frame.set_axis(_name_features(frame, names, is_text & ~is_all_text, sheet, options))
    frame = frame.loc[:, ~is_annotation]
    word_mask = word_mask[:, ~is_annotation]
    individual_columns = np.array(sheet_columns)[~is_annotation].tolist()
    individuals, header_metadata = _split_header_rows(header_rows, individual_columns, sheet)

    is_metadata = _is_mostly_words(frame, word_mask, axis=1) & ~is_all_text
    is_metadata |= frame.index.isin(excluded_rows)
    is_metadata |= [bool(spellings.METADATA_LABEL.fullmatch(name)) for name in frame.index]
    metadata = pd.concat([header_metadata, _transpose(frame[is_metadata], individuals)], axis=1)
    if metadata.shape[1]:
        sheet.notes.append(f"kept {join_labels(metadata.columns, 12)} as metadata")
    frame = _transpose(frame[~is_metadata], individuals)
    sheet.notes.append(f"transposed, so that the rows are {join_labels(individuals, 8)}")

    atypical = _find_atypical_names(list(map(str, individuals)))
    if atypical and not options.only:
        sheet.warnings.append(
            f"In {sheet.origin}, {join_labels(atypical, 8)} became individuals, and their names "
            "are unlike the others'. If they annotate the features, drop them with exclude= "
            "(--exclude), or name the individuals with only= (--only), as in 'LFQ *'. If one names "
            "the features, give it as id= (--id)."
        )
    return frame, metadata


def _get_column_name(header_rows: list[Row], j: int) -> str:
    """Return the first non-empty cell that the header rows have in column j, or else ""."""
    return next((row[j] for row in header_rows if row[j]), "")


def _find_words(frame: pd.DataFrame) -> Mask:
    """Return a mask of the cells that are words, as opposed to numbers or missing values."""
    word_mask = np.zeros(frame.shape, dtype=bool)
    for j in find_text_columns(frame):
        cells = frame.iloc[:, j].tolist()
        word_mask[:, j] = [isinstance(cell, str) and is_word(cell) for cell in cells]
    return word_mask


def _is_mostly_words(frame: pd.DataFrame, word_mask: Mask, axis: int) -> Mask:
    """Return which columns (axis 0) or rows (axis 1) have words in most non-missing cells."""
    n_present = frame.notna().to_numpy().sum(axis=axis)
    is_mostly_words: Mask = 2 * word_mask.sum(axis=axis) > n_present
    return is_mostly_words


def _find_annotations(names: list[str], is_text: Mask, excluded_columns: Collection[str]) -> Mask:
    """Return a mask of the columns that annotate the features, judging by their text or names."""
    if is_text.all():  # genotypes
        return np.zeros(len(names), dtype=bool)
    has_annotation_name = np.array(
        [_is_annotation_header(name) or name in excluded_columns for name in names], dtype=bool
    )
    # Annotations are at the sides of the table, so "pos" between two individuals is an individual.
    individuals = np.flatnonzero(~(is_text | has_annotation_name))
    if len(individuals):
        has_annotation_name[individuals[0] : individuals[-1]] = False
    return np.asarray(is_text | has_annotation_name)


def _is_annotation_header(name: str) -> bool:
    return bool(spellings.ANNOTATION_HEADER.fullmatch(name) or name in spellings.UNNAMED)


def _find_corner_columns(
    frame: pd.DataFrame, sheet_columns: list[int], metadata_rows: list[Row]
) -> Mask:
    """Return a mask of the columns below the empty corner to the left of the individuals' names."""
    corner_width = 0
    for row in metadata_rows:
        cells = list(dropwhile(lambda cell: not cell, row))
        if all(cells) and len(set(cells)) == len(cells) > 3:
            corner_width = len(row) - len(cells)
            break
    columns = np.array(sheet_columns)
    # The first cell after the corner may be the name of its row, above a column without values.
    is_empty = frame.isna().all().to_numpy()
    return np.asarray((columns < corner_width) | ((columns == corner_width) & is_empty))


def _report_annotations(
    frame: pd.DataFrame, names: list[str], is_annotation: Mask, sheet: Sheet
) -> None:
    """Note the dropped annotations, and warn of any that flags some of the features with "+"."""
    annotations = np.flatnonzero(is_annotation).tolist()
    if annotations:
        sheet.notes.append(
            f"dropped the annotations {join_labels([names[j] for j in annotations], 12)}"
        )
    for j in annotations:
        flags = frame.iloc[:, j].dropna()
        if flags.size < len(frame) and set(flags) == {"+"}:
            sheet.warnings.append(
                f"{sheet.origin} marks {pluralize(len(flags), 'feature')} as "
                f"{quote_label(names[j])}, and they were kept. To drop them, exclude "
                f"{quote_label(f'{names[j]}=+')} (--exclude)."
            )


def _name_features(
    frame: pd.DataFrame, names: list[str], is_text: Mask, sheet: Sheet, options: ReadOptions
) -> pd.Index:
    """Return the names of the features, which are the frame's rows.

    They are the row labels; or else an axis such as the wavelength, if its values are unique; or
    else the first column of text; or else V1, V2, ...
    """
    if not isinstance(frame.index, pd.RangeIndex):
        return pd.Index([str(label) for label in frame.index])
    axes = [j for j, name in enumerate(names) if spellings.AXIS.fullmatch(name) or not name]
    candidates = [] if options.id_columns == () else [*axes, *np.flatnonzero(is_text)]
    for j in candidates:
        feature_names = pd.Index(format_label_column(frame.iloc[:, j]))
        if feature_names.is_unique or j not in axes:
            sheet.notes.append(f"variables' names from column {quote_label(names[j])}")
            return feature_names
    return pd.Index(make_default_names(len(frame)))


def _split_header_rows(
    header_rows: list[Row], columns: list[int], sheet: Sheet
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the individuals' labels, and the other header rows as their metadata.

    The labels are the first header row that has a unique name in each of the `columns`.
    """
    cells = []
    for row in header_rows:
        cells.append([row[j] for j in columns])
    unique_rows = [k for k, row in enumerate(cells) if all(row) and len(set(row)) == len(row)]
    if not unique_rows:
        header = pd.Index(cells[0])
        raise DataError(
            f"no header row of {sheet.origin} gives each column a unique name "
            f"({join_labels(header[header.duplicated()].unique())} is repeated). Rename them."
        )
    label_row = unique_rows[0]
    individuals = make_index(cells[label_row], None)
    other_rows = [k for k in range(len(header_rows)) if k != label_row]
    names = []
    for number, k in enumerate(other_rows, 1):
        # A row's name is the nearest non-empty cell to the left of its values.
        left_cells = [cell for cell in header_rows[k][: columns[0]] if cell]
        names.append(left_cells[-1] if left_cells else f"description{number}")
    metadata = pd.DataFrame([cells[k] for k in other_rows], names, individuals, dtype=object)
    return individuals, parse_metadata(metadata.T, sheet)


def _transpose(frame: pd.DataFrame, individuals: pd.Index) -> pd.DataFrame:
    """Transpose to numeric columns. A row with any text keeps it, for `fit` to encode or refuse."""
    if not find_text_columns(frame) and any(dtype.kind != "b" for dtype in frame.dtypes):
        return pd.DataFrame(frame.to_numpy(float, na_value=np.nan).T, individuals, frame.index)
    return pd.DataFrame(frame.to_numpy(object).T, individuals, frame.index).infer_objects()


def _find_atypical_names(names: list[str]) -> list[str]:
    """Return the names at either end that fit no template, where the others follow one.

    "Score" is atypical beside "LFQ a", "LFQ b", ..., and is probably an unrecognised annotation.
    """
    first_words = [name.split()[0] if " " in name else name for name in names]
    templates = [re.sub(r"\d+", "0", word) for word in first_words]
    frequency = Counter(templates)
    typical = [k for k, template in enumerate(templates) if frequency[template] >= 3]
    if len(typical) < max(4, len(names) / 3):
        return []
    ends = [*range(typical[0]), *range(typical[-1] + 1, len(names))]
    return [names[k] for k in ends if frequency[templates[k]] == 1 and not names[k][-1:].isdigit()]
