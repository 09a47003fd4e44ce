# isort: off
from rcpca.data.backends.dask import is_shuffled as is_shuffled  # noqa
