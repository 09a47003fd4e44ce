"""Streamed input, which is not copied into one dense array: Dask, memmaps and sparse matrices.

- `source` holds such blocks between their uses.
- `tiled` (memmaps and sparse matrices) and `dask` present them to the engine as a `Store`, which
  centres and scales the data as it is read. `dask` is imported only for Dask input.
- `arrays` has the operations that transforms apply to dense and sparse blocks alike.
"""
