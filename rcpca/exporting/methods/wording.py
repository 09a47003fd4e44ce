"""Phrases that several parts of the Methods section use."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from rcpca._text import join_labels, join_words
from rcpca.spec.model import Model

# A sentence lists at most this many blocks, classes or files, and counts the others.
MAX_NAMES = 12

# The most ways of treating the blocks, such as different transforms, that are spelled out.
_MAX_TREATMENTS = 12


def group_blocks(treatments: Mapping[str, str]) -> Iterator[tuple[list[str], str]]:
    """Yield (blocks, phrase) for each distinct phrase of a mapping from block to phrase."""
    blocks_by_phrase: dict[str, list[str]] = {}
    for block, phrase in treatments.items():
        blocks_by_phrase.setdefault(phrase, []).append(block)
    groups = [(blocks, phrase) for phrase, blocks in blocks_by_phrase.items()]
    yield from groups[:_MAX_TREATMENTS]
    others = [block for blocks, _ in groups[_MAX_TREATMENTS:] for block in blocks]
    if others:
        yield others, "as the specification below says"


def describe_treatments(
    treatments: Mapping[str, str], all_blocks: Sequence[str], noun: str = "block"
) -> Iterator[str]:
    """Yield a sentence such as "Blocks 'a' and 'b' were centred." for each distinct treatment."""
    for blocks, phrase in group_blocks(treatments):
        if len(blocks) == 1:
            yield f"{noun.capitalize()} {join_labels(blocks)} was {phrase}."
        elif len(blocks) == len(all_blocks):
            yield f"Each {noun} was {phrase}."
        else:
            yield f"{noun.capitalize()}s {join_labels(blocks, MAX_NAMES)} were {phrase}."


def list_values(
    values: Mapping[str, str], all_blocks: Sequence[str], noun: str = "block"
) -> list[str]:
    """Return a phrase such as "0.3 for 'a' and 'b'" for each distinct value."""
    phrases = []
    for blocks, value in group_blocks(values):
        is_all = len(blocks) == len(all_blocks) > 1
        scope = f"every {noun}" if is_all else join_labels(blocks, MAX_NAMES)
        phrases.append(f"{value} for {scope}")
    return phrases


def name_adjustment(model: Model) -> str:
    """Return a phrase such as "the groups and the covariates"; empty if the model has neither."""
    options = {"the groups": model.options.groups, "the covariates": model.options.adjust}
    return " and ".join(name for name, value in options.items() if value)


def join_clauses(clauses: Sequence[str]) -> str:
    """Join phrases that may themselves contain "and", with a comma before the last."""
    if len(clauses) < 2:
        return "".join(clauses)
    return f"{', '.join(clauses[:-1])}, and {clauses[-1]}"


def join_alternatives(values: Iterable[str]) -> str:
    """Return the distinct values as "1, 2 or 3"."""
    return join_words(list(dict.fromkeys(values)), "or")
