"""Give each block its one term: merge repeated terms, expand the dot, and replace a mode."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rcpca._text import did_you_mean, quote_label
from rcpca.errors import SpecError
from rcpca.spec.formulas import Formula, expand_dots, list_names
from rcpca.spec.options import SPARSITY_OPTIONS, Setting
from rcpca.spec.terms import SUPER, Name, Term
from rcpca.spec.values import Tau, format_spec_value

# Without data, these two blocks stand for the dot. Two suffice to show how its blocks are linked.
PLACEHOLDERS = ("\0first", "\0second")


def merge_repeated_terms(terms: Iterable[Term]) -> dict[Name | None, Term]:
    """Return one term for each block: the one written in full, if the others are bare names."""
    terms_by_name: dict[Name | None, Term] = {}
    for term in terms:
        earlier = terms_by_name.setdefault(term.name, term)
        if term.is_bare:
            continue
        if earlier.is_bare:
            terms_by_name[term.name] = term
        elif term != earlier:
            raise SpecError(
                f"this term differs from {earlier}, which is for the same block. Spell it out "
                f"once, and write {term.name or quote_label('.')} elsewhere.",
                term.span,
            )
    return terms_by_name


def expand_terms(
    terms: Iterable[Term],
    formulas: Sequence[Formula],
    excluded: Sequence[Name],
    blocks: Sequence[str],
) -> tuple[dict[Name, Term], list[Formula]]:
    """Return each block's term, and the formulas with `blocks` in place of their dots.

    A block has its own term if that is written in full, and otherwise that of the dot.
    """
    expanded, blocks_in_dots = expand_dots(formulas, blocks, excluded)
    # A response must be the first block of a fit, so its formula is moved to the front.
    expanded.sort(key=lambda formula: not formula.directed)
    written = {term.name: term for term in terms}
    assigned = {}
    for name in list_names(expanded):
        if name in blocks_in_dots and (name not in written or written[name].is_bare):
            assigned[name] = replace(written[None], name=name)
        elif name and name in written:
            assigned[name] = written[name]
    return assigned, expanded


def override_term(terms: Mapping[Name, Term], block: str, setting: Setting) -> Term:
    """Return a block's term with a new tau or, if it is sparse, a new bound."""
    term = terms.get(Name(block))
    if term is None:
        raise _make_unknown_block_error([name.text for name in terms], block, setting.name)
    if term.sparse != (setting.name in SPARSITY_OPTIONS):
        remedy = "S(...) fixes tau" if term.sparse else f"write it as S({term.name})"
        raise SpecError(f"block {quote_label(block)} cannot take {setting.name}: {remedy}.")
    if term.sparse:
        return term.replace_bound(setting)
    return replace(term, tau=setting.value, span=setting.span or term.span)


def _make_unknown_block_error(blocks: Sequence[str], block: str, option: str) -> SpecError:
    start = f"{option} is given for {quote_label(block)}"
    if block == SUPER and option == "tau":
        return SpecError(f"{start}, which is the superblock. Give its tau as tau_super.")
    if PLACEHOLDERS[0] in blocks:
        return SpecError(
            f"{start}, which the spec does not name, and only the data can say what '.' stands "
            f"for. Name the block in the spec, as in {Name(block)} + ., or give this {option} to "
            "rcpca.fit."
        )
    return SpecError(f"{start}, which is no block of the model{did_you_mean(block, blocks)}")


def describe_unused_tau(terms: Sequence[Term], tau: Tau) -> str:
    """Return the warning for an option tau that none of these terms takes."""
    start = f"tau={format_spec_value(tau)} has no effect, because"
    dense = [term for term in terms if not term.sparse]
    if not dense:
        return f"{start} S(...) is always in Mode A. Remove it."
    block = dense[-1].name.text if dense[-1].name else "X1"
    example = json.dumps({block: tau}, ensure_ascii=False)
    return (
        f"{start} every term has its own mode. To replace a block's mode, give tau by block, as "
        f"in tau={example}."
    )
