"""rcpca.rotate: rotating the consensus components so that each is active in few blocks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcpca._linalg import Array, find_largest_abs, safe_divide, sum_of_squares, whitening_matrix
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import join_words, label_to_text, pluralize
from rcpca.data.rows import weight_rows
from rcpca.engine import choose_signs, fit_rotation
from rcpca.inference.activity import find_active_blocks
from rcpca.inference.analysis import Analysis
from rcpca.inference.original import keeps_original
from rcpca.model.record import FitRecord, make_component_names
from rcpca.report.document import TextTable, format_decimal, format_percent
from rcpca.report.fit_notes import describe_explained_cells
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result, get_record
from rcpca.spec.options import imputes_missing

# Limits on the size of the summary.
_MAX_SUMMARY_COMPONENTS = 8
_MAX_NAMED_BLOCKS = 6
_MAX_LEADING_BLOCKS = 3


@members_report_memory_error
@keeps_original
class Rotation(Analysis):
    """What `rcpca.rotate` returns. Components are sorted by the blocks' mean explained variance.

    Attributes
    ----------
    scores : DataFrame
        Rows x components. They are uncorrelated, and have variance 1.
    loadings : DataFrame
        (Block, variable) x components: the correlation of each variable with the component.
    explained_variance : DataFrame
        Blocks x components: the proportion of the block's variance that the component explains. A
        block's total is the same as in the fit, and like that is over its observed values.
    active : DataFrame
        Blocks x components: whether that proportion is significantly above what the component
        would explain of an unrelated block.
    result : Result
        The fit.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> rotation = rcpca.rotate(rcpca.fit("super ~ gene + lipid | method=mfa, ncomp=4", mice))
    >>> rotation.explained_variance.shape
    (2, 4)
    """

    def __init__(self, result: Result, matrix: Array) -> None:
        """`matrix` maps the standardised consensus scores to the rotated scores."""
        super().__init__(result)
        record = self._record
        pipeline = record.pipeline
        self._score_map = safe_divide(matrix, _compute_consensus_stds(record)[:, None])
        self._loadings = (record.solution.loadings.consensus @ matrix).clip(-1, 1)
        components = pd.Index(make_component_names(matrix.shape[1]))
        self.scores = pd.DataFrame(
            record.scores.consensus @ self._score_map, record.rows.labels.copy(), components.copy()
        )
        self.loadings = pd.DataFrame(
            pipeline.insert_constants(self._loadings),
            pipeline.schema.variable_index.copy(),
            components.copy(),
        )
        explained = _compute_explained_variance(record, matrix)
        products = matrix.T @ record.explained_variance_matrices @ matrix
        is_active = find_active_blocks(record, products, explained)
        blocks = record.block_index[:-1]
        self.explained_variance = pd.DataFrame(explained, blocks.copy(), components.copy())
        self.active = pd.DataFrame(is_active, blocks.copy(), components.copy())

    def transform(self, new_data: object, partial: bool = False) -> pd.DataFrame:
        """Return the rotated scores of new rows.

        Parameters
        ----------
        new_data, partial
            As for `Result.transform`.

        Returns
        -------
        DataFrame
            Rows x components, in memory.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=2", wine))
        >>> rotation.transform({name: block[:3] for name, block in wine.items()}).shape
        (3, 2)
        """
        consensus = self.result.transform(new_data, partial)["super"]
        if not isinstance(consensus, pd.DataFrame):  # a Dask DataFrame
            consensus = consensus.compute()
        components = make_component_names(self._score_map.shape[1])
        return pd.DataFrame(consensus.to_numpy() @ self._score_map, consensus.index, components)

    def summary(self) -> Summary:
        """Return the report: which blocks share which component, and its strongest variables."""
        facts = {"Active": "explains significantly more of a block than of an unrelated one"}
        for component in self.active.columns:
            facts[str(component)] = describe_active_blocks(self, component)
        tables = [self._tabulate_explained_variance(), self._tabulate_top_variables()]
        variables = self._record.schema.variable_index.get_level_values(1)
        related_labels = [self._record.model.blocks, variables]
        return self._make_summary(
            "Rotated components", facts, tables, self._generate_notes(), related_labels
        )

    def _tabulate_explained_variance(self) -> TextTable:
        """Return the table of the variance that each component explains in each block."""
        components = self.active.columns[:_MAX_SUMMARY_COMPONENTS]
        rows = []
        for block in self.active.index[:MAX_BLOCKS]:
            explained = self.explained_variance.loc[block]
            is_active = self.active.loc[block]
            cells = []
            for component in components:
                text = format_percent(explained[component])
                cells.append(text if is_active[component] else f"({text})")
            rows.append([block, *cells, format_percent(explained.sum())])
        caption = "Variance explained, in brackets where the component is not active"
        return TextTable(caption, ["block", *components, "all"], rows)

    def _tabulate_top_variables(self) -> TextTable:
        """Return the table of each component's largest loading in each of its leading blocks."""
        rows = []
        for h, component in enumerate(self.active.columns[:_MAX_SUMMARY_COMPONENTS]):
            for rank, cells in enumerate(self._find_top_variables(h)):
                rows.append([component if rank == 0 else "", *cells])
        headers = ["component", "block", "variable", "loading"]
        return TextTable(
            "The strongest variable of the leading blocks", headers, rows, n_label_columns=3
        )

    def _find_top_variables(self, h: int) -> Iterator[list[str]]:
        """Yield [block, variable, loading] for the active blocks that component h explains best."""
        pipeline = self._record.pipeline
        for b in find_largest_abs(self.explained_variance.to_numpy()[:, h], _MAX_LEADING_BLOCKS):
            loadings = self._loadings[pipeline.varying_slices[b], h]
            if self.active.iloc[b, h] and len(loadings):
                (j,) = find_largest_abs(loadings, 1)
                variable = label_to_text(pipeline.get_varying_labels(b)[j])
                yield [self.active.index[b], variable, format_decimal(loadings[j])]

    def _generate_notes(self) -> Iterator[str]:
        """Yield the notes of the summary."""
        record = self._record
        n_blocks, ncomp = self.active.shape
        yield (
            "A component explains about 1/n of the variance of an unrelated block, and much more "
            "if the block has few variables, few observed rows or a strong factor. One that is not "
            "active in a block may be there, but too weakly to tell. To test whether the blocks "
            "share anything, use rcpca.permutation_test."
        )
        scheme = record.model.options.scheme
        if scheme in ("centroid", "wold"):
            yield (
                f"Under scheme={scheme} an unrelated block weighs as much in the consensus as any "
                "other, so one of few variables is often active. Use the default criterion to "
                "learn which blocks share a component."
            )
        if ncomp == 1:
            yield "One component cannot be rotated. Fit again with a larger ncomp."
        else:
            yield (
                "The components are linear combinations of the fit's, and are renumbered. If ncomp "
                "is below the number of factors in the data, some factors stay mixed."
            )
        if ncomp < len(record.component_names):
            yield f"The fit's consensus has only {pluralize(ncomp, 'dimension')}."
        if record.declared_sparse_blocks and ncomp > 1:
            yield "A rotated component uses the variables that any component of the fit selected."
        if record.model.response is not None:
            yield (
                "The components were fitted to the response, so its explained variance is "
                "optimistic."
            )
        if record.rows.missing_counts is not None and imputes_missing(record.model.options.na):
            yield describe_explained_cells(record)
        if n_blocks > MAX_BLOCKS or ncomp > _MAX_SUMMARY_COMPONENTS:
            yield "The first components and blocks are shown; explained_variance has all."


