"""`rcpca fit`, `rcpca tune` and `rcpca validate`: from files to a fit and its report."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._arguments import check_integer
from rcpca._writing import resolve_output_path
from rcpca.cli.arguments import TUNABLE_OPTIONS
from rcpca.cli.console import format_command, format_reading_flags, print_note
from rcpca.cli.data import SpecExpectations, encode_selected, has_data, load_inputs, select_data
from rcpca.cli.files import check_no_overwrite, split_file_argument
from rcpca.cli.inputs import Inputs
from rcpca.data.containers import UserData
from rcpca.errors import DataError, RcpcaWarning, SpecError, warn
from rcpca.exporting.export import check_report_path, write_report
from rcpca.exporting.study import DataSource, Study
from rcpca.fitting import certify, fit
from rcpca.inference.bootstrap import bootstrap
from rcpca.inference.permutation_test import permutation_test
from rcpca.inference.rotate import rotate
from rcpca.inference.stability import stability
from rcpca.inference.tune import Tuning, tune
from rcpca.inference.validate import Validation, validate
from rcpca.result import Result, get_record
from rcpca.spec.model import Model
from rcpca.spec.values import quote_name
from rcpca.storing import save

# Stability selection permutes a response this often, for a threshold at the 5% level.
_N_STABILITY_PERMUTATIONS = 19


def run_fit(arguments: argparse.Namespace) -> str:
    """Return the summaries of any validation, of the fit, and of its analyses."""
    with _load_data(arguments) as (data, by):
        validation = None
        if arguments.validate:
            validation = validate(arguments.spec, data, seed=arguments.seed or 0)
        return _fit_and_report(arguments, arguments.spec, data, by, validation=validation)


def run_tune(arguments: argparse.Namespace) -> str:
    """Return the summaries of the tuning, of the chosen model's fit, and of its analyses."""
    grid = _parse_grid(arguments)
    if not any(grid.values()):
        raise SpecError("there is nothing to tune. Give values to try, such as --tau 0.1,0.5,1.")
    with _load_data(arguments) as (data, by):
        tuning = tune(arguments.spec, data, **grid, **_get_cv_options(arguments))
    model = tuning.simplest if arguments.simplest else tuning.best
    return _fit_and_report(arguments, model, data, by, tuning=tuning)


def run_validate(arguments: argparse.Namespace) -> str:
    """Return the summaries of the validation, of any tuning on all the rows, and of the fit."""
    grid = _parse_grid(arguments)
    cv_options = _get_cv_options(arguments)
    if arguments.simplest and not any(grid.values()):
        raise SpecError("--simplest chooses among values to try, such as --ncomp 1,2,3; give some.")
    with _load_data(arguments) as (data, by):
        validation = validate(
            arguments.spec, data, simplest=arguments.simplest, **grid, **cv_options
        )
    model = validation.model
    tuning = None
    if any(grid.values()):
        tuning = tune(arguments.spec, data, **grid, **cv_options)
        model = tuning.simplest if arguments.simplest else tuning.best
    return _fit_and_report(arguments, model, data, by, tuning=tuning, validation=validation)


# Flags and data


