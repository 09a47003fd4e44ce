"""The command's subcommands and flags, and their parsing."""

import argparse
from collections.abc import Sequence
from typing import Any

from rcpca import datasets
from rcpca._version import __version__
from rcpca.report.text import wrap_text
from rcpca.spec.options import describe_options

# The options that tune and validate take lists of values for, each with an example.
TUNABLE_OPTIONS = {
    "tau": "0.1,0.5,1",
    "m": "1,2,4",
    "tau_super": "0,1",
    "keep": "5,10,20",
    "sparsity": "0.1,0.3",
    "ncomp": "1,2,3",
}

_FIRST_POSITIONAL = {"fit": "SPEC ", "tune": "SPEC ", "validate": "SPEC ", "apply": "FIT "}

# argparse accepts any unambiguous prefix of a flag. These flags can be abbreviated further, down to
# the prefix shown, so that scripts keep working although other flags start the same way.
_SHORTEST_ABBREVIATIONS = {
    "--encoding": "--e",
    "--header": "--hea",
    "--no-id": "--n",
    "--rows": "--ro",
    "--sep": "--se",
    "--values": "--val",
}


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line.

    Besides an attribute for each argument, the result has `command`, the subcommand; `argv`, the
    words after it; `reading`, the reading flags by scope (see `files.py`); and `scope`, the name
    after the last --for.
    """
    parser, subcommands = _build_parsers()
    words = [_expand_abbreviation(word) for word in argv]
    # A subcommand's parser can take files and flags in any order; the top-level parser cannot.
    if words and words[0] in subcommands:
        namespace = argparse.Namespace(argv=list(argv[1:]), seen_flags=set())
        return subcommands[words[0]].parse_intermixed_args(words[1:], namespace)
    return parser.parse_args(words)


def _expand_abbreviation(word: str) -> str:
    """Return a word with any abbreviation in `_SHORTEST_ABBREVIATIONS` written in full."""
    prefix, equals, value = word.partition("=")
    for flag, shortest in _SHORTEST_ABBREVIATIONS.items():
        if prefix.startswith(shortest) and flag.startswith(prefix):
            return flag + equals + value
    return word


class _StoreOnce(argparse.Action):
    """Store a flag's value, and refuse a different second one, which argparse would let win."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, value: Any, flag: str | None = None
    ) -> None:
        if flag and self.dest in namespace.seen_flags and getattr(namespace, self.dest) != value:
            parser.error(f"argument {flag}: given twice, and it takes one value")
        namespace.seen_flags.add(self.dest)
        setattr(namespace, self.dest, value)


class _StoreInScope(argparse.Action):
    """Store a reading flag under the name after the last --for, or under "" before any --for.

    `const=list` marks a flag that may be repeated. With `nargs=0`, `const` is the value to store.
    """

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, value: Any, flag: str | None = None
    ) -> None:
        if self.dest == "scope":
            namespace.scope = value
        # Work on a copy, so that the parser's default is never changed.
        namespace.reading = {scope: dict(flags) for scope, flags in namespace.reading.items()}
        flags = namespace.reading.setdefault(namespace.scope, {})
        if self.dest == "scope":
            return

        if self.nargs == 0:
            value = self.const
        if self.dest == "id" and "id" in flags and (flags["id"] is False) != (value is False):
            parser.error("argument --no-id: not allowed with argument --id")
        if self.const is list:
            flags[self.dest] = [*flags.get(self.dest, []), value]
        elif self.dest in flags and flags[self.dest] != value:
            parser.error(f"argument {flag}: given twice for the same files; see --for")
        else:
            flags[self.dest] = value


