"""Reading a file for a stored fit, which knows the variables, their levels and the row labels."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import pandas as pd

from rcpca.data.select.respelling import plain, spellings_of
from rcpca.data.spellings import tidy_name
from rcpca.errors import DataError
from rcpca.io.hints import Hints
from rcpca.io.joining import with_rows
from rcpca.io.sheet import Sheet, Table
from rcpca.io.table import as_table
from rcpca.model.record import FitRecord
from rcpca.spec.values import names_in


class Recogniser:
    """What a fit expects of a file, so that less is left to guessing.

    Attributes
    ----------
    levels : by each spelling of each variable, its levels; none for a number.
    beside : the same for the groups and each covariate of one column, by the name in the spec.
    """

    def __init__(self, record: FitRecord) -> None:
        pipeline, groups = record.pipeline, names_in(record.model.options.groups)
        rows = record.rows.labels
        self.row_names = tuple("" if name is None else plain(name) for name in rows.names)
        self.row_kinds = [rows.get_level_values(k).dtype.kind for k in range(rows.nlevels)]
        origins = [
            each.origin for each in pipeline.encoded.inputs.values() if each.origin is not None
        ]
        self.blocks = set(map(plain, [*record.model.blocks, *origins]))
        self.beside = {
            name: encoding.categories.get(0, [])
            for name, encoding in pipeline.schema.covariates.items()
            if len(encoding.columns) == 1
        }
        self.beside |= pipeline.schema.group_levels(groups)
        self.levels = {plain(name): list(levels) for name, levels in self.beside.items()}
        for encoding in (*pipeline.encoded.inputs.values(), *pipeline.schema.covariates.values()):
            for j, column in enumerate(encoding.columns):
                for spelling in spellings_of(column):
                    self.levels.setdefault(spelling, []).extend(encoding.categories.get(j, ()))

    def stays_whole(self, name: str, frame: pd.DataFrame) -> bool:
        """Whether the first of two header rows names none of the fit's blocks."""
        return self.blocks.isdisjoint(map(plain, frame.columns.get_level_values(0)))

    def read(self, load: Callable[[Hints], Sheet], hints: Hints, names: Sequence[str]) -> Table:
        """Return a table of a file. `names` are those by which it may become a block."""
        hints = replace(hints, variables=self.levels)
        if hints.transpose or hints.long:  # the variables need not be along the top
            return as_table(load(hints), hints)
        hints = replace(hints, row_names=self.row_names)
        sheet = self._under_known_header(load, hints)
        variables = self._variables_in(sheet)
        if not sheet.typed:
            self._clear_corner(sheet, variables)
        for name in self.beside.keys() & names:  # a file of its own may call the column anything
            if not variables and len(sheet.header) <= len(self.row_names) + 1:
                variables[sheet.header[-1]] = self.beside[name]
        # The reader looks a name up once it has tidied it.
        variables = {tidy_name(name): levels for name, levels in variables.items()} | variables
        table = as_table(sheet, replace(hints, variables=variables))
        table = with_rows(table, self._written_alike(table.frame.index))
        columns = table.frame.columns
        if columns.nlevels == 2 and any(self.levels.keys() & spellings_of(c) for c in columns):
            return replace(table, frame=table.frame.set_axis(columns.to_flat_index(), axis=1))
        return table

    def _clear_corner(self, sheet: Sheet, variables: Collection[str]) -> None:
        """Name the row labels as the fit does, where pandas has put the header rows' own names.

        A reader finds one key of words or whole numbers under any name.
        """
        keys = len(self.row_names)
        first = next((j for j, name in enumerate(sheet.header) if name in variables), None)
        if not sheet.blocks or first != keys or (keys == 1 and self.row_kinds != ["f"]):
            return
        sheet.header[:keys], sheet.blocks[:keys] = self.row_names, [""] * keys
        below = sheet.body.iloc[:1, :keys].to_numpy().ravel()
        if tuple("" if pd.isna(cell) else plain(cell) for cell in below) == self.row_names:
            sheet.body = sheet.body.iloc[1:]

    def _written_alike(self, rows: pd.Index) -> pd.Index:
        """Return labels that are dates or fractions in one spelling, whatever the file's format."""
        if isinstance(rows, pd.RangeIndex) or rows.nlevels != len(self.row_kinds):
            return rows
        keys = [rows.get_level_values(k) for k in range(rows.nlevels)]
        for k, fitted in enumerate(self.row_kinds):
            if {fitted, keys[k].dtype.kind} & set("fMm"):
                keys[k] = keys[k].map(plain)
        return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)

    def _under_known_header(self, load: Callable[[Hints], Sheet], hints: Hints) -> Sheet:
        """Load a sheet. If no variable heads it, try the headers that a reader would not guess."""
        if hints.header is not None or hints.header_rows:
            return load(hints)
        try:
            guessed: Sheet | DataError = load(hints)
        except DataError as error:
            guessed = error
        if isinstance(guessed, Sheet) and self._variables_in(guessed):
            return guessed
        first = hints.skip + 1
        for rows in ((first, first + 1), (first,)):
            with contextlib.suppress(DataError):
                sheet = load(replace(hints, header_rows=rows))
                if self._is_mostly_variables(sheet):
                    return sheet
        if isinstance(guessed, DataError):
            raise guessed
        return guessed

    def _is_mostly_variables(self, sheet: Sheet) -> bool:
        """Whether most names are variables. A row of numbers may hold one or two by chance."""
        names = set(filter(None, sheet.header)) - set(self.row_names)
        return 2 * len(self._variables_in(sheet)) > len(names)

    def _variables_in(self, sheet: Sheet) -> dict[str, list[object]]:
        """Return the levels of each variable in a header, by its name there."""
        found: dict[str, list[object]] = {}
        blocks = sheet.blocks or [""] * len(sheet.header)
        for block, name in zip(blocks, sheet.header, strict=True):
            labels = [name, (block, name), f"{block}.{name}"] if block else [name]
            for spelling in self.levels.keys() & set().union(*map(spellings_of, labels)):
                found.setdefault(name, []).extend(self.levels[spelling])
        return found
