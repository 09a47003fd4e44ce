"""The command's flags."""

import argparse
from collections.abc import Sequence
from typing import Any

from rcpca import datasets
from rcpca._version import __version__
from rcpca.report.text import wrap
from rcpca.spec.options import reference

TUNED = {
    "tau": "0.1,0.5,1",
    "m": "1,2,4",
    "tau_super": "0,1",
    "keep": "5,10,20",
    "sparsity": "0.1,0.3",
    "ncomp": "1,2,3",
}

_FIRST_ARGUMENT = {"fit": "SPEC ", "tune": "SPEC ", "validate": "SPEC ", "apply": "FIT "}

# argparse takes any start of a flag that no other shares. Those of these flags keep their meaning.
_SHORTEST = {
    "--encoding": "--e",
    "--header": "--hea",
    "--no-id": "--n",
    "--rows": "--ro",
    "--sep": "--se",
    "--values": "--val",
}


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Return the flags. Those for reading are in `reading`, by the file that they are for."""
    parser, commands = _parsers()
    words = list(map(_in_full, argv))
    # A subcommand's own parser can take files and flags in any order; the top one cannot.
    if words and words[0] in commands:
        given = argparse.Namespace(words=list(argv[1:]), given=set())
        return commands[words[0]].parse_intermixed_args(words[1:], given)
    return parser.parse_args(words)


def _in_full(word: str) -> str:
    start, equals, value = word.partition("=")
    for flag, shortest in _SHORTEST.items():
        if start.startswith(shortest) and flag.startswith(start):
            return flag + equals + value
    return word


class _Once(argparse.Action):
    """Store a flag's one value. argparse itself would let a second take the place of the first."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, value: Any, flag: str | None = None
    ) -> None:
        if flag and self.dest in namespace.given and getattr(namespace, self.dest) != value:
            parser.error(f"argument {flag}: given twice, and it takes one value")
        namespace.given.add(self.dest)
        setattr(namespace, self.dest, value)


