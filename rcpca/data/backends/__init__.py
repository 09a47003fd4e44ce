"""Input that is never copied into one dense array: Dask arrays, memmaps and sparse matrices.

kinds.py tells them apart, and a `Source` holds such blocks. tiled.py and dask_store.py give them to
the engine, centred and scaled as they are read. The Dask files are imported only for Dask input.
"""
