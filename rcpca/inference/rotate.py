"""rcpca.rotate: the fit's components, turned so that each lies in few blocks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtri

from rcpca._linalg import Array, column_squares, ratio, strongest, whitening
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, series, text_of
from rcpca.data.context import weighted
from rcpca.engine import best_turn, signs
from rcpca.inference.analysis import Analysis, independent_rows
from rcpca.model.record import FitRecord, component_names
from rcpca.report.document import TextTable, decimals, percent
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of

# A component explains about 1/n of an unrelated block. It is active from this many times that.
_TIMES_CHANCE = 2

# The summary doubts a share that chance gives more often than this. There are many shares.
_SELDOM = 0.001

# How far a component leans towards a block is known to first order, which holds up to about here.
_MOST_LEANING = 0.6

# The most that the summary shows.
_COMPONENTS, _NAMED_BLOCKS, _LEADING_BLOCKS = 8, 6, 3


@members_within_memory
class Rotation(Analysis):
    """What `rcpca.rotate` returns. Its components are in order of their mean share of the blocks.

    Attributes
    ----------
    scores : DataFrame
        Rows x components. They are uncorrelated, and have variance 1.
    loadings : DataFrame
        (Block, variable) x components: the correlation of each variable with the component.
    explained_variance : DataFrame
        Blocks x components: the share of the block's variance that the component explains. A
        block's shares add up to what they do in the fit.
    active : DataFrame
        Blocks x components: whether that share is above 2/n, for n rows. The summary says where
        chance could give as much.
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

    def __init__(self, result: Result, turn: Array) -> None:
        """`turn` takes the components of the consensus, each of variance 1, to the rotated ones."""
        super().__init__(result)
        record, pipeline = self._record, self._record.pipeline
        self._map = ratio(turn, _spreads(record)[:, None])
        self._loadings = (record.solution.loadings.consensus @ turn).clip(-1, 1)
        self._threshold = _TIMES_CHANCE / _rows(record)
        components = pd.Index(component_names(turn.shape[1]))
        self.scores = pd.DataFrame(
            record.scores.consensus @ self._map, record.rows.labels.copy(), components.copy()
        )
        self.loadings = pd.DataFrame(
            pipeline.with_constants(self._loadings),
            pipeline.schema.variable_index.copy(),
            components.copy(),
        )
        self.explained_variance = pd.DataFrame(
            _shares(record, turn), record.block_index[:-1].copy(), components
        )
        self.active = self.explained_variance > self._threshold
        self._clear = self.active & (self.explained_variance > _by_chance(record, turn))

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
        if not isinstance(consensus, pd.DataFrame):  # Dask's
            consensus = consensus.compute()
        components = component_names(self._map.shape[1])
        return pd.DataFrame(consensus.to_numpy() @ self._map, consensus.index, components)

    def summary(self) -> Summary:
        """Return the report: which blocks share which component, and its strongest variables."""
        facts = {
            "Active": f"above {percent(self._threshold)} of a block's variance, which is 2/n",
            **{str(name): sharing_in_words(self, name) for name in self.active.columns},
        }
        tables = [self._explained(), self._variables()]
        peers = [self._record.model.blocks, self._record.schema.variable_index.get_level_values(1)]
        return self._summary("Rotated components", facts, tables, self._notes(), peers)

    def _explained(self) -> TextTable:
        shown, rows = self.active.columns[:_COMPONENTS], []
        for name in self.active.index[:MAX_BLOCKS]:
            shares, active = self.explained_variance.loc[name], self.active.loc[name]
            cells = [percent(shares[h]) if active[h] else f"({percent(shares[h])})" for h in shown]
            rows.append([name, *cells, percent(shares.sum())])
        caption = "Variance explained, in brackets where the component is not active"
        return TextTable(caption, ["block", *shown, "all"], rows)

    def _variables(self) -> TextTable:
        rows = []
        for h, component in enumerate(self.active.columns[:_COMPONENTS]):
            for rank, row in enumerate(self._strongest(h)):
                rows.append(["" if rank else component, *row])
        headers = ["component", "block", "variable", "loading"]
        return TextTable("The strongest variable of the leading blocks", headers, rows, labels=3)

    def _strongest(self, h: int) -> Iterator[list[str]]:
        pipeline = self._record.pipeline
        for b in strongest(self.explained_variance.to_numpy()[:, h], _LEADING_BLOCKS):
            loadings = self._loadings[pipeline.varying_places[b], h]
            if self.active.iloc[b, h] and len(loadings):
                (j,) = strongest(loadings, 1)
                variable = text_of(pipeline.varying_labels(b)[j])
                yield [self.active.index[b], variable, decimals(loadings[j])]

    def _notes(self) -> Iterator[str]:
        record, (blocks, ncomp) = self._record, self.active.shape
        yield (
            "A component explains about 1/n of an unrelated block, and often over twice that of "
            "one with few variables, few observed rows or a strong factor. 'Perhaps' marks such a "
            "share. Whether the blocks share anything is for rcpca.permutation_test to show."
        )
        if ncomp == 1:
            yield "One component cannot be turned. Fit again with a larger ncomp."
        else:
            yield (
                "The components are mixes of the fit's, and are numbered afresh. With a smaller "
                "ncomp than the data has factors, some stay mixed."
            )
        if ncomp < len(record.components):
            yield f"The fit's consensus has only {count(ncomp, 'dimension')}."
        if record.sparse_terms and ncomp > 1:
            yield "A rotated component uses the variables that any component of the fit selected."
        if record.model.response is not None:
            yield "The components were fitted to the response, which overstates its shares."
        if record.rows.observed is not None:
            yield "Filled cells count here, and follow the other blocks, which overstates sharing."
        if blocks > MAX_BLOCKS or ncomp > _COMPONENTS:
            yield "The first components and blocks are shown; explained_variance has all."