def _build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the top-level parser, and the parser of each subcommand by name."""
    parser = argparse.ArgumentParser(prog="rcpca", description="Regularized Consensus PCA.")
    parser.add_argument("--version", action="version", version=f"rcpca {__version__}")
    subparsers = parser.add_subparsers(
        required=True, metavar="{inspect,fit,tune,validate,apply,catalog}"
    )
    spec_help: dict[str, Any] = {
        "epilog": _describe_spec_options(),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    subcommands = {
        "inspect": subparsers.add_parser(
            "inspect",
            help="show what is read from files, and what looks wrong",
            description="Read files as fit does, and fit nothing. Show each block, how the rows "
            "match, the metadata, what looks wrong, and a command to start from.",
        ),
        "fit": subparsers.add_parser(
            "fit",
            help="fit a model and print its summary",
            description="Fit a model and print its summary.",
            **spec_help,
        ),
        "tune": subparsers.add_parser(
            "tune",
            help="choose a model's options by cross-validation",
            description="Score every combination of the given values on held-out rows, then fit "
            "the best.",
            **spec_help,
        ),
        "validate": subparsers.add_parser(
            "validate",
            help="estimate how well a model does on new rows",
            description="Cross-validate the predictions, with any tuning nested within each fold; "
            "or without a response, the correlations between blocks. Then tune and fit on all the "
            "rows.",
            **spec_help,
        ),
        "apply": subparsers.add_parser(
            "apply",
            help="score and predict new rows with a stored fit",
            description="Apply a stored fit to new rows. The columns are any predictions and the "
            "probabilities of their levels, then the consensus, then each block's scores. "
            "If the data has the response, the predictions are also scored against it.",
        ),
        "catalog": subparsers.add_parser(
            "catalog",
            help="list the known methods, or compare them on data",
            description="List the known methods. Given data, fit them all and compare them.",
        ),
    }
    for subcommand in subcommands.values():
        subcommand.register("action", None, _StoreOnce)  # the default action

    _add_by_flag(subcommands["inspect"])
    _add_fit_flags(subcommands["fit"])
    subcommands["fit"].add_argument(
        "--validate", action="store_true", help="cross-validate the model, in five folds"
    )
    for name in ("tune", "validate"):
        _add_fit_flags(subcommands[name])
        _add_tuning_flags(subcommands[name])
    _add_apply_flags(subcommands["apply"])
    _add_catalog_flags(subcommands["catalog"])
    for name, subcommand in subcommands.items():
        _add_data_flags(subcommand)
        _add_reading_flags(subcommand)
        subcommand.set_defaults(command=name, scope="", reading={})
        subcommand.usage = f"%(prog)s {_FIRST_POSITIONAL.get(name, '')}[FILE ...] [flags]"
    return parser, subcommands


def _describe_spec_options() -> str:
    """Return the part of --help that lists the options of a spec."""
    lines = ["options of a spec, after '|':"]
    for name, default, values, text in describe_options():
        allowed = f"{values}; default {default}" if default else values
        lines.append(wrap_text(f"{text} ({allowed})", f"  {name:<13}"))
    return "\n".join(lines)


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Add the spec, and the flags for the analyses and output files of a fit."""
    add = parser.add_argument
    add("spec", metavar="SPEC", help='such as "super ~ A(X1) + B(X2) | m=4"')
    add("--certify", action="store_true", help="try to certify that the maximum is global")
    _add_by_flag(parser)
    add("--rotate", action="store_true", help="also rotate the components, each into few blocks")
    add("--permutations", type=int, metavar="N", help="test what the blocks share, such as 999")
    add(
        "--resample",
        choices=["flip", "shuffle"],
        help="flip signs or permute rows; shuffle suits few, equally noisy rows",
    )
    add("--bootstrap", type=int, metavar="N", help="add intervals from N replicates, such as 1000")
    add(
        "--unit",
        choices=["rows", "blocks"],
        help="what the bootstrap resamples; blocks for a panel",
    )
    add("--stability", type=int, metavar="N", help="count selections in N subsamples, such as 100")
    add("--seed", type=int, metavar="N", help="for the resampling and the folds (default 0)")
    _add_out_flag(parser, "write a report: .html, .xlsx, .md, .tex or .txt")
    add("--save", metavar="FILE", help="store the fit, for apply or rcpca.load")
    add("--save-data", action="store_true", help="store the data in it too")


def _add_by_flag(parser: argparse.ArgumentParser) -> None:
    """Add --by, which names supplementary variables."""
    help = "relate this to the components; may be repeated, and the first colours the rows"
    parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help=help)


def _add_out_flag(parser: argparse.ArgumentParser, help: str) -> None:
    """Add --out, which names files to write."""
    parser.add_argument("--out", action="append", default=[], metavar="FILE", help=help)


