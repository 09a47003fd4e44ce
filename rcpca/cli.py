"""The rcpca command."""

import argparse
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from rcpca import datasets
from rcpca._text import for_console, printable, show
from rcpca._version import __version__
from rcpca._writing import target_of
from rcpca.comparison import compare
from rcpca.data.containers import as_table
from rcpca.errors import ConvergenceWarning, DataError, RcpcaError, RcpcaWarning, SpecError
from rcpca.exporting.export import check_target, export
from rcpca.exporting.scores import (
    as_delimited,
    check_scores_target,
    side_by_side,
    with_predictions,
    write_scores,
)
from rcpca.files.blocks import read_blocks
from rcpca.files.opening import make_hints
from rcpca.fitting import certify, fit
from rcpca.report.catalog import catalog_document
from rcpca.report.summary import Summary
from rcpca.report.text import wrap
from rcpca.result import record_of
from rcpca.spec.catalog import METHODS
from rcpca.spec.model import settings_of, terms_of
from rcpca.spec.options import reference
from rcpca.spec.parser import parse
from rcpca.storing import load, save

_USER_MISTAKE = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 after a user's mistake."""
    parser, commands = _parsers()
    words = list(sys.argv[1:] if argv is None else argv)
    # A subcommand's own parser can take files and flags in any order; the top one cannot.
    if words and words[0] in commands:
        arguments = commands[words[0]].parse_intermixed_args(words[1:])
    else:
        arguments = parser.parse_args(words)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RcpcaWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            output = arguments.run(arguments)
        if output is not None:
            print(output, flush=True)
    except RcpcaError as error:
        _say(f"{type(error).__name__}: {error}")
        return _USER_MISTAKE
    except MemoryError:
        _say("DataError: the memory ran out. Use fewer rows or variables.")
        return _USER_MISTAKE
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def _fit(arguments: argparse.Namespace) -> Summary:
    if Path(arguments.spec[:200]).suffix in (".csv", ".tsv", ".xlsx") and "~" not in arguments.spec:
        raise SpecError('the spec comes before the files: rcpca fit "super ~ ." FILE...')
    if arguments.save_data and not arguments.save:
        raise SpecError("--save-data adds the data to the file of --save; give that too.")
    targets = [check_target(out) for out in arguments.out]
    if arguments.save:
        stored = target_of(arguments.save)
        if stored in targets:
            raise SpecError("--save and --out name the same file. Choose another name for one.")
        targets.append(stored)
    _check_not_inputs(targets, arguments.files)
    data = _data(arguments)
    if data is None:
        raise DataError("there is no data. Name its files after the spec, or try --dataset wine.")
    # A file beside a spec that defines its blocks is one flat table, not a block for '.' to take.
    is_flat = len(data) == 1 and _defines_blocks(arguments.spec)
    result = fit(arguments.spec, _flat(data) if is_flat else data)
    result = certify(result) if arguments.certify else result
    for out in arguments.out:
        _say(f"wrote {export(result, out)}")
    if arguments.save:
        contents = "with its data" if arguments.save_data else "with its scores but not its data"
        if not arguments.save_data and any(
            k.landmarks.size for k in record_of(result).recipe.kernels.values()
        ):
            contents = "with its scores and the rows of its kernel blocks"
        _say(f"saved the fit in {save(result, arguments.save, arguments.save_data)}, {contents}")
    return result.summary()


def _apply(arguments: argparse.Namespace) -> str | None:
    targets = [check_scores_target(out) for out in arguments.out]
    _check_not_inputs(targets, [arguments.fit, *arguments.files])
    result = load(arguments.fit)
    recipe = record_of(result).recipe
    encodings, variables = recipe.encodings, dict[str, list[object]]()
    if (groups := result.model.options.groups) is not None:
        variables[groups] = list(recipe.context.groups or ())
    for encoding in (*recipe.inputs.values(), *recipe.context.covariates.values()):
        for j, column in enumerate(encoding.columns):
            variables.setdefault(str(column), []).extend(encoding.categories.get(j, ()))
    if (blocks := _data(arguments, variables)) is None:
        raise DataError("there is no data. Name its files after the stored fit.")
    if arguments.header == "no" and "V1" not in variables:  # so the columns go by position
        blocks = {name: _without_names(block) for name, block in blocks.items()}
    # A lone file that is named after no block is one flat table with the columns of them all.
    is_flat = len(blocks) == 1 and not blocks.keys() & set(result.model.blocks)
    predicts = arguments.predict is not None or result.model.response is not None
    try:
        new = _flat(blocks) if is_flat else blocks
        if predicts:
            table = with_predictions(record_of(result), new, arguments.predict, _say)
        else:
            table = side_by_side(result.transform(new, partial=arguments.partial))
    except DataError as error:
        message = str(error).replace("pass partial=True", "add --partial")
        absent = [name for name in encodings if name not in (*blocks, result.model.response)]
        if absent and not is_flat:
            message += f"\nA file is named for its block as in {absent[0]}=FILE."
        raise DataError(message) from None
    for out in arguments.out:
        write_scores(table, str(result.model), out, "predictions" if predicts else "scores")
        _say(f"wrote {out}")
    return None if arguments.out else for_console(as_delimited(table).removesuffix("\n"))


