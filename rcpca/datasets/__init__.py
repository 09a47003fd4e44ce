"""Three real multiblock data sets, to try things on. The folder licences/ has their terms."""

import importlib.resources as _resources
from collections import abc as _abc

import pandas as _pd

from rcpca import _text
from rcpca import errors as _errors
from rcpca.datasets._bundled import BUNDLED as _BUNDLED

__all__ = ["Dataset", "load", "names"]


class Dataset(dict[str, _pd.DataFrame]):
    """A mapping of block name to DataFrame.

    Attributes
    ----------
    metadata : DataFrame
        The columns that are in no block, such as groups to colour by, for the same rows.
    description : str
        What the data is, and whose.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> list(wine), list(wine.metadata)[:2]
    (['rest', 'visual', 'shaken', 'taste'], ['Label', 'Soil'])
    """

    def __init__(
        self, blocks: _abc.Mapping[str, _pd.DataFrame], metadata: _pd.DataFrame, description: str
    ) -> None:
        super().__init__(blocks)
        self.metadata = metadata
        self.description = description

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name} {block.shape}" for name, block in self.items())
        return f"Dataset: {blocks}; metadata {list(self.metadata.columns)}"


def names() -> list[str]:
    """Return the names that `load` takes.

    Returns
    -------
    list
        Three names.

    Examples
    --------
    >>> import rcpca
    >>> rcpca.datasets.names()
    ['wine', 'nutrimouse', 'chickenk']
    """
    return list(_BUNDLED)


def load(name: str) -> Dataset:
    """Return a fresh copy of a data set that comes with rcpca.

    Parameters
    ----------
    name
        ``"wine"`` (sensory), ``"nutrimouse"`` (omics) or ``"chickenk"`` (epidemiology).

    Returns
    -------
    Dataset
        Its blocks, with `metadata` and a `description` that credits its makers.

    Examples
    --------
    >>> import rcpca
    >>> print(rcpca.datasets.load("nutrimouse"))
    Dataset: gene (40, 120), lipid (40, 21); metadata ['diet', 'genotype']
    """
    if name not in names():
        raise _errors.DataError(
            f"unknown data set {_text.show(name)}{_text.did_you_mean(str(name), _BUNDLED)} "
            f"There are {_text.listing(_BUNDLED)}."
        )
    bundled = _BUNDLED[name]
    with (_resources.files(__name__) / f"{name}.csv").open("rb") as file:
        table = _pd.read_csv(file, index_col=0)
    blocks = {
        block: table.loc[:, first:last].copy() for block, (first, last) in bundled.blocks.items()
    }
    used = [column for block in blocks.values() for column in block.columns]
    return Dataset(blocks, table.drop(columns=used), bundled.description)
