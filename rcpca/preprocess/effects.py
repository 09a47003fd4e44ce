# isort: off
from rcpca.preprocess.adjustment import GroupAverager as Averages  # noqa
