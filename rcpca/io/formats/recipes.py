"""The line of R or scanpy that converts an omics container to a file that can be read."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from rcpca._text import quote_label

# For each class: the package to load, and R code that makes a list of an object x. The list has a
# matrix of samples x features for each block, and a vector for each variable about the samples.
_EXPERIMENT = (
    "SummarizedExperiment",
    "c(list(X = t(as.matrix(assay(x)))), as.data.frame(colData(x)))",
)
_R_CONTAINERS = {
    "SummarizedExperiment": _EXPERIMENT,
    "RangedSummarizedExperiment": _EXPERIMENT,
    "SingleCellExperiment": _EXPERIMENT,
    "DESeqDataSet": _EXPERIMENT,
    "DESeqTransform": _EXPERIMENT,
    "ExpressionSet": ("Biobase", "c(list(X = t(exprs(x))), pData(x))"),
    "DGEList": ("edgeR", "c(list(X = t(x$counts)), x$samples)"),
    "EList": ("limma", "c(list(X = t(x$E)), x$targets)"),
    # Each assay has its own names for the samples, which the sample map turns into the patients'.
    "MultiAssayExperiment": (
        "MultiAssayExperiment",
        "c(Map(function(a, m) `rownames<-`(t(as.matrix(a)), m$primary[match(colnames(a), "
        "m$colname)]), as.list(assays(x)), mapToList(sampleMap(x))[names(x)]), "
        "lapply(as.data.frame(colData(x)), setNames, rownames(colData(x))))",
    ),
    "phyloseq": (
        "phyloseq",
        'c(list(X = as(if (taxa_are_rows(x)) t(otu_table(x)) else otu_table(x), "matrix")), '
        "data.frame(sample_data(x, FALSE)))",
    ),
    "Seurat": ("SeuratObject", "c(list(X = t(as.matrix(GetAssayData(x)))), x[[]])"),
}

# GEO puts the name of a sample before the names of Cell Ranger's files.
_10X_MATRIX = re.compile(r"(.*)matrix\.mtx(?:\.gz)?")

_WRITE_H5AD = ".write_h5ad('counts.h5ad')"


def describe_r_containers(classes: Mapping[tuple[str, ...], str], stem: str) -> str:
    """Return how to convert the first known container among some R objects, or else "".

    `classes` has the class of each object by its path, which is empty for a whole file, `stem`.
    """
    for path, class_name in classes.items():
        if class_name in _R_CONTAINERS:
            package, code = _R_CONTAINERS[class_name]
            return (
                f"{quote_label('$'.join(path) or stem)} is of class {class_name}. In R, call it x, "
                "and save its tables to a file that can be read: "
                f'library({package}); saveRDS({code}, "blocks.rds")'
            )
    return ""


def describe_10x_folder(path: Path) -> str:
    """Return how to convert a folder of 10x Genomics, given it or its matrix; or else ""."""
    for file in sorted(path.glob("*matrix.mtx*")) if os.path.isdir(path) else [path]:
        match = _10X_MATRIX.fullmatch(file.name)
        if match and any(file.parent.glob("*barcodes.tsv*")):
            prefix = match[1]
            arguments = repr(str(file.parent))
            if prefix:
                arguments += f", prefix={prefix!r}"
            # scanpy expects the files of each version of Cell Ranger as that version wrote them.
            action = "Convert it"
            if file.with_name(f"{prefix}features.tsv").exists():
                action = "Compress its three files with gzip, and convert it"
            elif file.with_name(f"{prefix}genes.tsv.gz").exists():
                action = "Unpack its three files, and convert it"
            return f"{action} in Python: scanpy.read_10x_mtx({arguments}){_WRITE_H5AD}"
    return ""


def describe_10x_hdf5(path: Path) -> str:
    """Return how to convert an HDF5 file of 10x Genomics."""
    return f"Convert it in Python: scanpy.read_10x_h5({str(path)!r}){_WRITE_H5AD}"
