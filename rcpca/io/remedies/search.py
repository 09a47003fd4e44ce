"""A beam search over changes of the reading options, and the message that offers the best."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import pandas as pd

from rcpca._text import join_labels, pluralize, quote_label
from rcpca._warnings import ignore_warnings
from rcpca.data.labels import has_placeholder_names
from rcpca.errors import DataError, SpecError, get_message_and_span
from rcpca.io.loading import ParsedSheet, SheetId
from rcpca.io.matching import has_row_labels, preview_labels
from rcpca.io.remedies.changes import is_monotonic, propose_changes, propose_sheet_subsets
from rcpca.io.remedies.trial import Change, SheetCache, Stage, Trial
from rcpca.io.sheet import Table

# Repeats the user's read under the trial's change, with the trial's parser and rules. It updates
# the trial's stage as it goes, and raises whatever stops it.
TrialRunner = Callable[[Trial], None]

# After this much processor time no trial starts, unless there have been fewer than _MIN_TRIALS.
_MAX_SECONDS = 2.0
_MIN_TRIALS = 3

# A remedy combines at most this many changes.
_MAX_DEPTH = 4

# At each depth, this many trials are extended by a further change.
_BEAM_WIDTH = 4

# At most this many remedies of each kind are offered.
_MAX_OFFERS = 3

# Two errors count as the same if their messages agree in this many first characters.
_N_COMPARED_CHARACTERS = 50


def add_remedies(
    error: DataError | SpecError,
    sheets: Mapping[SheetId, ParsedSheet],
    stage: Stage,
    run_trial: TrialRunner,
    format_change: Callable[[Change], str],
) -> DataError | SpecError:
    """Return the error, extended with any changes of options that get further than the user did.

    `sheets` are those of the failed read, and `stage` is how far it got. `format_change` writes a
    change as the user would type it.
    """
    failure = Trial.from_failure(error, sheets, stage)
    with ignore_warnings():
        remedies = _RemedySearch(failure, run_trial).find_remedies()
    if not remedies:
        return error
    offers = [
        f"{_describe_outcome(trial, failure)}: {format_change(trial.change)}" for trial in remedies
    ]
    message, span = get_message_and_span(error)
    message += " Tried, and " + "\nOr, ".join(offers)
    return SpecError(message, span) if isinstance(error, SpecError) else DataError(message)


class _RemedySearch:
    """The search after one failed read.

    Attributes
    ----------
    failure : the failed read, with its full tables.
    root : the failed read with truncated tables, from which the search starts.
    """

    def __init__(self, failure: Trial, run_trial: TrialRunner) -> None:
        self.failure = failure
        self.root = failure.truncate()
        self.run_trial = run_trial
        self.deadline = time.process_time() + _MAX_SECONDS
        self.n_trials = 0

    def find_remedies(self) -> list[Trial]:
        """Return the best trials that use all sheets and labels, then any that drop some."""
        failed_stage = self.failure.stage
        if failed_stage in (Stage.PARSING, Stage.CONVERTING) and not self._reproduce_failure():
            # A fault in a later row, or in the model, would seem to be mended by any change.
            return []

        sheet_subsets = []
        if failed_stage < Stage.ALIGNING:
            sheet_subsets = self._extend(self.root, propose_sheet_subsets(self.root))
            sheet_subsets = [trial for trial in sheet_subsets if trial.stage > Stage.MATCHING]

        trials = [self.root, *self._run_beam_search()]
        best_stage = max(trial.stage for trial in trials)
        furthest = [trial for trial in trials if trial.stage == best_stage]
        best = furthest if best_stage > failed_stage else []

        by_position = []
        if best_stage is Stage.MATCHING:
            by_position = self._try_by_position(furthest[:_BEAM_WIDTH])
            if by_position:
                best = []
        elif failed_stage is Stage.MATCHING and all(map(_transposes_all_tables, best)):
            # Tables with the same variables also match when transposed. They may instead have the
            # same individuals under other labels, unless they have far more rows than columns.
            shapes = [table.frame.shape for table in self.failure.tables.values()]
            if all(n_rows <= 5 * n_columns for n_rows, n_columns in shapes):
                by_position = self._try_by_position([self.root])
        return [*_drop_duplicates(best)[:_MAX_OFFERS], *sheet_subsets[:_MAX_OFFERS], *by_position]

    def _reproduce_failure(self) -> bool:
        """Parse the first rows with no change, and return True if the same error occurs.

        This also gives the root its sheets' header rows, which the failed read did not keep.
        """
        trial = self._run({}, cache={})
        for key in trial.sheets.keys() & self.root.sheets.keys():
            self.root.sheets[key] = replace(self.root.sheets[key], header=trial.sheets[key].header)
        return trial.error[:_N_COMPARED_CHARACTERS] == self.failure.error[:_N_COMPARED_CHARACTERS]

    def _run_beam_search(self) -> list[Trial]:
        """Try each change, and while none succeeds, extend the trials that made most progress."""
        trials: list[Trial] = []
        beam = [self.root]
        for _ in range(_MAX_DEPTH):
            promising = []
            for parent in beam:
                for trial in self._extend(parent, propose_changes(parent)):
                    trials.append(trial)
                    has_progressed = trial.progress > parent.progress
                    if has_progressed or (parent is self.root and _may_reveal_labels(trial)):
                        promising.append(trial)
            if any(trial.stage is Stage.DONE for trial in trials):
                break
            ranked = sorted(_drop_duplicates(promising), key=lambda t: t.progress, reverse=True)
            beam = ranked[:_BEAM_WIDTH]
        return trials

    def _try_by_position(self, parents: list[Trial]) -> list[Trial]:
        """Add matching by position to each parent. Return the first trial that aligns, if any."""
        for parent in parents:
            first_sheet = next(iter(parent.sheets))
            change = _merge_changes(parent.change, {first_sheet: {"by_position": True}})
            # Matching by position needs the true numbers of rows, so use the full tables.
            trial = self._run(change, self.failure.cache)
            if trial.stage > Stage.ALIGNING:
                return [trial]
        return []

    def _extend(self, parent: Trial, steps: Iterable[Change]) -> list[Trial]:
        """Try the parent's change plus each step while time lasts. Return the plausible trials."""
        trials = []
        tried_steps = []
        for step in steps:
            if time.process_time() > self.deadline and self.n_trials >= _MIN_TRIALS:
                break
            overrides_parent = any(step[key].keys() & parent.change.get(key, {}) for key in step)
            if not overrides_parent and step not in tried_steps:
                tried_steps.append(step)
                trials.append(self._run(_merge_changes(parent.change, step), self.root.cache))
        return [trial for trial in trials if _is_plausible(trial)]

    def _run(self, change: Change, cache: SheetCache) -> Trial:
        """Run one trial, and return it with its outcome."""
        trial = Trial(change, cache)
        self.n_trials += 1
        try:
            self.run_trial(trial)
        except Exception as error:  # however wrong options fail, the user needs the original error
            trial.record_error(error)
        else:
            trial.stage = Stage.DONE
        return trial


