"""Three real multiblock data sets, for examples. Their licences are in licences/."""

# The imports have private names, to keep them out of this public module's namespace.
import importlib.resources as _resources
import typing as _typing
from collections import abc as _abc

import pandas as _pd

from rcpca import _text
from rcpca import errors as _errors

__all__ = ["Dataset", "load", "names"]


class _DatasetInfo(_typing.NamedTuple):
    """The first and last column of each block in a data set's CSV file, and its description."""

    column_ranges: dict[str, tuple[str, str]]
    description: str


_DATASETS = {
    "wine": _DatasetInfo(
        {
            "rest": ("Odor.Intensity.before.shaking", "Spice.before.shaking"),
            "visual": ("Visual.intensity", "Surface.feeling"),
            "shaken": ("Odor.Intensity", "Aroma.quality"),
            "taste": ("Attack.intensity", "Harmony"),
        },
        "21 Loire wines rated by a sensory panel: smell at rest, appearance, smell after shaking, "
        "and taste. The metadata has the appellation, the soil and two overall ratings.\n"
        "Data: INRA Angers. Taken from the R package FactoMineR 2.7 (GPL >= 2).",
    ),
    "nutrimouse": _DatasetInfo(
        {"gene": ("X36b4", "mHMGCoAS"), "lipid": ("C14.0", "C22.6n.3")},
        "40 mice: the expression of 120 liver genes, and 21 fatty acids. The metadata has the diet "
        "and the genotype.\n"
        "Data: Martin et al., 2007. Taken from the Python package mvlearn 0.5.0 (MIT).",
    ),
    "chickenk": _DatasetInfo(
        {
            "mortality": ("Mort7", "Condemn"),
            "farm": ("Area", "Renov"),
            "history": ("Vitmin", "NbChick"),
            "flock": ("Typrod", "Freqchicken"),
            "transport": ("LoadType", "Evisc"),
        },
        "351 broiler flocks: their losses, and four groups of risk factors.\n"
        "Data: Lupo et al., 2009. Taken from the R package ade4 1.7.22 (GPL >= 2).",
    ),
}


class Dataset(dict[str, _pd.DataFrame]):
    """A mapping of block name to DataFrame.

    Attributes
    ----------
    metadata : DataFrame
        The columns that are in no block, such as groups to colour by, for the same rows.
    description : str
        What was measured, and the source of the data.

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
    return list(_DATASETS)


def load(name: str) -> Dataset:
    """Return a fresh copy of a data set that comes with rcpca.

    Parameters
    ----------
    name
        ``"wine"`` (sensory), ``"nutrimouse"`` (omics) or ``"chickenk"`` (epidemiology).

    Returns
    -------
    Dataset
        Its blocks, with `metadata` and a `description` that credits its source.

    Examples
    --------
    >>> import rcpca
    >>> print(rcpca.datasets.load("nutrimouse"))
    Dataset: gene (40, 120), lipid (40, 21); metadata ['diet', 'genotype']
    """
    if name not in names():
        suggestion = _text.did_you_mean(str(name), _DATASETS, list_choices=False)
        raise _errors.DataError(
            f"unknown data set {_text.quote_label(name)}{suggestion} "
            f"There are {_text.join_labels(_DATASETS)}."
        )
    info = _DATASETS[name]
    with (_resources.files(__name__) / f"{name}.csv").open("rb") as file:
        table = _pd.read_csv(file, index_col=0)
    blocks = {
        key: table.loc[:, first:last].copy() for key, (first, last) in info.column_ranges.items()
    }
    block_columns: list[str] = []
    for block in blocks.values():
        block_columns.extend(block.columns)
    return Dataset(blocks, table.drop(columns=block_columns), info.description)
