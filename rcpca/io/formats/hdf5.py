"""The files of AnnData and MuData: h5ad and h5mu."""

import io
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from rcpca._extras import require
from rcpca._text import show
from rcpca.errors import DataError
from rcpca.io.formats.unpacking import check_size, opening
from rcpca.io.hints import Hints
from rcpca.io.sheet import Sheet, Sheets, typed_sheet


def read_hdf5(raw: bytes, where: str, stem: str) -> Sheets:
    """Return the matrix X of an .h5ad file, or that of each modality of an .h5mu file."""
    if ".biom" in where.lower() or b"biom-format.org" in raw[:100_000]:
        raise DataError(f"{where} is BIOM, which is not read. Export text: biom convert --to-tsv.")
    purpose = f"{where} is an HDF5 file. Reading .h5ad and .h5mu"
    anndata, h5py = require("anndata", "omics", purpose), require("h5py", "omics", purpose)
    remedy = "Open it with anndata or mudata, and pass that to rcpca.fit, which keeps it sparse."
    with opening(where, ".h5ad or .h5mu"):
        with h5py.File(io.BytesIO(raw)) as file:
            sizes: list[int] = []
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            has_modalities, is_known = "mod" in file, "obs" in file and "var" in file
        if not is_known:
            raise DataError(
                f"{where} is an HDF5 file, but not AnnData's or MuData's. Open it with h5py, or "
                "export its table as CSV."
            )
        check_size(sum(sizes), where, remedy)
        mudata = require("mudata", "omics", "Reading an .h5mu file") if has_modalities else None
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about their own next versions, and repeated names
            path = Path(folder, "data.h5mu" if mudata else "data.h5ad")
            path.write_bytes(raw)
            data = mudata.read_h5mu(path) if mudata else anndata.read_h5ad(path)

    def load(part: Any, what: str, hints: Hints) -> Sheet:
        if part.X is None:
            raise DataError(f"{what} has no matrix X. In Python, pass a layer: data.to_df(layer).")
        check_size(8 * part.n_obs * part.n_vars, what, remedy)
        frame, about = part.to_df(), dict(part.obs.items())
        if has_modalities:  # MuData repeats each modality's columns under its name
            about = {k: column for k, column in data.obs.items() if ":" not in k} | about
        if frame.index.name is None and list(frame.index) == list(map(str, range(len(frame)))):
            about = {k: v.reindex(frame.index).reset_index(drop=True) for k, v in about.items()}
            frame = frame.reset_index(drop=True)
        return typed_sheet(frame, what, about, hints)

    if not has_modalities:
        return {stem: partial(load, data, where)}
    return {k: partial(load, part, f"{show(k)} of {where}") for k, part in data.mod.items()}
