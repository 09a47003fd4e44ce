"""Files, as people and instruments save them, to DataFrames.

A reader in formats/ gives a Sheet of cells, and table.py makes that a Table, with the guesses in
layout/ and the types of values.py. long.py and wide.py make blocks of one table.
"""
