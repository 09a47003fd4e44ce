"""Small tables, functions that write them to files, and a parser of the remedies in an error."""

import re

import pandas as pd

from tests.helpers import (
    table,
)

A = table(12, 4, "a")
B = table(12, 3, "b")
ARM = pd.DataFrame({"arm": list("xxxyyxyxyyyx")}, A.index)
UNRELATED = table(7, 2).add_prefix("x", axis=0)
CODES = [407, 112, 950, 231, 688, 519, 773, 304, 866, 145, 592, 720]
TUBES = [f"s{i}" for i in (14, 9, 17, 7, 12, 19, 8, 15, 11, 18, 10, 13)]


def parse_offers(message):
    """Return the flags or keywords of each remedy in an error message."""
    offers = re.findall(r"(?:Tried, and|^Or,) this .*?: (--.*|\w+=.*)$", str(message), re.M)
    return [offer.partition("  # in place of")[0] for offer in offers]


def write_csvs(**tables):
    """Write the tables with their labels if they have any, and return the files' names."""
    for name, frame in tables.items():
        frame.to_csv(f"{name}.csv", index=not isinstance(frame.index, pd.RangeIndex))
    return " ".join(f"{name}.csv" for name in tables)


def write_workbook(**sheets):
    with pd.ExcelWriter("t.xlsx") as writer:
        for name, frame in sheets.items():
            frame.to_excel(
                writer, sheet_name=name, index=not isinstance(frame.index, pd.RangeIndex)
            )
    return "t.xlsx"
