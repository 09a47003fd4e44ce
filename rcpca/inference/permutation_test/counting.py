# isort: off
from rcpca.inference.permutation_test.dimensions import ALPHA as ALPHA  # noqa
