"""`rcpca catalog`: list the named methods, or fit them all to some data and compare them."""

import argparse
import warnings
from textwrap import wrap
from typing import Any

from rcpca.cli.data import has_data, load_inputs
from rcpca.cli.files import Expectations
from rcpca.cli.inputs import Inputs
from rcpca.errors import ConvergenceWarning, RcpcaWarning, SpecError
from rcpca.inference.compare import compare
from rcpca.report.document import Document, TextTable
from rcpca.report.summary import Summary
from rcpca.spec.catalog import METHODS, TABLE_ROWS
from rcpca.spec.model import Model, get_explicit_options
from rcpca.spec.parser import parse

_DESCRIPTION_WIDTH = 80


def run_catalog(arguments: argparse.Namespace) -> Summary:
    """Return the list of methods or, given data, their comparison."""
    if not has_data(arguments):
        if arguments.options or arguments.response:
            flag = "--options" if arguments.options else "--response"
            raise SpecError(f"{flag} is for fitting the catalog; add files or --dataset.")
        return Summary(_list_methods())

    with load_inputs(arguments, Expectations(), _match_all_blocks) as inputs:
        _match_all_blocks(inputs, arguments)
    options: dict[str, Any] = {}
    if arguments.options:
        settings = get_explicit_options(_parse_options(arguments.options))
        options = {setting.name: setting.value for setting in settings}
    if "method" in options:
        raise SpecError("--options is for every method, so it cannot name one. Use rcpca fit.")
    with warnings.catch_warnings():
        warnings.simplefilter("once", RcpcaWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table says which, and why
        data = inputs.to_user_data()
        return compare(list(METHODS), data, response=arguments.response, **options).summary()


def _parse_options(options: str) -> Model:
    """Return a model of all the blocks with the options of --options."""
    return parse(f"super ~ . | {options}")


def _match_all_blocks(inputs: Inputs, arguments: argparse.Namespace) -> None:
    """Drop any auxiliary sheets, and check that the rows of the other blocks match."""
    inputs.drop_auxiliary_sheets(keep=[arguments.response])
    na = _parse_options(arguments.options).options.na if arguments.options else "error"
    inputs.check_row_match(inputs.to_user_data().tables, [], na)


def _list_methods() -> Document:
    """Return the paper's methods with their equations, and the named methods with references."""
    paper_rows = [[name, row.spec, row.equation] for name, row in TABLE_ROWS.items()]
    named_rows = []
    for name, method in METHODS.items():
        if name not in TABLE_ROWS:
            first_line, *other_lines = [
                *wrap(f"{method.title}; {method.reference}", _DESCRIPTION_WIDTH),
                *wrap(method.spec, _DESCRIPTION_WIDTH),
            ]
            named_rows.append([name, first_line])
            named_rows += [["", line] for line in other_lines]
    tables = [
        TextTable(
            "Tables 1 and 3 of the paper",
            ["name", "spec", "equation"],
            paper_rows,
            n_label_columns=3,
        ),
        TextTable(
            "Named methods", ["name", "title, reference and spec"], named_rows, n_label_columns=2
        ),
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