@within_memory
def rotate(result: Result) -> Rotation:
    """Turn the consensus' components, within their span, so that each lies in few blocks.

    With E the share of a block's variance that a component explains, and n rows, it minimises the
    sum of log(E + 1/n) over the blocks and components. A response counts as a block.

    Parameters
    ----------
    result
        Any fit, with as many components as the data may have factors. It is left as it is.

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
    record = record_of(result, "rotate")
    standard = ratio(record.scores.consensus, _spreads(record))
    turn = whitening(weighted(standard, record.rows.weights))
    turn = turn[:, turn.any(axis=0)]
    floor = np.eye(turn.shape[1]) / _rows(record)
    turn = turn @ best_turn(turn.T @ record.block_shares @ turn + floor)
    turn = turn[:, np.argsort(-_shares(record, turn).sum(axis=0), kind="stable")]

    # Signs go as in a fit: by the strongest variable, or with none by the row furthest out.
    if record.pipeline.n_varying:
        turn = turn * signs(record.solution.loadings.consensus @ turn)
    else:
        turn = turn * signs(standard @ turn)
    return Rotation(result, turn)


def sharing_in_words(rotation: Rotation, component: str) -> str:
    """Return the blocks in which a component is active, to follow "It is"."""
    blocks, clear = rotation.active.index, rotation._clear[component]
    doubtful = blocks[rotation.active[component] & ~clear]
    if not clear.any():
        return f"perhaps in {_named(doubtful)}" if len(doubtful) else "in no block above chance"
    if clear.sum() == 1:
        words = f"in {_named(blocks[clear])}" + ("" if len(doubtful) else " alone")
    elif clear.all() and len(blocks) > 2:
        words = f"shared by all {len(blocks):,} blocks"
    elif (~clear).sum() <= _NAMED_BLOCKS < clear.sum() and not len(doubtful):
        words = f"shared by all blocks but {_named(blocks[~clear])}"
    else:
        words = f"shared by {_named(blocks[clear])}"
    return f"{words}, and perhaps in {_named(doubtful)}" if len(doubtful) else words


def _named(blocks: pd.Index) -> str:
    if len(blocks) > _NAMED_BLOCKS:
        return count(len(blocks), "block")
    return series([text_of(name) for name in blocks])


def _rows(record: FitRecord) -> int:
    """Return n, in which a row of weight 0 does not count."""
    return int(np.count_nonzero(record.rows.shares))


def _spreads(record: FitRecord) -> Array:
    consensus = weighted(record.scores.consensus, record.rows.weights)
    return np.sqrt(column_squares(consensus) / len(consensus))


def _shares(record: FitRecord, turn: Array) -> Array:
    return np.asarray(np.einsum("bhh->bh", turn.T @ record.block_shares @ turn).clip(0, 1))


def _by_chance(record: FitRecord, turn: Array) -> Array:
    """Return blocks x components: the share that an unrelated block seldom passes.

    That share is a sum of chi-squares, each times one of the block's relative eigenvalues, over the
    number of rows. It is near a single chi-square, whose degrees of freedom are few if the block is
    narrow or has a strong factor. What the components leave of a block is taken to be even.
    """
    rows, places = record.rows, record.pipeline.column_places
    products, shares = turn.T @ record.block_shares @ turn, _shares(record, turn)
    widths = np.array(record.pipeline.column_widths)
    left = (1 - shares.sum(axis=1)) / widths
    freedom = np.minimum(1 / (np.sum(products**2, axis=(1, 2)) + widths * left**2), widths)
    effective, used = independent_rows(record, record.scores.consensus, rows.shares > 0)
    chance = chdtri(freedom, _SELDOM) / freedom / max(effective - used, 1)

    # A component leans towards each block, by what is left of that block over its own variance.
    sizes = np.array([np.sum(record.pipeline.column_sizes[0][place] ** 2) for place in places])
    leaning = ratio((sizes * left)[:, None], sizes @ shares).clip(0, _MOST_LEANING)
    chance = chance[:, None] / (1 - leaning) ** 2
    if rows.observed is None:
        return np.asarray(chance)

    # Filled rows are worth nothing. They may copy what chance gave the others, without its noise.
    seen = np.maximum(rows.observed.mean(axis=0), 1 / len(rows))[:, None]
    return np.asarray(chance / (seen**2 + (1 - seen) * chance))
