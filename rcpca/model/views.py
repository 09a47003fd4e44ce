# isort: off
from rcpca.model.interpretation import PartialAxes as BlockAxes  # noqa
from rcpca.model.interpretation import GroupTables  # noqa
from rcpca.model.interpretation import RowStatistics as RowViews  # noqa
