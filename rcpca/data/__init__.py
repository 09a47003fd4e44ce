"""Convert the user's data to `Blocks`: select the columns, align the rows, encode the values.

A fit passes through these modules in order:

- `containers` wraps DataFrames, arrays and other libraries' containers as labelled tables.
- `selection` finds the tables that a spec names. For new rows, `new_data` finds those of the fit.
- `encoding` builds the `Blocks`. It calls `alignment` to match the rows by label, `conversion` to
  read each table as numbers, and `covariates` for any groups, covariates, weights and subjects.

The result is defined in `blocks`, `schema` and `rows`. `backends` serves input that is not copied
into one dense array: Dask arrays, memmaps and sparse matrices.
"""
