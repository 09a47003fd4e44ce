# isort: off
from rcpca.data.selection import select_option_table as apart_from  # noqa
from rcpca.data.selection import check_block_names as check_names  # noqa
from rcpca.data.selection import select_tables as select  # noqa
from rcpca.data.selection import find_column as column_called  # noqa
from rcpca.data.selection import iter_data_names as names_in  # noqa
from rcpca.data.selection import split_option_sums as with_sums_read  # noqa