@reports_memory_error
def rotate(result: Result) -> Rotation:
    """Rotate the consensus components, within their span, so that each is active in few blocks.

    With E the proportion of a block's variance that a component explains, and n rows, it minimises
    the sum of log(E + 1/n) over the blocks and components. A response counts as a block.

    Parameters
    ----------
    result
        Any fit, with as many components as the data may have factors. It is not modified.

    Returns
    -------
    Rotation
        The rotated components, and the blocks in which each is active.

    References
    ----------
    Flury, B. N. and Gautschi, W. (1986). An algorithm for simultaneous orthogonal transformation
    of several positive definite symmetric matrices to nearly diagonal form. SIAM Journal on
    Scientific and Statistical Computing 7, 169-184.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("super ~ gene + lipid | method=mfa, ncomp=4", mice)
    >>> rcpca.rotate(result).active.loc["gene"].to_dict()
    {'comp1': True, 'comp2': False, 'comp3': True, 'comp4': False}
    """
    record = get_record(result, "rotate")
    standard_scores = safe_divide(record.scores.consensus, _compute_consensus_stds(record))
    # Decorrelate the scores first, and drop any that depend linearly on the earlier ones.
    matrix = whitening_matrix(weight_rows(standard_scores, record.rows.weights))
    matrix = matrix[:, matrix.any(axis=0)]
    ridge = np.eye(matrix.shape[1]) / _count_rows(record)
    matrix = matrix @ fit_rotation(matrix.T @ record.explained_variance_matrices @ matrix + ridge)
    total_explained = _compute_explained_variance(record, matrix).sum(axis=0)
    matrix = matrix[:, np.argsort(-total_explained, kind="stable")]

    # Signs are fixed as in a fit: by the largest loading or, without variables, the largest score.
    if record.pipeline.n_varying:
        matrix = matrix * choose_signs(record.solution.loadings.consensus @ matrix)
    else:
        matrix = matrix * choose_signs(standard_scores @ matrix)
    return Rotation(result, matrix)


def describe_active_blocks(rotation: Rotation, component: str) -> str:
    """Return a phrase such as "shared by A and B", on the blocks in which a component is active."""
    blocks = rotation.active.index
    is_active = rotation.active[component]
    active = blocks[is_active]
    others = blocks[~is_active]
    if active.empty:
        return "in no block above chance"
    if len(active) == 1:
        return f"in {_format_blocks(active)} alone"
    if others.empty and len(blocks) > 2:
        return f"shared by all {len(blocks):,} blocks"
    if len(others) <= _MAX_NAMED_BLOCKS < len(active):
        return f"shared by all blocks but {_format_blocks(others)}"
    return f"shared by {_format_blocks(active)}"


def _format_blocks(blocks: pd.Index) -> str:
    """Return the names of the blocks, or their number if there are many."""
    if len(blocks) > _MAX_NAMED_BLOCKS:
        return pluralize(len(blocks), "block")
    return join_words([label_to_text(name) for name in blocks])


def _count_rows(record: FitRecord) -> int:
    """Return the number of rows with a positive weight."""
    return int(np.count_nonzero(record.rows.sample_weight))


def _compute_consensus_stds(record: FitRecord) -> Array:
    """Return the weighted standard deviation of each consensus component."""
    consensus = weight_rows(record.scores.consensus, record.rows.weights)
    return np.sqrt(sum_of_squares(consensus) / len(consensus))


def _compute_explained_variance(record: FitRecord, matrix: Array) -> Array:
    """Return the proportions of variance explained after a rotation: (n_blocks, n_components)."""
    return np.asarray(
        np.einsum("bhh->bh", matrix.T @ record.explained_variance_matrices @ matrix).clip(0, 1)
    )
