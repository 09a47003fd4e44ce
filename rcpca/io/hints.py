# isort: off
from rcpca.io.options import ReadOptions as Hints  # noqa
from rcpca.io.options import as_names as as_names  # noqa
from rcpca.io.options import make_grouping as make_grouping  # noqa
from rcpca.io.options import make_long_layout as make_long  # noqa
from rcpca.io.options import make_read_options as make_hints  # noqa
