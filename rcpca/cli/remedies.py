"""The search for remedies, in terms of the command's flags. Imported only after an error."""

import argparse
import contextlib
import io
from collections.abc import Callable
from typing import Any

from rcpca.cli.console import format_command, format_flag, format_reading_flags
from rcpca.cli.files import FlagsByScope, InputFiles, list_scopes
from rcpca.cli.inputs import Inputs, combine_tables
from rcpca.errors import DataError, SpecError
from rcpca.io.loading import SheetId
from rcpca.io.remedies.search import add_remedies
from rcpca.io.remedies.trial import Change, Stage, Trial


def add_flag_remedies(
    error: DataError | SpecError,
    files: InputFiles,
    inputs: Inputs | None,
    dry_run: Callable[[Inputs, argparse.Namespace], object],
) -> DataError | SpecError:
    """Return the error of a failed command, extended with the flags that take `dry_run` further.

    `inputs` is None if the command failed before it had combined the tables of its `files`.
    """
    if not files.sheets:  # released before the fit, to save memory
        return error

    def run_trial(trial: Trial) -> None:
        """Repeat the steps of `load_inputs` with changed flags, and note each stage."""
        arguments = _add_flags(files.arguments, _to_flags(trial.change, files))
        trial_files = InputFiles(arguments, files.expectations, files.loaders, trial.try_read_sheet)
        blocks = trial_files.collect_blocks()
        trial.stage = Stage.MATCHING
        trial_inputs = combine_tables(trial_files, blocks, trial.match_rules)
        try:
            dry_run(trial_inputs, arguments)
        finally:
            trial.stage = _infer_stage(trial_inputs)

    def format_change(change: Change) -> str:
        return _format_flags(_to_flags(change, files), files.flags)

    # The user has seen the notes on the real read, and those of the trials would only confuse.
    with contextlib.redirect_stderr(io.StringIO()):
        if inputs is not None:
            stage = _infer_stage(inputs)
        else:
            stage = Stage.MATCHING if _can_collect_blocks(files) else Stage.PARSING
        return add_remedies(error, files.sheets, stage, run_trial, format_change)


def _infer_stage(inputs: Inputs) -> Stage:
    """Return the stage that a subcommand has reached with its inputs."""
    return Stage.MATCHING if inputs.match_note is None else Stage.CONVERTING


def _can_collect_blocks(files: InputFiles) -> bool:
    """Return True if the parsed files pass their checks. This parses nothing again."""
    try:
        files.collect_blocks()
    except (DataError, SpecError):
        return False
    return True


def _to_flags(change: Change, files: InputFiles) -> FlagsByScope:
    """Convert a change to flags. A flag gets no --for if applying it to all files is equivalent."""
    arguments = files.arguments
    block_sheets = [sheet_id for sheet_id in files.sheets if not sheet_id.is_metadata]

    def can_be_global(sheet_id: SheetId, keyword: str, value: Any) -> bool:
        """Return True if a flag for one sheet can be given without --for."""
        if keyword == "by_position":
            return True
        # Appended after the user's own --for, a flag would apply to that file alone.
        if sheet_id.is_metadata or arguments.scope:
            return False
        if any(keyword in flags for flags in files.flags.values()):
            return False
        if keyword == "sheet":
            return {other.path for other in block_sheets} == {sheet_id.path}
        return all(change.get(other, {}).get(keyword) == value for other in block_sheets)

    flags: FlagsByScope = {"": {}}  # the flags for all files must precede any --for
    for sheet_id, keywords in change.items():
        for keyword, value in keywords.items():
            if can_be_global(sheet_id, keyword, value):
                scope = ""
            else:
                scope = _choose_scope(sheet_id, keyword, arguments)
            flags.setdefault(scope, {})[keyword] = _to_flag_value(keyword, value)
    return {scope: values for scope, values in flags.items() if values}


def _choose_scope(sheet_id: SheetId, keyword: str, arguments: argparse.Namespace) -> str:
    """Return the scope under which a flag for one sheet overrides any that the user gave."""
    all_scopes = map(list_scopes, arguments.files)
    data_file_scopes = next((scopes for scopes in all_scopes if sheet_id.path in scopes), None)
    if sheet_id.is_metadata and data_file_scopes:  # the file's own names mean its blocks
        scopes = ["metadata"]
        default = "metadata"
    else:
        scopes = data_file_scopes or list_scopes(sheet_id.path)
        default = sheet_id.path
    if sheet_id.is_one_of_several and keyword != "sheet":
        scopes = [*scopes, sheet_id.name]
        default = sheet_id.name

    for scope in reversed(scopes[scopes.index(default) :]):
        if keyword in arguments.reading.get(scope, {}):
            return scope
    return default


def _to_flag_value(keyword: str, value: Any) -> Any:
    """Convert the value of a keyword of `read` to the form in which argparse stores its flag."""
    if keyword == "header":
        return "yes" if value else "no"
    if keyword == "header_row":
        return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return value


def _add_flags(arguments: argparse.Namespace, flags: FlagsByScope) -> argparse.Namespace:
    """Return a copy of the arguments with more flags. These replace, but --exclude accumulates."""
    updated = argparse.Namespace(**vars(arguments))
    updated.reading = {scope: dict(values) for scope, values in arguments.reading.items()}
    for scope, values in flags.items():
        for keyword, value in values.items():
            if keyword == "by_position":
                updated.by_position = True
                continue
            scope_flags = updated.reading.setdefault(scope, {})
            if keyword == "exclude":
                value = [*scope_flags.get(keyword, ()), *value]
            scope_flags[keyword] = value
    return updated


def _format_flags(flags: FlagsByScope, user_flags: FlagsByScope) -> str:
    """Return flags as text to append to the command, with a comment on any that they replace."""
    replaced_words = []
    for scope, values in flags.items():
        for keyword in values:
            if keyword != "exclude" and keyword in user_flags.get(scope, {}):
                replaced_words += format_flag(keyword, user_flags[scope][keyword])
    text = format_command(format_reading_flags(flags))
    return f"{text}  # in place of {format_command(replaced_words)}" if replaced_words else text
