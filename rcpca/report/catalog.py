"""The catalog of methods as a report."""

from textwrap import wrap

from rcpca.report.document import Document, TextTable
from rcpca.spec.catalog import METHODS, ROWS


def catalog_document() -> Document:
    """Return the paper's rows with their equations, and the named methods with their sources."""
    rows = [[name, row.spec, row.equation] for name, row in ROWS.items()]
    named = []
    for name, method in METHODS.items():
        if name not in ROWS:
            lines = [*wrap(f"{method.title}; {method.reference}", 80), *wrap(method.spec, 80)]
            named += [["" if k else name, line] for k, line in enumerate(lines)]
    tables = [
        TextTable("Tables 1 and 3 of the paper", ["name", "spec", "equation"], rows, labels=3),
        TextTable("Named methods", ["name", "title, reference and spec"], named, labels=2),
    ]
    notes = [
        "Use a name as in: super ~ . | method=hpca",
        "In the equations, y is the superblock component and ~ means 'proportional to'. K is X X' "
        "for the superblock, Kb the same for block b, and Pb projects on the columns of block b.",
        "table3.3 and mixed take each block's mode, A or B, from the terms. The two redundancy "
        "methods take any m. pca takes one block, and cca and ifa two.",
        "Y stands for your response. With . ~~ . in place of super ~ ., sumcor is Horst's sum of "
        "the correlations between every two blocks, and cca works too.",
    ]
    return Document("Catalog of methods", tables=tables, notes=notes)
