# isort: off
from rcpca.data.alignment import align_rows as align  # noqa
from rcpca.data.labels import has_placeholder_names as are_invented  # noqa
from rcpca.data.labels import check_zero_padding as check_padding  # noqa
from rcpca.data.labels import check_near_matches as check_spelling  # noqa
from rcpca.data.labels import strip_leading_zeros as unpadded  # noqa
from rcpca.data.alignment import RowAlignment as Alignment  # noqa
