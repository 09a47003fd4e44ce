"""Reports. A `Document` holds plain strings, and a renderer escapes them for its format.

`fit_facts`, `fit_tables` and `fit_notes` write the three parts of a fit's summary. The renderers
are in `text` (plain text, Markdown and LaTeX), `html` and `workbook`.
"""
