# isort: off
from rcpca.preprocess.kernels import NON_NEGATIVE_METRICS as NOT_NEGATIVE  # noqa
from rcpca.preprocess.kernels import TRANSLATION_INVARIANT as SHIFT_FREE  # noqa
from rcpca.preprocess.kernels import needs_uncentred_input as takes_amounts  # noqa
