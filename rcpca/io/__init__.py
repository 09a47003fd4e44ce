"""Reading files, as people and instruments save them, into DataFrames.

A read has two stages:

1. A reader in formats/ loads the cells of a table into a `Sheet` (sheet.py). For text files and
   workbooks, header.py locates the header.
2. table.py parses the sheet into a `Table`. It drops what is not data (trimming.py), finds the row
   labels (labels.py) and converts the cells (values.py). On request it transposes the table
   (transposing.py), or splits it into blocks (long.py and wide.py).

The user's `ReadOptions` (options.py) override whatever either stage would infer.

`rcpca.read` is in reading.py. It runs both stages for each sheet of a file (loading.py), and
matches the rows of several sheets (matching.py). After an error, remedies/ searches for options
that would avoid it. `rcpca.from_long` and `rcpca.from_wide` are in reshaping.py.
"""
