"""Remedies as flags: trying them as the command would take them, and writing them to be pasted."""

import argparse
import contextlib
import io
import shlex
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rcpca.cli.files import scopes_of
from rcpca.errors import DataError, SpecError
from rcpca.io.remedies.attempt import Attempt, Source
from rcpca.io.remedies.changes import Change
from rcpca.io.remedies.search import with_remedies

# Flags by the name after --for; "" is for all the files.
Flags = dict[str, dict[str, Any]]


@contextlib.contextmanager
def offering_remedies(
    arguments: argparse.Namespace, rehearse: Callable[[argparse.Namespace, Attempt], object]
) -> Iterator[Attempt]:
    """Give the attempt to read with. A refusal gets the flags that take `rehearse` further."""
    attempt = Attempt()

    def run(change: Change, trial: Attempt) -> None:
        with contextlib.redirect_stderr(io.StringIO()):
            rehearse(_changed(arguments, _flags(change, arguments, attempt)), trial)

    def spell(change: Change) -> str:
        return _words(_flags(change, arguments, attempt), arguments.reading)

    try:
        yield attempt
    except (DataError, SpecError) as error:
        raise with_remedies(error, attempt, run, spell) from None


def _flags(change: Change, arguments: argparse.Namespace, failed: Attempt) -> Flags:
    """Give each keyword to all the files if that comes to the same, and else to its own."""
    blocks = [source for source in failed.readings if not source.is_metadata]
    flags: Flags = {"": {}}
    for source, keywords in change.items():
        for keyword, value in keywords.items():
            if keyword == "sheet":
                is_for_all = {block.path for block in blocks} == {source.path}
            else:
                is_for_all = all(change.get(block, {}).get(keyword) == value for block in blocks)
            # After the user's own --for, a flag would be for that file alone.
            is_free = not arguments.scope and all(
                keyword not in s for s in arguments.reading.values()
            )
            if keyword == "by_position" or (is_for_all and is_free and not source.is_metadata):
                scope = ""
            else:
                scope = _scope(source, keyword, arguments)
            flags.setdefault(scope, {})[keyword] = _as_parsed(keyword, value)
    return {scope: said for scope, said in flags.items() if said}


def _scope(source: Source, keyword: str, arguments: argparse.Namespace) -> str:
    """Return the name for --for under which a flag overrules any that the user gave."""
    files = [scopes for scopes in map(scopes_of, arguments.files) if source.path in scopes]
    scopes, usual = files[0] if files else scopes_of(source.path), source.path
    if source.is_metadata and files:
        scopes, usual = ["metadata"], "metadata"
    if len(source.sheets) > 1 and keyword != "sheet":
        scopes, usual = [*scopes, source.sheet], source.sheet
    later = scopes[scopes.index(usual) :]
    return next((s for s in reversed(later) if keyword in arguments.reading.get(s, {})), usual)


def _as_parsed(keyword: str, value: Any) -> Any:
    if keyword == "header":
        return "yes" if value else "no"
    if keyword == "header_row":
        return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return value


def _changed(arguments: argparse.Namespace, flags: Flags) -> argparse.Namespace:
    changed = argparse.Namespace(**vars(arguments))
    changed.reading = {scope: dict(said) for scope, said in arguments.reading.items()}
    for scope, said in flags.items():
        for keyword, value in said.items():
            if keyword == "by_position":
                changed.by_position = True
                continue
            own = changed.reading.setdefault(scope, {})
            own[keyword] = [*own.get(keyword, ()), *value] if keyword == "exclude" else value
    return changed


def _words(flags: Flags, given: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the flags, to be put at the end of the command."""
    words, replaced = [], []
    for scope, said in flags.items():
        words += _flag("for", scope) if scope else []
        for keyword, value in said.items():
            words += _flag(keyword, value)
            if keyword != "exclude" and keyword in given.get(scope, {}):
                replaced += _flag(keyword, given[scope][keyword])
    text = shlex.join(words)
    return f"{text}  # in place of {shlex.join(replaced)}" if replaced else text


def _flag(keyword: str, value: Any) -> list[str]:
    name = keyword.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{name}" if value else f"--no-{name}"]
    words = []
    for each in map(str, value if isinstance(value, list) else [value]):
        words += [f"--{name}={each}"] if each.startswith("-") else [f"--{name}", each]
    return words