def _merge_changes(change: Change, step: Change) -> Change:
    """Return the union of two changes, sheet by sheet."""
    return {key: change.get(key, {}) | step.get(key, {}) for key in change | step}


def _may_reveal_labels(trial: Trial) -> bool:
    """Return True if a trial is worth extending without progress, since row labels may be found.

    That is so if it stopped at matching the rows, or has another header in which to seek `id`.
    """
    has_new_header_and_id = any(
        "header_row" in keywords and trial.sheets[key].options.id_columns
        for key, keywords in trial.change.items()
    )
    return has_new_header_and_id or trial.stage is Stage.MATCHING


def _drop_duplicates(trials: list[Trial]) -> list[Trial]:
    """Keep the first of any trials whose tables have the same shapes and top left corners."""
    unique: dict[str, Trial] = {}
    for trial in trials:
        frames = [table.frame for table in trial.tables.values()]
        fingerprint = [(frame.shape, frame.iloc[:50, :50].to_csv()) for frame in frames]
        unique.setdefault(repr(fingerprint), trial)
    return list(unique.values())


def _is_plausible(trial: Trial) -> bool:
    """Return False for a trial whose tables are nonsense, even if they raised no error."""
    tables = trial.tables
    has_label_pattern = "label_pattern" in trial.changed_keywords
    for key in trial.change.keys() & tables.keys():
        keywords = trial.change[key]
        frame = tables[key].frame
        if len(frame) < 2 or _is_unsplit_text(tables[key]):
            return False
        ids = frame.columns if trial.sheets[key].options.transpose else frame.index
        if keywords.get("id") and not _can_be_identifiers(ids):
            return False
        # Numbers that merely count the features occur in many labels by chance.
        if "transpose" in keywords and has_label_pattern and has_placeholder_names(frame.index):
            return False
    if _transposes_all_tables(trial):
        return not all(has_placeholder_names(table.frame.index) for table in tables.values())
    return True


def _can_be_identifiers(labels: pd.Index) -> bool:
    """Return True if labels are mostly distinct, and are not measurements.

    Fractional numbers count as measurements unless they are monotonic, as wavelengths are.
    """
    numbers = pd.to_numeric(pd.Series(list(map(str, labels[:200]))), errors="coerce")
    are_measurements = (numbers % 1 > 0).mean() > 0.5 and not is_monotonic(numbers)
    return labels.nunique() > len(labels) / 2 and not are_measurements


def _transposes_all_tables(trial: Trial) -> bool:
    """Return True if the trial has several tables, and its change transposes every one."""
    tables = trial.tables
    return len(tables) > 1 and all("transpose" in trial.change.get(key, {}) for key in tables)


def _is_unsplit_text(table: Table) -> bool:
    """Return True if a table is one column of text, as a wrong separator leaves it."""
    frame = table.frame
    is_one_text_column = frame.shape[1] == 1 and frame.dtypes.iloc[0].kind == "O"
    return is_one_text_column and (not has_row_labels(table) or frame.iloc[:, 0].is_unique)


def _describe_outcome(trial: Trial, failure: Trial) -> str:
    """Say what a remedy gives, so that the user can judge whether that is what the file holds."""
    if "by_position" in trial.changed_keywords:
        return (
            "this pairs the rows by their order, which is wrong unless every table has the same "
            "individuals in the same order"
        )
    tables = trial.tables
    if "sheet" in trial.changed_keywords:
        # A sheet's id lists the sheets that are read with it, and those have changed.
        remaining = {key._replace(all_names=()) for key in tables}
        dropped = [key for key in failure.sheets if key._replace(all_names=()) not in remaining]
        return f"this leaves out the sheet {join_labels(key.name for key in dropped)}"

    key = next((key for key in trial.change if key in tables), next(iter(tables)))
    frame = tables[key].frame
    name = key.name if key.is_one_of_several else key.path
    is_size_exact = trial.n_truncated == 0
    rows = pluralize(len(frame), "row") if is_size_exact else "rows"
    columns = pluralize(frame.shape[1], "column") if is_size_exact else "columns"
    column_names = join_labels(frame.columns.get_level_values(-1)[:2])
    return (
        f"this gives {quote_label(name)} {rows} ({preview_labels(tables[key])}) and {columns} "
        f"({column_names}, ...)"
    )
