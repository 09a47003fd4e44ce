"""What a page says of the variables that carry a fit."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array, ratio
from rcpca._text import series, show, text_of
from rcpca.inference.analysis import text_table
from rcpca.model.record import FitRecord
from rcpca.model.signature import STRONGEST, Signature, correlations, in_use, observed_response
from rcpca.report.document import Document, TextTable, decimals
from rcpca.report.fit_tables import MAX_BLOCKS, MAX_COMPONENTS

_NAMED, _MOST_LISTED = 5, 2000

# Of a name within a sentence. Tables have it whole.
NAME_LENGTH = 40


def signature_document(signature: Signature) -> Document:
    """Return how many variables each block has in the signature, and the strongest of them."""
    record, blocks = signature.record, signature.blocks
    facts, ranking = [], signature.ranking
    for b in np.unique(blocks)[:MAX_BLOCKS]:
        own, name = ranking[blocks[ranking] == b], record.model.blocks[b]
        how = f"all {len(own):,} are used"
        if b in record.settings.sparse_blocks:
            how = f"{len(own):,} of {record.schema.widths[name]:,} are selected"
        elif len(own) < record.pipeline.varying_widths[b]:
            how = f"all {record.pipeline.varying_widths[b]:,} are used"
        if len(own) > _NAMED:
            how += "; the strongest are"
        else:
            how += ":"
        names = Signature(record, signature.positions[own[:_NAMED]]).names(NAME_LENGTH)
        facts.append((name, f"{how} {series(names)}"))
    title = "The signature" if record.settings.sparse_blocks else "The strongest variables"
    return Document(title, facts=facts)


def signature_remarks(signature: Signature) -> Iterator[str]:
    """Yield what the reader must know before trusting the list."""
    record, sparse = signature.record, signature.record.settings.sparse_blocks
    if any(record.pipeline.varying_widths[b] > STRONGEST for b in {*signature.blocks} - {*sparse}):
        yield (
            f"Of a block that selects none, the {STRONGEST} variables that correlate most with a "
            "component are taken here. To select a few, write S(block, keep=10) in the spec."
        )
    if sparse:
        yield (
            "Other samples would select partly other variables, and noise too gives a signature. "
            "rcpca.stability tells how often each is selected."
        )


def signature_table(every: Signature, with_response: bool = True) -> TextTable:
    """Return the variables block by block, strongest first."""
    signature = every.strongest(_MOST_LISTED)
    record, blocks = signature.record, signature.blocks
    columns = [
        ("block", [record.model.blocks[b] for b in blocks]),
        ("variable", list(map(text_of, signature.labels))),
    ]
    if record.settings.sparse_blocks and len(record.components) > 1:
        columns.append(("selected for", list(_selected_for(signature))))
    words = len(columns)
    if with_response and (response := observed_response(record)) is not None:
        values, shares = signature.values("this part of the page"), record.rows.shares
        if 0 in record.schema.encodings[record.model.blocks[0]].categories:
            codes, levels = response.factorize()
            highest = [text_of(levels[k]) for k in _highest(values, codes, shares)]
            columns, words = [*columns, ("highest in", highest)], words + 1
        elif record.pipeline.varying[0]:
            own = Signature(record, np.zeros(1, np.intp)).values("this part of the page")
            found = correlations(values, own, shares)[0][:, 0]
            columns.append((f"r with {text_of(response.name)}", [decimals(r, 2) for r in found]))
    for h, name in enumerate(record.components[:MAX_COMPONENTS]):
        columns.append((f"r with {name}", [decimals(r, 2) for r in signature.loadings[:, h]]))
    order = signature.ranking[np.argsort(blocks[signature.ranking], kind="stable")]
    caption = f"The list of these {len(every):,} variables"
    if len(signature) < len(every):
        caption = f"The strongest {len(signature):,} of these {len(every):,} variables"
    in_order = [(name, [cells[j] for j in order]) for name, cells in columns]
    return text_table(caption, in_order, words)


def selection(record: FitRecord) -> str:
    """Return how many variables the sparse predictors select."""
    sparse = [b for b in record.fitted.predictors if b in record.settings.sparse_blocks]
    places, names = record.pipeline.varying_places, record.model.blocks
    used = in_use(record)
    counts = [(int(used[places[b]].sum()), record.schema.widths[names[b]]) for b in sparse]
    if len(sparse) > _NAMED:
        selected, total = np.sum(counts, axis=0)
        return (
            f"The signature has {selected:,} of the {total:,} variables of {len(sparse):,} blocks."
        )
    parts = [
        f"{k:,} of {j:,} in {show(names[b])}" for b, (k, j) in zip(sparse, counts, strict=True)
    ]
    return f"The signature is the selected variables: {series(parts)}."


def _selected_for(signature: Signature) -> Iterator[str]:
    record = signature.record
    used = [in_use(record, [h])[signature.positions] for h in range(len(record.components))]
    for b, own in zip(signature.blocks, np.transpose(used), strict=True):
        is_sparse = b in record.settings.sparse_blocks
        yield ", ".join(np.compress(own, record.components)) if is_sparse else "-"


def _highest(values: Array, codes: Array, shares: Array) -> Array:
    """Return the class in which each variable has its highest mean."""
    masses = (codes == np.arange(codes.max() + 1)[:, None]) * shares
    known = masses @ ~np.isnan(values)
    means = ratio(masses @ np.nan_to_num(values), known)
    return np.asarray(np.where(known > 0, means, -np.inf).argmax(axis=0))
