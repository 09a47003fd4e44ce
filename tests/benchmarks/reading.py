"""rcpca.read against pandas.read_csv, told the dialect, on large clean files."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import rcpca
from tests.benchmarks.workloads import in_turns

# Rows, columns, the share of missing cells, and how pandas writes the file.
FILES = {
    "tall": (200_000, 30, 0, {}),
    "narrow": (1_000_000, 4, 0, {}),
    "wide": (200, 20_000, 0, {}),
    "semicolons, decimal commas": (200_000, 30, 0, {"sep": ";", "decimal": ","}),
    "as R writes it: quotes, NA, CRLF": (
        200_000,
        30,
        0.02,
        {"quoting": 2, "na_rep": "NA", "lineterminator": "\r\n"},
    ),
    "features in rows, transposed": (20_000, 200, 0, {"sep": "\t"}),
}


def measure(name, path, quick):
    n, p, missing, written = FILES[name]
    n = n // (20 if quick else 1)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((n, p)) < missing, np.nan, rng.normal(size=(n, p)).round(4))
    frame = pd.DataFrame(values, [f"s{i}" for i in range(n)], [f"v{j}" for j in range(p)])
    frame.to_csv(path, index_label="id", **written)
    dialect = {key: written[key] for key in ("sep", "decimal") if key in written}
    transpose = "transposed" in name
    found = rcpca.read(path, transpose=transpose)
    np.testing.assert_allclose(found.T if transpose else found, values)
    ours, theirs = in_turns(
        [
            lambda: rcpca.read(path, transpose=transpose),
            lambda: pd.read_csv(path, index_col=0, **dialect),
        ],
        6,
    )
    return [name, f"{n:,} x {p:,}", ours, theirs, ours / theirs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(name, Path(folder, "table.csv"), quick) for name in FILES]
    print(tabulate(rows, ["file", "size", "rcpca, s", "pandas, s", "ratio"], floatfmt=".2f"))


if __name__ == "__main__":
    main()
