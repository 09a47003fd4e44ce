# isort: off
from rcpca.data.conversion import convert_table as read_cells  # noqa
