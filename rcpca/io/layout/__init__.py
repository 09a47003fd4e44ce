"""The guesses about how a table is laid out: its header, row labels, footer and annotations."""