class _ForFile(argparse.Action):
    """Store a flag under the file of the last --for, or under "" if none came before it."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, value: Any, flag: str | None = None
    ) -> None:
        if self.dest == "scope":
            namespace.scope = value
        namespace.reading = {name: dict(said) for name, said in namespace.reading.items()}
        said = namespace.reading.setdefault(namespace.scope, {})
        is_switch, may_repeat = self.nargs == 0, self.const is list
        if self.dest == "id" and "id" in said and (said["id"] is False) != is_switch:
            parser.error("argument --no-id: not allowed with argument --id")
        value = self.const if is_switch else value
        if may_repeat:
            said[self.dest] = [*said.get(self.dest, []), value]
        elif self.dest != "scope" and said.setdefault(self.dest, value) != value:
            parser.error(f"argument {flag}: given twice for the same files; see --for")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(prog="rcpca", description="Regularized Consensus PCA.")
    parser.add_argument("--version", action="version", version=f"rcpca {__version__}")
    subparsers = parser.add_subparsers(
        required=True, metavar="{inspect,fit,tune,validate,apply,catalog}"
    )
    options = []
    for name, default, values, text in reference():
        allowed = f"{values}; default {default}" if default else values
        options.append(wrap(f"{text} ({allowed})", f"  {name:<13}"))
    of_a_spec: dict[str, Any] = {
        "epilog": "options of a spec, after '|':\n" + "\n".join(options),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    commands = {
        "inspect": subparsers.add_parser(
            "inspect",
            help="show what is read from files, and what looks wrong",
            description="Read files as fit does, and fit nothing. Show each block, how the rows "
            "meet, what was set aside, what looks wrong, and a command to start from.",
        ),
        "fit": subparsers.add_parser(
            "fit",
            help="fit a model and print its summary",
            description="Fit a model and print its summary.",
            **of_a_spec,
        ),
        "tune": subparsers.add_parser(
            "tune",
            help="choose a model's options by cross-validation",
            description="Score every combination of the given values on held-out rows, then fit "
            "the best.",
            **of_a_spec,
        ),
        "validate": subparsers.add_parser(
            "validate",
            help="estimate how well a response is predicted in new rows",
            description="Score the predictions of held-out rows, with any tuning done within each "
            "fold. Then tune and fit on all the rows.",
            **of_a_spec,
        ),
        "apply": subparsers.add_parser(
            "apply",
            help="score and predict new rows with a stored fit",
            description="Apply a stored fit to new rows. The columns are any predictions and the "
            "probabilities of their levels, then the consensus, then each block's scores.",
        ),
        "catalog": subparsers.add_parser(
            "catalog",
            help="list the known methods, or compare them on data",
            description="List the known methods. Given data, fit them all and compare them.",
        ),
    }
    for command in commands.values():
        command.register("action", None, _Once)
    _add_by(commands["inspect"])
    _add_fitting(commands["fit"])
    commands["fit"].add_argument(
        "--validate", action="store_true", help="score a response on held-out rows, in five folds"
    )
    for name in ("tune", "validate"):
        _add_fitting(commands[name])
        _add_tuning(commands[name])
    _add_applying(commands["apply"])
    add = commands["catalog"].add_argument
    add("--options", help='for every method, such as "scale=true, na=drop"')
    add("--response", metavar="BLOCK", help="for the methods that need one")
    for name, command in commands.items():
        _add_data(command)
        _add_reading(command)
        command.set_defaults(command=name, scope="", reading={})
        command.usage = f"%(prog)s {_FIRST_ARGUMENT.get(name, '')}[FILE ...] [flags]"
    return parser, commands


def _add_fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("spec", metavar="SPEC", help='such as "super ~ A(X1) + B(X2) | m=4"')
    add("--certify", action="store_true", help="try to prove the optimum global")
    _add_by(command)
    add("--rotate", action="store_true", help="also turn the components, each into few blocks")
    add("--permutations", type=int, metavar="N", help="test what the blocks share, such as 999")
    add(
        "--resample", choices=["flip", "shuffle"], help="how to permute; shuffle for few, even rows"
    )
    add("--bootstrap", type=int, metavar="N", help="add intervals from N draws, such as 1000")
    add("--unit", choices=["rows", "blocks"], help="what the bootstrap draws; blocks for a panel")
    add("--stability", type=int, metavar="N", help="count selections in N refits, such as 100")
    add("--seed", type=int, metavar="N", help="for the draws and the folds (default 0)")
    _add_out(command, "write a report: .html, .xlsx, .md, .tex or .txt")
    add("--save", metavar="FILE", help="store the fit, for apply or rcpca.load")
    add("--save-data", action="store_true", help="store the data in it too")


def _add_by(command: argparse.ArgumentParser) -> None:
    help = "relate this to the components; may be repeated, and the first colours the rows"
    command.add_argument("--by", action="append", default=[], metavar="COLUMN", help=help)


def _add_tuning(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "values to try",
        "For one block, write --keep gene=5,10; so also --tau and --sparsity. "
        "--keep 'c(20,10),c(10,5)' tries two values, each with a number for each component.",
    ).add_argument
    for option, example in TUNED.items():
        flag = f"--{option.replace('_', '-')}"
        add(flag, action="append", default=[], metavar="LIST", help=f"such as {example}")
    add("--cv", type=int, default=5, metavar="K", help="the number of folds (default 5)")
    add("--repeats", type=int, default=1, metavar="N", help="how often to split the rows afresh")
    add("--groups", metavar="COLUMN", help="hold out together the rows that have the same value")
    add("--simplest", action="store_true", help="fit the simplest within one standard error")
    add("--jobs", type=int, metavar="N", help="how many cores the folds use; -1 for all")


def _add_applying(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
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
    _add_out(command, "write the table as .csv, .tsv or .xlsx, in place of printing them")


def _add_out(command: argparse.ArgumentParser, help: str) -> None:
    command.add_argument("--out", action="append", default=[], metavar="FILE", help=help)


def _add_data(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("data").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="text, a workbook, Parquet, h5ad, h5mu, rds or rda: a block a file or a sheet "
        "(NAME=FILE names it), or one flat file whose blocks the spec defines",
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


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "reading", "These hold for all the files. After --for, they hold for that one alone."
    )

    def add(flag: str, metavar: str | None, help: str, **more: Any) -> None:
        group.add_argument(
            flag, action=_ForFile, default=argparse.SUPPRESS, metavar=metavar, help=help, **more
        )

    add("--for", "FILE", "a file, its NAME, a sheet, or the word metadata", dest="scope")
    add("--sheet", "NAME", "read this sheet only; may be repeated", const=list)
    add("--id", "COLUMN", "the row labels; repeat if files differ", const=list)
    add("--no-id", None, "there are no row labels", dest="id", nargs=0, const=False)
    add("--header", None, "whether the first row holds names", choices=["yes", "no"])
    add("--header-row", "N", "the header's row, from 1; or 1,2 for blocks above variables")
    add("--skip", "N", "lines to pass over at the top", type=int)
    add("--sep", "SEP", "the separator, such as ';' or tab")
    add("--decimal", "MARK", "the decimal mark, '.' or ','")
    add("--encoding", "NAME", "the text encoding, such as cp1250")
    add("--transpose", None, "the features are in rows", nargs=0, const=True)
    add("--no-transpose", None, "they are not", dest="transpose", nargs=0, const=False)
    add("--label-pattern", "REGEX", r"cut each row label to what this finds, such as 'S\d+'")
    add("--number-names", None, "number columns with one name, or none", nargs=0, const=True)
    add(
        "--exclude",
        "NAME",
        "a column to set aside, a row, or COLUMN=VALUE for rows; * is any text; may be repeated",
        const=list,
    )
    add("--only", "COLUMN", "keep just such columns, as in 'LFQ *'; may be repeated", const=list)
    add("--every", "K", "make a block of every K columns, as for napping", type=int)
    add(
        "--prefix",
        "SIGN",
        "make blocks by what precedes SIGN; or repeat with each start",
        const=list,
    )
    add("--rows", "COLUMN", "in a long table, the individuals; may be repeated", const=list)
    add("--blocks", "COLUMN", "in a long table, the blocks; without it, the file is one")
    add("--variables", "COLUMN", "in a long table, the variables' names", const=list)
    add("--values", "COLUMN", "in a long table, the values; may be repeated", const=list)
    add("--average", None, "in a long table, average any repeats", nargs=0, const=True)
