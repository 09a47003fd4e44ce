"""rcpca fit, tune and validate: from files to a report."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._arguments import whole
from rcpca._writing import target_of
from rcpca.cli.arguments import TUNED
from rcpca.cli.console import say
from rcpca.cli.files import check_not_inputs
from rcpca.cli.remedies import offering_remedies
from rcpca.cli.selecting import encoded, select_data
from rcpca.data.containers import UserData
from rcpca.errors import RcpcaWarning, SpecError, warn
from rcpca.exporting.export import check_target, write_report
from rcpca.exporting.study import Study
from rcpca.fitting import certify, fit
from rcpca.inference.bootstrap import bootstrap
from rcpca.inference.permutation_test import permutation_test
from rcpca.inference.rotate import rotate
from rcpca.inference.stability import stability
from rcpca.inference.tune import Tuning, tune
from rcpca.inference.validate import Validation, validate
from rcpca.result import Result, record_of
from rcpca.spec.model import Model
from rcpca.spec.values import quote
from rcpca.storing import save

# Of a response, for a threshold that pure noise exceeds in 1 study of 20.
_SHUFFLES = 19


def run_fit(arguments: argparse.Namespace) -> str:
    """Return the summary of any validation, and those of the fit and its analyses."""
    validation = None
    with _checked_data(arguments) as (data, by):
        if arguments.validate:
            validation = validate(arguments.spec, data, seed=arguments.seed or 0)
        return _printed(_study_of(arguments, arguments.spec, data, by, None, validation))


def run_tune(arguments: argparse.Namespace) -> str:
    """Return the summary of the tuning, and then those of the chosen model."""
    grid = _grid_in(arguments)
    if not any(grid.values()):
        raise SpecError("there is nothing to tune. Give values to try, such as --tau 0.1,0.5,1.")
    with _checked_data(arguments) as (data, by):
        tuning = tune(arguments.spec, data, **grid, **_folds_in(arguments))
    model = tuning.simplest if arguments.simplest else tuning.best
    return _printed(_study_of(arguments, model, data, by, tuning, None))


def run_validate(arguments: argparse.Namespace) -> str:
    """Return the summary of the validation, of any tuning on all the rows, and of the fit."""
    grid, folds = _grid_in(arguments), _folds_in(arguments)
    if arguments.simplest and not any(grid.values()):
        raise SpecError("--simplest chooses among values to try, such as --ncomp 1,2,3; give some.")
    with _checked_data(arguments) as (data, by):
        validation = validate(arguments.spec, data, simplest=arguments.simplest, **grid, **folds)
    model, tuning = validation.model, None
    if any(grid.values()):
        tuning = tune(arguments.spec, data, **grid, **folds)
        model = tuning.simplest if arguments.simplest else tuning.best
    return _printed(_study_of(arguments, model, data, by, tuning, validation))


def _printed(study: Study) -> str:
    """Return the summaries, with those of held-out rows first."""
    leading = [each.summary() for each in (study.validation, study.tuning) if each is not None]
    others = replace(study, validation=None, tuning=None).summaries()
    return "\n\n".join(map(str, [*leading, *others]))


def _grid_in(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values to try of each option; None for one that is not tuned."""
    return {option: _values_to_try(option, getattr(arguments, option, ())) for option in TUNED}