def _add_tuning_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the grid of values to try, and for cross-validation."""
    add = parser.add_argument_group(
        "values to try",
        "For one block, write --keep gene=5,10; so also --tau and --sparsity. "
        "--keep 'c(20,10),c(10,5)' tries two values, each with a number for each component.",
    ).add_argument
    for option, example in TUNABLE_OPTIONS.items():
        flag = f"--{option.replace('_', '-')}"
        add(flag, action="append", default=[], metavar="LIST", help=f"such as {example}")
    add("--cv", type=int, default=5, metavar="K", help="the number of folds (default 5)")
    add("--repeats", type=int, default=1, metavar="N", help="how often to repeat with new folds")
    add("--groups", metavar="COLUMN", help="hold out together the rows that have the same value")
    add("--simplest", action="store_true", help="fit the simplest within one standard error")
    add("--jobs", type=int, metavar="N", help="how many cores the folds use; -1 for all")


def _add_apply_flags(parser: argparse.ArgumentParser) -> None:
    """Add the stored fit, and the flags of `rcpca apply`."""
    add = parser.add_argument
    add("fit", metavar="FIT", help="a file from fit --save or rcpca.save")
    add(
        "--predict",
        metavar="BLOCK",
        help="predict this block from the others; a response is predicted anyway",
    )
    add(
        "--partial",
        action="store_true",
        help="score rows that lack a block, as predicting does anyway",
    )
    _add_out_flag(parser, "write the table as .csv, .tsv or .xlsx, in place of printing it")


def _add_catalog_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `rcpca catalog`."""
    parser.add_argument("--options", help='for every method, such as "scale=true, na=drop"')
    parser.add_argument("--response", metavar="BLOCK", help="for the methods that need one")


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add the files, and the flags that say where the data is."""
    add = parser.add_argument_group("data").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="text, a workbook, Parquet, h5ad, h5mu, rds or rda: each file or sheet is a block "
        "(NAME=FILE names it), or one flat file has the blocks that the spec defines",
    )
    add("--dataset", metavar="NAME", help=f"one of {', '.join(datasets.names())}")
    add(
        "--metadata",
        action="append",
        default=[],
        metavar="FILE",
        help="columns about the rows that are in no block",
    )
    add("--by-position", action="store_true", help="match the files' rows by order, not by label")


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file, and --for, which limits them to one."""
    group = parser.add_argument_group(
        "reading", "These apply to all the files. After --for, they apply to that one alone."
    )

    def add(flag: str, metavar: str | None, help: str, **options: Any) -> None:
        group.add_argument(
            flag,
            action=_StoreInScope,
            default=argparse.SUPPRESS,
            metavar=metavar,
            help=help,
            **options,
        )

    add("--for", "FILE", "a file, its NAME, a sheet, or the word metadata", dest="scope")
    add("--sheet", "NAME", "read this sheet only; may be repeated", const=list)
    add("--id", "COLUMN", "the row labels; repeat if files differ", const=list)
    add("--no-id", None, "there are no row labels", dest="id", nargs=0, const=False)
    add("--header", None, "whether the first row holds names", choices=["yes", "no"])
    add("--header-row", "N", "the header's row, from 1; or 1,2 for blocks above variables")
    add("--skip", "N", "the number of lines to skip at the top", type=int)
    add("--sep", "SEP", "the separator, such as ';' or tab")
    add("--decimal", "MARK", "the decimal mark, '.' or ','")
    add("--encoding", "NAME", "the text encoding, such as cp1250")
    add("--transpose", None, "the features are in rows", nargs=0, const=True)
    add("--no-transpose", None, "they are in columns", dest="transpose", nargs=0, const=False)
    add("--label-pattern", "REGEX", r"cut each row label to what this matches, such as 'S\d+'")
    add("--number-names", None, "number duplicate or unnamed columns", nargs=0, const=True)
    add(
        "--exclude",
        "NAME",
        "exclude a column, a row, or the rows with COLUMN=VALUE; * is any text; may be repeated",
        const=list,
    )
    add("--only", "COLUMN", "keep only these columns, as in 'LFQ *'; may be repeated", const=list)
    add("--every", "K", "make a block of every K columns, as for napping", type=int)
    add(
        "--prefix",
        "SIGN",
        "make blocks by what precedes SIGN; or repeat with each prefix",
        const=list,
    )
    add("--rows", "COLUMN", "in a long table, the individuals; may be repeated", const=list)
    add("--blocks", "COLUMN", "in a long table, the blocks; without it, the file is one")
    add("--variables", "COLUMN", "in a long table, the variables' names", const=list)
    add("--values", "COLUMN", "in a long table, the values; may be repeated", const=list)
    add("--average", None, "in a long table, average any replicates", nargs=0, const=True)
