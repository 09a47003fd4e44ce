"""rcpca fit and rcpca tune: from files to a report."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from rcpca._arguments import whole
from rcpca._writing import target_of
from rcpca.cli.arguments import TUNED
from rcpca.cli.console import say
from rcpca.cli.files import check_not_inputs, read_inputs
from rcpca.cli.inputs import Inputs
from rcpca.data.containers import UserData
from rcpca.errors import DataError, SpecError
from rcpca.exporting.export import check_target, write_report
from rcpca.exporting.study import Study
from rcpca.fitting import certify, fit
from rcpca.inference.bootstrap import bootstrap
from rcpca.inference.permutation_test import permutation_test
from rcpca.inference.tune import tune
from rcpca.inference.tune.result import Tuning
from rcpca.inference.validate.result import Validation
from rcpca.result import Result, record_of
from rcpca.spec.model import Model, excluded_from, named_beside, terms_of
from rcpca.spec.parser import parse
from rcpca.storing import save


def run_fit(arguments: argparse.Namespace) -> str:
    """Return the summaries of the fit and its analyses."""
    data, by = checked_data(arguments)
    return "\n\n".join(map(str, study_of(arguments, arguments.spec, data, by).summaries()))


def run_tune(arguments: argparse.Namespace) -> str:
    """Return the summary of the tuning, and then those of the chosen model."""
    grid = grid_in(arguments)
    if not any(grid.values()):
        raise SpecError("there is nothing to tune. Give values to try, such as --tau 0.1,0.5,1.")
    data, by = checked_data(arguments)
    tuning = tune(arguments.spec, data, **grid, **folds_in(arguments))
    model = tuning.simplest if arguments.simplest else tuning.best
    *of_the_fit, of_the_tuning = study_of(arguments, model, data, by, tuning).summaries()
    return "\n\n".join(map(str, [of_the_tuning, *of_the_fit]))


def grid_in(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values to try of each option; None for one that is not tuned."""
    return {option: _values_to_try(option, getattr(arguments, option)) for option in TUNED}


