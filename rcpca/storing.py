"""rcpca.save and rcpca.load: a fit as a file that every later release opens."""

import os
from pathlib import Path

from rcpca._arguments import flag
from rcpca._memory import within_memory
from rcpca._text import listing, show
from rcpca._writing import replacing, target_of
from rcpca.errors import DataError, DataWarning, SpecError, warn
from rcpca.model.storing import archive
from rcpca.model.storing.format import document_of, record_in
from rcpca.result import Result, record_of
from rcpca.spec.parser import parse


@within_memory
def save(result: Result, path: str | os.PathLike[str], data: bool = False) -> Path:
    """Store a fit in a file, and return its path. If it fails, an existing file is left as it was.

    The file has the model, every table, and the rows' labels and scores. A kernel block also
    needs its training rows, and a DataWarning then says that the file has them.

    Parameters
    ----------
    result
        A fit.
    path
        The file's name. Any ending will do, such as ``.rcpca``.
    data
        Whether to store the rows' values too, for anyone who has the file to read. Resampling,
        `certify` and `diagnose` need them.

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
    record = record_of(result, "save")
    with_data = flag("data", data)
    target = target_of(path)
    for model in (record.asked, record.model):
        parse(str(model))  # spelling out can take a spec past the length that load would read
    document = document_of(record, with_data)
    with replacing(target) as file:
        archive.write(file, document)
    if (holding := record.pipeline.holding_rows) and not with_data:
        warn(
            f"The file holds the values of training rows in {listing(holding)}, for anyone who has "
            "it to read: a kernel block needs them to score new rows.",
            DataWarning,
        )
    return Path(path)


@within_memory
def load(path: str | os.PathLike[str]) -> Result:
    """Return the fit that `save` stored. It runs no code from the file, and unpickles nothing.

    Parameters
    ----------
    path
        A file from `save`, of this release or an earlier one.

    Returns
    -------
    Result
        The fit, with every table. It can score and predict new rows.

    Raises
    ------
    DataError
        The file is not a stored fit, is damaged, would unpack past 100 MB and past 10 times its own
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
        raise SpecError(f"load takes the path of a file, not {show(path)}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return Result(record_in(*archive.read(file)))
    except archive.ArchiveError as error:
        raise DataError(f"{show(str(path))} {error}") from None
    except OSError as error:
        raise DataError(
            f"cannot open {show(str(path))}: {error.strerror or error}. Check its name; a bundled "
            "data set comes from rcpca.datasets.load."
        ) from None
