"""rcpca.save and rcpca.load: store a fit in a file that every later release can open."""

import os
from pathlib import Path
from typing import Any

from rcpca._arguments import check_boolean
from rcpca._memory import reports_memory_error
from rcpca._text import join_labels, quote_label
from rcpca._writing import open_atomic, resolve_output_path
from rcpca.errors import DataError, DataWarning, SpecError, warn
from rcpca.model.storing.archive import (
    FORMAT_VERSION,
    ArchiveError,
    read_archive,
    simulate_round_trip,
    write_archive,
)
from rcpca.model.storing.format import deserialize_record, serialize_record
from rcpca.result import Result, get_record
from rcpca.spec.parser import parse


@reports_memory_error
def save(result: Result, path: str | os.PathLike[str], data: bool = False) -> Path:
    """Store a fit in a file, and return its path. If that fails, an existing file is unchanged.

    The file contains the model, its statistics, and the rows' labels and scores. A kernel block
    also needs its training rows, and a DataWarning then says that the file contains them. A fit
    that `load` would refuse is not written.

    Parameters
    ----------
    result
        A fit.
    path
        The file's name. Any extension will do, such as ``.rcpca``.
    data
        Whether to store the training data too, which anyone with the file can then read.
        Resampling, `certify` and `diagnose` need it.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> rcpca.save(result, "wine.rcpca").name
    'wine.rcpca'
    """
    record = get_record(result, "save")
    include_data = check_boolean("data", data)
    target = resolve_output_path(path)
    for model in (record.requested_model, record.model):
        parse(str(model))  # a resolved spec can exceed the length that `load` would parse
    document = serialize_record(record, include_data)
    _check_loadable(document)
    with open_atomic(target) as file:
        write_archive(file, document)
    kernel_blocks = record.pipeline.blocks_storing_rows
    if kernel_blocks and not include_data:
        warn(
            f"The file holds the values of training rows in {join_labels(kernel_blocks)}, which "
            "anyone with the file can read: a kernel block needs them to score new rows.",
            DataWarning,
        )
    return Path(path)


def _check_loadable(document: dict[str, Any]) -> None:
    """Raise a DataError if `load` would refuse a file with this document.

    Sparse and memory-mapped training rows are stored as they were fitted, and are not read back:
    they may not fit into memory.
    """
    if document["data"] is not None and "blocks" in document["data"]:
        document = document | {"data": None}
    try:
        deserialize_record(simulate_round_trip(document), FORMAT_VERSION)
    except ArchiveError as error:
        raise DataError(
            "this fit cannot be saved, because the file would not load; nothing was written. "
            "Keep the spec and the data to fit it again, and its tables with "
            'rcpca.export(result, "fit.xlsx").'
        ) from error


@reports_memory_error
def load(path: str | os.PathLike[str]) -> Result:
    """Return the fit that `save` stored. It runs no code from the file, and unpickles nothing.

    Parameters
    ----------
    path
        A file from `save`, of this release or an earlier one.

    Returns
    -------
    Result
        The fit. It can score and predict new rows, and has every table except `completed`, which
        needs ``data=True``.

    Raises
    ------
    DataError
        The file is not a stored fit, is corrupt, would unpack past 100 MB and past 10 times its own
        size, or is from a newer release.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> path = rcpca.save(result, "wine.rcpca")
    >>> rcpca.load(path).transform(wine)["super"].shape
    (21, 2)
    """
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SpecError(f"load takes the path of a file, not {quote_label(path)}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            document, format_version = read_archive(file)
        record = deserialize_record(document, format_version)
    except ArchiveError as error:
        raise DataError(f"{quote_label(str(path))} {error}") from None
    except OSError as error:
        raise DataError(
            f"cannot open {quote_label(str(path))}: {error.strerror or error}. Check its name; a "
            "bundled data set comes from rcpca.datasets.load."
        ) from None
    model = record.model
    if model.response not in (None, model.blocks[0]):
        warn(
            f"This fit predicts {quote_label(model.blocks[0])} and not its response, "
            f"{quote_label(model.response)}, because the release that made it took the first block "
            "of the spec for the response. Fit its model again: rcpca.fit(result.model, data).",
            DataWarning,
        )
    return Result(record)