def _parse_grid(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values to try for each option; None for an option that is not tuned."""
    return {
        option: _parse_candidates(option, getattr(arguments, option, ()))
        for option in TUNABLE_OPTIONS
    }


def _parse_candidates(option: str, texts: Sequence[str]) -> Any:
    """Return the list of ``--keep 5,10``, or the mapping of ``--keep gene=5,10 --keep fat=2,4``."""
    by_block: dict[str, list[str]] = {}
    for text in texts:
        block, _, listed = text.rpartition("=")
        values = re.split(r",(?![^()]*\))", listed)  # at commas, but not within c(20, 10)
        by_block.setdefault(block, []).extend(value.strip() for value in values)
    if "" not in by_block:
        return by_block or None
    if len(by_block) > 1:
        raise SpecError(f"give --{option} either one list, or a list for each block; not both.")
    return by_block[""]


def _get_cv_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for cross-validation that `tune` and `validate` share."""
    return {
        "cv": arguments.cv,
        "repeats": arguments.repeats,
        "groups": arguments.groups,
        "seed": arguments.seed or 0,
        "n_jobs": arguments.jobs,
    }


@contextmanager
def _load_data(arguments: argparse.Namespace) -> Iterator[tuple[UserData, list[pd.Series]]]:
    """Check the flags, and yield the data and the columns of --by.

    An error about the data in the `with` block gets remedies, as with `load_inputs`.
    """
    _check_spec_position(arguments)
    _check_analysis_flags(arguments)
    _check_output_files(arguments)
    spec = arguments.spec
    grid = _parse_grid(arguments)
    if not has_data(arguments):
        raise DataError("there is no data. Name its files after the spec, or try --dataset wine.")

    def dry_run(inputs: Inputs, arguments: argparse.Namespace) -> None:
        encode_selected(select_data(inputs, arguments, spec, grid))

    with load_inputs(arguments, SpecExpectations.from_spec(spec), dry_run) as inputs:
        selected = select_data(inputs, arguments, spec, grid)
        yield selected.data, selected.by


def _check_spec_position(arguments: argparse.Namespace) -> None:
    """Raise if the first argument, which should be the spec, looks like a file."""
    if "~" in arguments.spec:
        return
    path = arguments.spec[:200]  # the system may refuse a longer name
    if Path(path).suffix in (".csv", ".tsv", ".xlsx") or os.path.isfile(path):
        raise SpecError(
            f'the spec comes before the files: rcpca {arguments.command} "super ~ ." FILE...'
        )


def _check_analysis_flags(arguments: argparse.Namespace) -> None:
    """Raise for a flag that would have no effect, and for an invalid number of resamples."""
    if arguments.save_data and not arguments.save:
        raise SpecError("--save-data adds the data to the file of --save; give that too.")
    if arguments.unit and arguments.bootstrap is None:
        raise SpecError("--unit says what --bootstrap resamples; give that too.")
    if arguments.resample and arguments.permutations is None:
        raise SpecError("--resample says how --permutations are generated; give that too.")

    uses_seed = arguments.command != "fit" or arguments.validate
    for name, minimum in (("permutations", 1), ("bootstrap", 2), ("stability", 1)):
        n_resamples = getattr(arguments, name)
        if n_resamples is not None:
            check_integer(f"--{name}", n_resamples, minimum)
            uses_seed = True
    if arguments.seed is not None and not uses_seed:
        raise SpecError(
            "--seed is for --permutations and --bootstrap, --stability, and the folds of "
            "--validate. To seed the fit itself, use the option seed in the spec."
        )


def _check_output_files(arguments: argparse.Namespace) -> None:
    """Raise, before any work is done, if a file of --out or --save cannot be written."""
    targets = [check_report_path(out) for out in arguments.out]
    if arguments.save:
        save_target = resolve_output_path(arguments.save)
        if save_target in targets:
            raise SpecError("--save and --out name the same file. Choose another name for one.")
        targets.append(save_target)
    check_no_overwrite(targets, arguments)


# The fit and its analyses


def _fit_and_report(
    arguments: argparse.Namespace,
    spec: str | Model,
    data: UserData,
    by: Sequence[pd.Series],
    tuning: Tuning | None = None,
    validation: Validation | None = None,
) -> str:
    """Fit the model, run the requested analyses, write the files, and return the summaries."""
    result = fit(spec, data)
    if arguments.certify:
        result = certify(result)
    labels = get_record(result).rows.labels
    by = [_reindex_column(column, labels) for column in by]

    _warn_if_groups_ignored(arguments, result.model)
    seed = arguments.seed or 0
    test = None
    if arguments.permutations is not None:
        resample = arguments.resample or "flip"
        test = permutation_test(result, arguments.permutations, resample=resample, seed=seed)
    intervals = None
    if arguments.bootstrap is not None:
        intervals = bootstrap(result, arguments.bootstrap, unit=arguments.unit or "rows", seed=seed)
    frequencies = None
    if arguments.stability is not None:
        n_permutations = 0 if result.model.response is None else _N_STABILITY_PERMUTATIONS
        frequencies = stability(result, arguments.stability, permutations=n_permutations, seed=seed)
    rotation = rotate(result) if arguments.rotate else None
    first_by = by[0] if by else None
    study = Study.from_analyses(
        result, first_by, test, intervals, tuning, validation, frequencies, rotation, by[1:]
    )
    study = replace(study, source=_describe_source(arguments))

    if arguments.save:
        _save_fit(result, arguments.save, arguments.save_data)
    for out in arguments.out:
        print_note(f"wrote {write_report(study, out)}")
    return _format_summaries(study)


def _describe_source(arguments: argparse.Namespace) -> DataSource:
    """Return what was read. The files have no folders, which mean nothing to a report's reader."""
    flags = ["--by-position"] if arguments.by_position else []
    flags += format_reading_flags(arguments.reading)
    return DataSource(
        arguments.dataset,
        [os.path.basename(split_file_argument(file)[1]) for file in arguments.files],
        [os.path.basename(path) for path in arguments.metadata],
        format_command(flags),
    )


def _reindex_column(column: pd.Series, labels: pd.Index) -> pd.Series:
    """Reindex a labelled column by the fit's rows, with a missing value for each that it lacks."""
    is_labelled = column.index.is_unique and not isinstance(column.index, pd.RangeIndex)
    return column.reindex(labels) if is_labelled and labels.isin(column.index).any() else column


def _warn_if_groups_ignored(arguments: argparse.Namespace, model: Model) -> None:
    """Warn if --groups is given, and a test or a bootstrap will treat the rows as independent."""
    groups = getattr(arguments, "groups", None)
    bootstraps_rows = arguments.bootstrap is not None and arguments.unit != "blocks"
    resamples_rows = bootstraps_rows or arguments.permutations is not None
    if groups and resamples_rows and not model.options.subject:
        warn(
            "--groups keeps rows together only in folds. For --permutations and --bootstrap to do "
            f"so too, write subject={quote_name(groups)} in the spec instead.",
            RcpcaWarning,
        )


def _save_fit(result: Result, path: str, with_data: bool) -> None:
    """Store the fit, and print what the file discloses of the data."""
    if with_data:
        contents = "with its data"
    elif get_record(result).pipeline.blocks_storing_rows:
        contents = "with its scores and the rows of its kernel blocks"
    else:
        contents = "with its scores but not its data"
    saved_path = save(result, path, with_data)
    print_note(f"saved the fit in {saved_path}, {contents}")


def _format_summaries(study: Study) -> str:
    """Return the study's summaries as text, with the cross-validated ones first."""
    cross_validated = [part for part in (study.validation, study.tuning) if part is not None]
    summaries = [part.summary() for part in cross_validated]
    summaries += replace(study, validation=None, tuning=None).collect_summaries()
    return "\n\n".join(map(str, summaries))
