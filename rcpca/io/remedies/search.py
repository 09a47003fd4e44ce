"""Trying changes on the first rows of the files, and naming those that work."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

from rcpca._text import count, listing, show
from rcpca.data.align.tables import are_invented
from rcpca.errors import DataError, SpecError, parts_of
from rcpca.io import meeting
from rcpca.io.joining import is_labelled
from rcpca.io.remedies.attempt import Attempt, Stage
from rcpca.io.remedies.changes import Change, changes_after, leaving_sheets_out
from rcpca.io.sheet import Table

# Reads as the user asked but for a change, and raises whatever stops that.
Run = Callable[[Change, Attempt], object]

# After so many seconds of work no trial starts, unless there have been fewer than these.
_SECONDS, _LEAST_TRIALS = 2.0, 3

# A remedy has at most so many steps; so many trials are built upon, and so many are offered.
_STEPS, _WIDTH, _OFFERS = 4, 4, 3


class _Trial(NamedTuple):
    change: Change
    attempt: Attempt
    error: str = ""

    @property
    def progress(self) -> tuple[Stage, int]:
        """The stage that it reached, and within that the fewer faults the better."""
        attempt = self.attempt
        if attempt.stage is Stage.MEETING:
            return attempt.stage, -len(meeting.strangers(attempt.tables, attempt.share))
        unread = len(attempt.readings) - len(attempt.tables)
        return attempt.stage, -unread if attempt.stage is Stage.READING else 0


def with_remedies(
    error: DataError | SpecError, attempt: Attempt, run: Run, spell: Callable[[Change], str]
) -> DataError | SpecError:
    """Return the error with the changes that get further, in the words that `spell` gives them."""
    attempt.stopped_by(error)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trials = _Search(attempt, run).remedies(str(error)) if attempt.readings else []
    offers = [f"{_outcome(trial, attempt)}: {spell(trial.change)}" for trial in trials]
    if not offers:
        return error
    message, span = parts_of(error)
    text = f"{message} Tried, and " + "\nOr, ".join(offers)
    return SpecError(text, span) if isinstance(error, SpecError) else DataError(text)


class _Search:
    """The trials after one failed attempt."""

    def __init__(self, failed: Attempt, run: Run) -> None:
        self.failed, self.short, self.run = failed, failed.shortened(), run
        self.deadline, self.trials = time.process_time() + _SECONDS, 0

    def remedies(self, error: str) -> list[_Trial]:
        """Return the best trials that read all the tables, then any that drop sheets or labels."""
        stage = self.failed.stage
        if stage in (Stage.READING, Stage.ENCODING):
            # A fault further down, or in the model, would seem to be mended by anything.
            unchanged = self._try({}, Attempt(True, self.failed.opened))
            if unchanged.error[:50] != error[:50]:
                return []
        start = _Trial({}, self.short)
        fewer = self._each(leaving_sheets_out(self.short) if stage < Stage.ALIGNING else (), start)
        fewer = [trial for trial in fewer if trial.attempt.stage > Stage.MEETING]
        trials = self._explore(start)
        best = max(trial.attempt.stage for trial in (start, *trials))
        offers = [trial for trial in trials if trial.attempt.stage == best > stage]
        last = []
        if best is Stage.MEETING:
            unmatched = [t for t in (start, *trials) if t.attempt.stage is Stage.MEETING]
            last = self._by_position(unmatched[:_WIDTH])
            offers = [] if last else offers
        elif stage is Stage.MEETING and all(map(_are_all_turned, offers)):
            # Tables with the same variables have the same columns too, but seldom many more rows.
            shapes = (table.frame.shape for table in self.failed.tables.values())
            last = self._by_position([start] if all(n <= 5 * p for n, p in shapes) else [])
        return [*_distinct(offers)[:_OFFERS], *fewer[:_OFFERS], *last]

    def _explore(self, start: _Trial) -> list[_Trial]:
        """Try each change, and if none is enough, go on from those that made headway."""
        trials, frontier = list[_Trial](), [start]
        for _ in range(_STEPS):
            promising = []
            for earlier in frontier:
                for trial in self._each(changes_after(earlier.attempt), earlier):
                    trials.append(trial)
                    if trial.progress > earlier.progress or (earlier is start and _leads_on(trial)):
                        promising.append(trial)
            if any(trial.attempt.stage is Stage.DONE for trial in trials):
                break
            frontier = sorted(_distinct(promising), key=lambda t: t.progress, reverse=True)[:_WIDTH]
        return trials

    def _by_position(self, trials: list[_Trial]) -> list[_Trial]:
        for earlier in trials:
            step = {next(iter(earlier.attempt.readings)): {"by_position": True}}
            whole = Attempt(True, self.failed.opened, self.failed.known)  # for the numbers of rows
            trial = self._try(_merged(earlier.change, step), whole)
            if trial.attempt.stage > Stage.ALIGNING:
                return [trial]
        return []

    def _each(self, steps: Iterable[Change], earlier: _Trial) -> list[_Trial]:
        trials, tried = [], []
        for step in steps:
            if time.process_time() > self.deadline and self.trials >= _LEAST_TRIALS:
                break
            repeats = any(step[s].keys() & earlier.change.get(s, {}).keys() for s in step)
            if not repeats and step not in tried:
                tried.append(step)
                trials.append(self._try(_merged(earlier.change, step)))
        return list(filter(_is_plausible, trials))

    def _try(self, change: Change, attempt: Attempt | None = None) -> _Trial:
        attempt = attempt or Attempt(True, self.short.opened, self.short.known)
        self.trials += 1
        try:
            self.run(change, attempt)
        except Exception as error:  # however a wrong reading fails, the user needs the refusal
            attempt.stopped_by(error)
            return _Trial(change, attempt, str(error))
        attempt.stage = Stage.DONE
        return _Trial(change, attempt)


def _leads_on(trial: _Trial) -> bool:
    """Whether labels may yet be found in a table that was turned, or given another header."""
    readings = trial.attempt.readings
    names_a_column = any(
        "header_row" in keywords and readings[source].hints.ids
        for source, keywords in trial.change.items()
    )
    return names_a_column or trial.attempt.stage is Stage.MEETING


def _merged(change: Change, step: Change) -> Change:
    return {s: change.get(s, {}) | step.get(s, {}) for s in change | step}


def _distinct(trials: list[_Trial]) -> list[_Trial]:
    """Return the first trial of each that give the same tables."""
    found: dict[str, _Trial] = {}
    for trial in trials:
        frames = (table.frame for table in trial.attempt.tables.values())
        corners = [(f.shape, f.iloc[:50, :50].to_csv()) for f in frames]
        found.setdefault(repr(corners), trial)
    return list(found.values())


def _is_plausible(trial: _Trial) -> bool:
    """Whether a trial is more than a reading that happens to raise no error."""
    tables = trial.attempt.tables
    said = {keyword for keywords in trial.change.values() for keyword in keywords}
    for source in trial.change.keys() & tables.keys():
        keywords, table = trial.change[source], tables[source]
        frame, is_turned = table.frame, trial.attempt.readings[source].hints.transpose
        if len(frame) < 2 or _is_one_column_of_lines(table):
            return False
        if keywords.get("id") and not _could_be_names(frame.columns if is_turned else frame.index):
            return False
        # Numbers that count the features are found in many a label.
        if "transpose" in keywords and "label_pattern" in said and are_invented(frame.index):
            return False
    return not (
        _are_all_turned(trial) and all(are_invented(t.frame.index) for t in tables.values())
    )


def _could_be_names(labels: pd.Index) -> bool:
    """Whether labels mostly differ, and are no measurements. Wavelengths run in order."""
    numbers = pd.to_numeric(pd.Series(list(map(str, labels[:200]))), errors="coerce")
    in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    is_measured = (numbers % 1 > 0).mean() > 0.5 and not in_order
    return labels.nunique() > len(labels) / 2 and not is_measured


def _are_all_turned(trial: _Trial) -> bool:
    sources = trial.attempt.tables
    return len(sources) > 1 and all("transpose" in trial.change.get(s, {}) for s in sources)


def _is_one_column_of_lines(table: Table) -> bool:
    """Whether a table is a column of text, as lines are that were not cut into cells."""
    frame = table.frame
    is_text = frame.shape[1] == 1 and frame.dtypes.iloc[0].kind == "O"
    return is_text and (not is_labelled(table) or frame.iloc[:, 0].is_unique)


def _outcome(trial: _Trial, failed: Attempt) -> str:
    """Say what a remedy gives, for the user to judge whether that is what the file holds."""
    said = {keyword for keywords in trial.change.values() for keyword in keywords}
    if "by_position" in said:
        return (
            "this pairs the rows by their order, which is wrong unless every table has the same "
            "individuals in the same order"
        )
    tables = trial.attempt.tables
    if "sheet" in said:
        kept = {(source.path, source.sheet, source.is_metadata) for source in tables}
        left = (s.sheet for s in failed.readings if (s.path, s.sheet, s.is_metadata) not in kept)
        return f"this leaves out the sheet {listing(left)}"
    source = next((s for s in trial.change if s in tables), next(iter(tables)))
    frame, name = tables[source].frame, source.sheet if len(source.sheets) > 1 else source.path
    rows, columns = "rows", "columns"
    if not trial.attempt.is_cut:
        rows, columns = count(len(frame), "row"), count(frame.shape[1], "column")
    labels = f"{listing(frame.index[:2])}, ..." if is_labelled(tables[source]) else "without labels"
    names = listing(frame.columns.get_level_values(-1)[:2])
    return f"this gives {show(name)} {rows} ({labels}) and {columns} ({names}, ...)"