def _folds_in(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the other arguments that `tune` and `validate` share."""
    folds = {name: getattr(arguments, name) for name in ("cv", "repeats", "groups")}
    return folds | {"seed": arguments.seed or 0, "n_jobs": arguments.jobs}


def _values_to_try(option: str, given: Sequence[str]) -> Any:
    """Return the list of ``--keep 5,10``, or the mapping of ``--keep gene=5,10 --keep fat=2,4``."""
    by_block: dict[str, list[str]] = {}
    for text in given:
        block, _, values = text.rpartition("=")
        listed = re.split(r",(?![^()]*\))", values)  # but not within c(20, 10)
        by_block.setdefault(block, []).extend(value.strip() for value in listed)
    if "" in by_block and len(by_block) > 1:
        raise SpecError(f"give --{option} either one list, or a list for each block; not both.")
    return by_block.get("", by_block) or None


@contextmanager
def _checked_data(arguments: argparse.Namespace) -> Iterator[tuple[UserData, list[pd.Series]]]:
    """Give the data and the columns of --by. A refusal of them gets the remedies that work."""
    _check_flags(arguments)
    selected = partial(select_data, _grid_in(arguments))
    with offering_remedies(arguments, lambda *trial: encoded(selected(*trial))) as attempt:
        selection = selected(arguments, attempt)
        yield selection.data, selection.by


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
    draws = {
        "--permutations": (arguments.permutations, 1),
        "--bootstrap": (arguments.bootstrap, 2),
        "--stability": (arguments.stability, 1),
    }
    for flag, (n, least) in draws.items():
        if n is not None:
            whole(flag, n, least)
    has_draws = any(n is not None for n, _ in draws.values())
    has_folds = arguments.command != "fit" or arguments.validate
    if arguments.seed is not None and not has_draws and not has_folds:
        raise SpecError(
            "--seed is for --permutations and --bootstrap, --stability, and the folds of "
            "--validate. The fit's own is the option seed."
        )
    targets = [check_target(out) for out in arguments.out]
    if arguments.save:
        stored = target_of(arguments.save)
        if stored in targets:
            raise SpecError("--save and --out name the same file. Choose another name for one.")
        targets.append(stored)
    check_not_inputs(targets, arguments)


def _study_of(
    arguments: argparse.Namespace,
    spec: str | Model,
    data: UserData,
    by: Sequence[pd.Series],
    tuning: Tuning | None,
    validation: Validation | None,
) -> Study:
    """Fit, analyse, and write the files."""
    result, seed = fit(spec, data), arguments.seed or 0
    if arguments.certify:
        result = certify(result)
    rows = record_of(result).rows.labels
    by = [_for_rows(column, rows) for column in by]
    test = drawn = stable = None
    draws_rows = arguments.bootstrap is not None and arguments.unit != "blocks"
    if (arguments.permutations is not None or draws_rows) and not result.model.options.subject:
        _warn_of_groups(getattr(arguments, "groups", None))
    if arguments.permutations is not None:
        test = permutation_test(
            result, arguments.permutations, resample=arguments.resample or "flip", seed=seed
        )
    if arguments.bootstrap is not None:
        drawn = bootstrap(result, arguments.bootstrap, unit=arguments.unit or "rows", seed=seed)
    if arguments.stability is not None:
        shuffles = 0 if result.model.response is None else _SHUFFLES
        stable = stability(result, arguments.stability, permutations=shuffles, seed=seed)
    rotation = rotate(result) if arguments.rotate else None
    analyses = test, drawn, tuning, validation, stable, rotation
    study = Study.of(result, by[0] if by else None, *analyses, by[1:])
    if arguments.save:
        _save(result, arguments.save, arguments.save_data)
    for out in arguments.out:
        say(f"wrote {write_report(study, out)}")
    return study


def _warn_of_groups(groups: str | None) -> None:
    if groups:
        warn(
            "--groups keeps rows together only in folds. For --permutations and --bootstrap to do "
            f"so too, write subject={quote(groups)} in the spec instead.",
            RcpcaWarning,
        )


def _for_rows(column: pd.Series, rows: pd.Index) -> pd.Series:
    """Return a column with a gap for each row that its table lacks."""
    is_labelled = column.index.is_unique and not isinstance(column.index, pd.RangeIndex)
    return column.reindex(rows) if is_labelled and rows.isin(column.index).any() else column


def _save(result: Result, path: str, with_data: bool) -> None:
    contents = "with its data" if with_data else "with its scores but not its data"
    if not with_data and record_of(result).pipeline.holding_rows:
        contents = "with its scores and the rows of its kernel blocks"
    say(f"saved the fit in {save(result, path, with_data)}, {contents}")
