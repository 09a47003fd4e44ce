"""The command's data: its blocks, and what describes their rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import pandas as pd

from rcpca._text import did_you_mean, show
from rcpca.cli.console import say
from rcpca.data import containers
from rcpca.data.align.tables import align
from rcpca.data.containers import UserData, UserTable
from rcpca.errors import SpecError
from rcpca.io import joining
from rcpca.io.meeting import how_they_meet
from rcpca.io.remedies.attempt import Attempt
from rcpca.io.sheet import Table


@dataclass
class Inputs:
    """The blocks. A sheet that could not be read stands as its error, raised if it is used.

    Attributes
    ----------
    tables : the blocks and the files of metadata, as they were read.
    asides : the sheets that seem to be no blocks, each with the reason.
    meeting : how the rows met, once they have been matched.
    """

    attempt: Attempt
    blocks: dict[str, object]
    metadata: pd.DataFrame | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    asides: dict[str, str] = field(default_factory=dict)
    by_position: bool = False
    meeting: str = ""

    def pass_over_asides(self, spared: Collection[str]) -> None:
        """Take out of the blocks any sheets of explanations, and those about the columns."""
        for name, why in self.asides.items():
            if name not in spared and self.blocks.pop(name, None) is not None:
                say(f"warning: Passed over the sheet {show(name)}, which {why}.")

    def match(self, used: Mapping[str, UserTable], columns: Iterable[str], na: str) -> None:
        """See that the blocks that are `used` meet, and the tables with these `columns` too."""
        rows = [table.rows for table in used.values()]
        blocks = {
            name: table
            for name, table in self.tables.items()
            if name in self.blocks and any(map(table.frame.index.equals, rows))
        }
        holders = set(map(self._holder, columns))
        beside = {
            name.removeprefix("--metadata "): table
            for name, table in self.tables.items()
            if name not in blocks and (name in holders or name.startswith("--metadata "))
        }
        allow_absent = na != "error" or self.attempt.is_cut
        self.attempt.match(blocks, beside, cache(lambda: align(used, allow_absent)))
        if self.by_position:
            self.meeting = "matched the rows by position"
        elif len(blocks) + len(beside) > 1:
            self.meeting = how_they_meet(blocks | beside)
        if self.meeting:
            say(self.meeting)

    def _holder(self, column: str) -> str:
        """Return the table that `column` would take a column from."""
        holders = [name for name, table in self.tables.items() if column in table.metadata]
        holders += [name for name, table in self.tables.items() if column in table.frame]
        return holders[0] if holders else column

    def as_data(self, flat: bool = False) -> UserData:
        """Return what a fit takes: the blocks, or if `flat` the only one as a flat table."""
        about = None
        if self.metadata is not None:
            about = containers.as_table(self.metadata, "the metadata")
        data = UserData(dict(self.blocks), metadata=about)
        return UserData(flat=data.table(next(iter(self.blocks))), metadata=about) if flat else data

    def column(self, name: str, flag: str) -> pd.Series:
        """Return a column of the metadata or of a block, or a block that is one column."""
        frames = [f for f in (self.metadata, *self.blocks.values()) if isinstance(f, pd.DataFrame)]
        for frame in frames:
            if name in frame:
                return frame[name]
        if isinstance(block := self.blocks.get(name), pd.DataFrame) and block.shape[1] == 1:
            return block.iloc[:, 0].rename(name)
        labels = [frame.index for frame in frames if name in frame.index.names]
        if labels:
            return pd.Series(labels[0].get_level_values(name), labels[0])
        known = [str(column) for frame in frames for column in frame.columns]
        raise SpecError(
            f"{flag} names {show(name)}, which is no column of the data{did_you_mean(name, known)} "
            "A file that describes the rows goes in with --metadata FILE."
        )

    def set_aside(self, name: str, flag: str, spared: Sequence[str]) -> None:
        """Move a column to the metadata, from any block but the `spared`."""
        column = self.column(name, flag)
        for key, block in list(self.blocks.items()):
            if key in spared or not isinstance(block, pd.DataFrame):
                continue
            if block.shape[1] == 1 and name in (key, *block):
                del self.blocks[key]
            elif name in block:
                self.blocks[key] = block.drop(columns=name)
            else:
                continue
            say(f"set aside {show(name)} of {show(key)}, for {flag}")
            if self.metadata is None or name not in self.metadata:
                parts = {"": self.metadata, key: column.to_frame()}
                self.metadata = joining.joint_metadata(
                    {k: v for k, v in parts.items() if v is not None}
                )