def folds_in(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the other arguments that `tune` and `validate` share."""
    folds = {name: getattr(arguments, name) for name in ("cv", "repeats", "groups")}
    return folds | {"seed": arguments.seed or 0, "n_jobs": arguments.jobs}


def _values_to_try(option: str, given: Sequence[str]) -> Any:
    """Return the list of ``--keep 5,10``, or the mapping of ``--keep gene=5,10 --keep fat=2,4``."""
    by_block: dict[str, list[str]] = {}
    for text in given:
        block, _, values = text.rpartition("=")
        by_block.setdefault(block, []).extend(value.strip() for value in values.split(","))
    if "" in by_block and len(by_block) > 1:
        raise SpecError(f"give --{option} either one list, or a list for each block; not both.")
    return by_block.get("", by_block) or None


class _Names(NamedTuple):
    """What a spec says of the data, which decides how its files are taken."""

    whole: tuple[str, ...] = ()
    any_way: tuple[str, ...] = ()
    response: str | None = None
    defines_blocks: bool = False

    @classmethod
    def of(cls, spec: str) -> Self:
        try:
            model = parse(spec)
        except SpecError:
            return cls()  # fit will say so, with advice from the data's names
        terms = {term.name.text: term for term in terms_of(model) if term.name}
        whole = tuple(name for name, term in terms.items() if not term.selections)
        beside = [name.text for name in excluded_from(model)] + [n for _, n in named_beside(model)]
        # A bare response may be a column.
        defines_blocks = len(whole) < len(terms) and set(whole) <= {model.response}
        return cls(whole, (*terms, *beside), model.response, defines_blocks)

    def stays_whole(self, name: str, frame: pd.DataFrame) -> bool:
        """Whether the spec needs a table with two header rows as one."""
        blocks, variables = (frame.columns.get_level_values(k) for k in (0, 1))
        is_named = name in self.any_way and name not in blocks
        return is_named or (self.defines_blocks and variables.is_unique)

    def spared(self, inputs: Inputs) -> list[str]:
        """Return the blocks that keep a column although --by names it: the spec asks for it."""
        return [
            name
            for name in self.any_way
            if isinstance(block := inputs.blocks.get(name), pd.DataFrame)
            and (block.shape[1] == 1 or name == self.response)
        ]


def checked_data(arguments: argparse.Namespace) -> tuple[UserData, pd.Series | None]:
    """Return the data and the column of --by, having refused what could not be done with them."""
    _check_flags(arguments)
    names = _Names.of(arguments.spec)
    if (inputs := read_inputs(arguments, names.stays_whole, named=names.whole)) is None:
        raise DataError("there is no data. Name its files after the spec, or try --dataset wine.")
    # A file beside a spec that defines its blocks is one flat table, not a block for '.' to take.
    is_flat = len(inputs.blocks) == 1 and names.defines_blocks
    by = None if arguments.by is None else inputs.column(arguments.by, "--by")
    for flag, name in (("--by", arguments.by), ("--groups", getattr(arguments, "groups", None))):
        if name is not None and not names.defines_blocks:
            inputs.set_aside(name, flag, names.spared(inputs))
    return inputs.as_data(is_flat), by


def _check_flags(arguments: argparse.Namespace) -> None:
    spec = arguments.spec
    if "~" not in spec and (
        Path(spec[:200]).suffix in (".csv", ".tsv", ".xlsx") or os.path.isfile(spec[:200])
    ):
        raise SpecError(
            f'the spec comes before the files: rcpca {arguments.command} "super ~ ." FILE...'
        )
    if arguments.save_data and not arguments.save:
        raise SpecError("--save-data adds the data to the file of --save; give that too.")
    if arguments.unit and arguments.bootstrap is None:
        raise SpecError("--unit says what --bootstrap draws; give that too.")
    if arguments.resample and arguments.permutations is None:
        raise SpecError("--resample says how --permutations are drawn; give that too.")
    draws = {"--permutations": (arguments.permutations, 1), "--bootstrap": (arguments.bootstrap, 2)}
    for flag, (n, least) in draws.items():
        if n is not None:
            whole(flag, n, least)
    draws_nothing = arguments.permutations is None and arguments.bootstrap is None
    if arguments.seed is not None and draws_nothing and arguments.command == "fit":
        raise SpecError(
            "--seed is for --permutations and --bootstrap. The fit's own is the option seed."
        )
    targets = [check_target(out) for out in arguments.out]
    if arguments.save:
        stored = target_of(arguments.save)
        if stored in targets:
            raise SpecError("--save and --out name the same file. Choose another name for one.")
        targets.append(stored)
    check_not_inputs(targets, arguments)


def study_of(
    arguments: argparse.Namespace,
    spec: str | Model,
    data: UserData,
    by: pd.Series | None,
    tuning: Tuning | None = None,
    validation: Validation | None = None,
) -> Study:
    """Fit, analyse, and write the files."""
    result, seed = fit(spec, data), arguments.seed or 0
    if arguments.certify:
        result = certify(result)
    rows = record_of(result).rows.labels
    if by is not None:
        is_labelled = by.index.is_unique and not isinstance(by.index, pd.RangeIndex)
        if is_labelled and rows.isin(by.index).any():
            by = by.reindex(rows)
    test = drawn = None
    if arguments.permutations is not None:
        test = permutation_test(
            result, arguments.permutations, resample=arguments.resample or "flip", seed=seed
        )
    if arguments.bootstrap is not None:
        drawn = bootstrap(result, arguments.bootstrap, unit=arguments.unit or "rows", seed=seed)
    study = Study.of(result, by, test, drawn, tuning, validation)
    if arguments.save:
        _save(result, arguments.save, arguments.save_data)
    for out in arguments.out:
        say(f"wrote {write_report(study, out)}")
    return study


def _save(result: Result, path: str, with_data: bool) -> None:
    contents = "with its data" if with_data else "with its scores but not its data"
    if not with_data and record_of(result).pipeline.holding_rows:
        contents = "with its scores and the rows of its kernel blocks"
    say(f"saved the fit in {save(result, path, with_data)}, {contents}")