def _check_not_inputs(targets: Sequence[Path], files: Sequence[str]) -> None:
    inputs = {
        os.path.realpath(os.path.expanduser(path))
        for file in files
        for path in (file, file.partition("=")[2])
    }
    for target in targets:
        if str(target) in inputs:
            raise DataError(
                f"writing {show(target.name)} would overwrite the data in it. Choose another name."
            )


def _without_names(block: object) -> object:
    if not isinstance(block, pd.DataFrame):
        return block
    return replace(as_table(block, "the file"), has_columns=False)


def _flat(blocks: dict[str, object]) -> object:
    (only,) = blocks.values()
    return blocks if isinstance(only, DataError) else only


def _defines_blocks(spec: str) -> bool:
    try:
        model = parse(spec)
    except SpecError:
        return False  # fit will say so, with advice from the data's names
    # A bare response may be a column.
    named = [
        t for t in terms_of(model) if t.name and (t.selections or t.name.text != model.response)
    ]
    return bool(named) and all(term.selections for term in named)


def _catalog(arguments: argparse.Namespace) -> Summary:
    data = _data(arguments)
    if data is None:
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
        return compare(list(METHODS), data, response=arguments.response, **options).summary()


def _data(
    arguments: argparse.Namespace, variables: Mapping[str, Sequence[object]] | None = None
) -> dict[str, object] | None:
    header = None if arguments.header is None else arguments.header == "yes"
    ids = False if arguments.no_id else arguments.id
    said = (ids, header, arguments.sep, arguments.decimal, arguments.encoding, arguments.skip)
    if arguments.dataset and (arguments.files or any(hint is not None for hint in said)):
        raise DataError(
            "--dataset takes the place of files and their flags; give one or the other."
        )
    if arguments.dataset:
        return cast(dict[str, object], datasets.load(arguments.dataset))  # with its metadata
    hints = replace(make_hints(*said), variables=variables or {})
    return read_blocks(arguments.files, hints, _say) or None


def _say(message: str) -> None:
    lines = (printable(line) for line in message.split("\n"))
    print(for_console("\n".join(lines)), file=sys.stderr)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(prog="rcpca", description="Regularized Consensus PCA.")
    parser.add_argument("--version", action="version", version=f"rcpca {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,apply,catalog}")
    options = [
        wrap(f"{text} ({values}{f'; default {default}' if default else ''})", f"  {name:<13}")
        for name, default, values, text in reference()
    ]
    fitting = commands.add_parser(
        "fit",
        help="fit a model and print its summary",
        description="Fit a model and print its summary.",
        epilog="options of a spec, after '|':\n" + "\n".join(options),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    fitting.add_argument("spec", metavar="SPEC", help='such as "super ~ A(X1) + B(X2) | m=4"')
    fitting.add_argument("--certify", action="store_true", help="try to prove the optimum global")
    _add_out(fitting, "write a report: .html, .xlsx, .md, .tex or .txt")
    fitting.add_argument("--save", metavar="FILE", help="store the fit, for apply or rcpca.load")
    fitting.add_argument("--save-data", action="store_true", help="store the data in it too")
    fitting.set_defaults(run=_fit)
    applying = commands.add_parser(
        "apply",
        help="score and predict new rows with a stored fit",
        description="Apply a stored fit to new rows. The columns are any predictions and the "
        "probabilities of their levels, then the consensus, then each block's scores.",
    )
    applying.add_argument("fit", metavar="FIT", help="a file from fit --save or rcpca.save")
    applying.add_argument(
        "--predict",
        metavar="BLOCK",
        help="predict this block from the others; a response is predicted anyway",
    )
    applying.add_argument(
        "--partial",
        action="store_true",
        help="score rows that lack a block, as predicting does anyway",
    )
    _add_out(applying, "write the table as .csv, .tsv or .xlsx, in place of printing them")
    applying.set_defaults(run=_apply)
    cataloguing = commands.add_parser(
        "catalog",
        help="list the known methods, or compare them on data",
        description="List the known methods. Given data, fit them all and compare them.",
    )
    cataloguing.add_argument("--options", help='for every method, such as "scale=true, na=drop"')
    cataloguing.add_argument("--response", metavar="BLOCK", help="for the methods that need one")
    cataloguing.set_defaults(run=_catalog)
    for command in (fitting, applying, cataloguing):
        _add_data_arguments(command)
    return parser, {"fit": fitting, "apply": applying, "catalog": cataloguing}


def _add_out(command: argparse.ArgumentParser, help: str) -> None:
    command.add_argument("--out", action="append", default=[], metavar="FILE", help=help)


def _add_data_arguments(command: argparse.ArgumentParser) -> None:
    data = command.add_argument_group("data")
    data.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="CSV, TSV or xlsx: a block a file or a sheet (NAME=FILE names it), "
        "or one flat file whose blocks the spec defines",
    )
    data.add_argument("--dataset", metavar="NAME", help=f"one of {', '.join(datasets.names())}")
    ids = data.add_mutually_exclusive_group()
    ids.add_argument(
        "--id", action="append", metavar="COLUMN", help="the row labels; repeat if files differ"
    )
    ids.add_argument("--no-id", action="store_true", help="there are no row labels")
    data.add_argument("--header", choices=["yes", "no"], help="whether the first row holds names")
    data.add_argument("--skip", type=int, metavar="N", help="lines to pass over at the top")
    data.add_argument("--sep", help="the separator, such as ';' or tab")
    data.add_argument("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    data.add_argument("--encoding", help="the text encoding, such as cp1250")
