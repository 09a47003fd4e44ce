"""Reading the HDF5 files of AnnData (.h5ad) and MuData (.h5mu)."""

import io
import tempfile
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from rcpca._extras import import_optional
from rcpca._text import quote_label
from rcpca._warnings import ignore_warnings
from rcpca.errors import DataError
from rcpca.io.formats.detection import check_unpacked_size, translate_errors
from rcpca.io.formats.recipes import describe_10x_hdf5
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet, SheetLoaders, make_typed_sheet

_SIZE_REMEDY = "Open it with anndata or mudata, and pass that to rcpca.fit, which keeps it sparse."


def open_hdf5(raw: bytes, origin: str, stem: str, source: Path) -> SheetLoaders:
    """Return a loader for the matrix X of an .h5ad file, or for each modality of an .h5mu file."""
    if ".biom" in origin.lower() or b"biom-format.org" in raw[:100_000]:
        raise DataError(f"{origin} is BIOM, which is not read. Export text: biom convert --to-tsv.")
    purpose = f"{origin} is an HDF5 file. Reading .h5ad and .h5mu"
    h5py = import_optional("h5py", "omics", purpose)
    if _is_10x(h5py, raw):
        remedy = describe_10x_hdf5(source)
        raise DataError(f"{origin} is in the format of 10x Genomics, which is not read. {remedy}")
    anndata = import_optional("anndata", "omics", purpose)
    with translate_errors(origin, ".h5ad or .h5mu"):
        with h5py.File(io.BytesIO(raw)) as file:
            sizes: list[int] = []
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            has_modalities = "mod" in file
            is_annotated_data = "obs" in file and "var" in file
        if not is_annotated_data:
            raise DataError(
                f"{origin} is an HDF5 file, but not AnnData's or MuData's. Open it with h5py, or "
                "export its table as CSV."
            )
        check_unpacked_size(sum(sizes), origin, _SIZE_REMEDY)
        mudata = (
            import_optional("mudata", "omics", "Reading an .h5mu file") if has_modalities else None
        )
        with tempfile.TemporaryDirectory() as folder, ignore_warnings():
            # The warnings are of their future versions, and of duplicate names.
            path = Path(folder, "data.h5mu" if mudata else "data.h5ad")
            path.write_bytes(raw)
            data = mudata.read_h5mu(path) if mudata else anndata.read_h5ad(path)

    if not has_modalities:
        return {stem: partial(_load_anndata, data, dict(data.obs.items()), origin)}
    loaders: SheetLoaders = {}
    for name, modality in data.mod.items():
        metadata = _collect_metadata(data, name)
        loaders[name] = partial(
            _load_anndata, modality, metadata, f"{quote_label(name)} of {origin}"
        )
    return loaders


def _is_10x(h5py: ModuleType, raw: bytes) -> bool:
    """Return True for Cell Ranger's matrix, whose group is called "matrix" or after a genome."""
    try:
        with h5py.File(io.BytesIO(raw)) as file:
            return "obs" not in file and any(f"{group}/barcodes" in file for group in file)
    except Exception:  # a damaged file, which is reported when it is read
        return False


def _collect_metadata(mdata: Any, modality: str) -> dict[str, pd.Series]:
    """Return the columns of a MuData's own obs, and those of one modality's.

    MuData may repeat a modality's column as "modality:column". It has that name here only if the
    plain name is one of MuData's own.
    """
    copies = {f"{name}:{column}" for name, adata in mdata.mod.items() for column in adata.obs}
    metadata = {name: column for name, column in mdata.obs.items() if name not in copies}
    for name, column in mdata.mod[modality].obs.items():
        metadata[f"{modality}:{name}" if name in metadata else name] = column
    return metadata


def _load_anndata(
    adata: Any, metadata: dict[str, pd.Series], origin: str, options: ReadOptions
) -> Sheet:
    """Return an AnnData's X as a dense sheet, with metadata about its rows."""
    if adata.X is None:
        raise DataError(f"{origin} has no matrix X. In Python, pass a layer: data.to_df(layer).")
    check_unpacked_size(8 * adata.n_obs * adata.n_vars, origin, _SIZE_REMEDY)
    frame = adata.to_df()
    # AnnData calls unlabelled rows "0", "1", ...
    if frame.index.name is None and list(frame.index) == list(map(str, range(len(frame)))):
        metadata = {
            name: column.reindex(frame.index).reset_index(drop=True)
            for name, column in metadata.items()
        }
        frame = frame.reset_index(drop=True)
    return make_typed_sheet(frame, origin, metadata, options)
