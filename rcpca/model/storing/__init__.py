"""A fit as a file: the zip, the table of what it holds, and the adapter for format 1."""
