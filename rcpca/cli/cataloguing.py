"""rcpca catalog."""

import argparse
import warnings
from textwrap import wrap
from typing import Any

from rcpca.cli.files import read_inputs
from rcpca.cli.inputs import Inputs
from rcpca.cli.remedies import offering_remedies
from rcpca.errors import ConvergenceWarning, RcpcaWarning, SpecError
from rcpca.inference.compare import compare
from rcpca.io.remedies.attempt import Attempt
from rcpca.report.document import Document, TextTable
from rcpca.report.summary import Summary
from rcpca.spec.catalog import METHODS, ROWS
from rcpca.spec.model import settings_of
from rcpca.spec.parser import parse


def run_catalog(arguments: argparse.Namespace) -> Summary:
    """Return the list of methods, or their comparison."""
    with offering_remedies(arguments, _matched) as attempt:
        inputs = _matched(arguments, attempt)
    if inputs is None:
        if arguments.options or arguments.response:
            flag = "--options" if arguments.options else "--response"
            raise SpecError(f"{flag} is for fitting the catalog; add files or --dataset.")
        return Summary(_list_of_methods())
    given = parse(f"super ~ . | {arguments.options}") if arguments.options else None
    options: dict[str, Any] = {s.name: s.value for s in settings_of(given)} if given else {}
    if "method" in options:
        raise SpecError("--options is for every method, so it cannot name one. Use rcpca fit.")
    with warnings.catch_warnings():
        warnings.simplefilter("once", RcpcaWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table says which, and why
        return compare(
            list(METHODS), inputs.as_data(), response=arguments.response, **options
        ).summary()


def _matched(arguments: argparse.Namespace, attempt: Attempt) -> Inputs | None:
    if inputs := read_inputs(arguments, attempt):
        inputs.pass_over_asides([arguments.response])
        na = parse(f"super ~ . | {arguments.options}").options.na if arguments.options else "error"
        inputs.match(inputs.as_data().tables, [], na)
    return inputs


def _list_of_methods() -> Document:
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
