# isort: off
from rcpca.inference.permutation_test.null_model import CircularShifts as Shifts  # noqa
