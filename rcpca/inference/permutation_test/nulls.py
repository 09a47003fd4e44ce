# isort: off
from rcpca.inference.permutation_test.null_model import NullModel as Null  # noqa
