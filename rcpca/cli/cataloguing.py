"""rcpca catalog."""

import argparse
import warnings
from typing import Any

from rcpca.cli.files import read_inputs
from rcpca.comparison import compare
from rcpca.errors import ConvergenceWarning, RcpcaWarning, SpecError
from rcpca.report.catalog import catalog_document
from rcpca.report.summary import Summary
from rcpca.spec.catalog import METHODS
from rcpca.spec.model import settings_of
from rcpca.spec.parser import parse


def run_catalog(arguments: argparse.Namespace) -> Summary:
    """Return the list of methods, or their comparison."""
    inputs = read_inputs(arguments)
    if inputs is None:
        if arguments.options or arguments.response:
            flag = "--options" if arguments.options else "--response"
            raise SpecError(f"{flag} is for fitting the catalog; add files or --dataset.")
        return Summary(catalog_document())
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
