"""Footers, summary rows and empty rows."""

import pytest

import rcpca
from tests.helpers import assert_same_table, table
from tests.io.table_files import (
    WINE_CSV,
    assert_equals_wine_table,
    to_labelled_rows,
    write_rows,
    write_text_file,
)


@pytest.mark.parametrize("footer", ["Total,4.6,2162.5,", "\nSource: the panel"])
def test_a_footer_is_dropped_with_a_warning(footer):
    with pytest.warns(rcpca.DataWarning, match="dropped as remarks"):
        assert_equals_wine_table(rcpca.read(write_text_file(WINE_CSV + footer)))


def test_detection_limits_below_a_plate_with_a_repeated_control():
    plate = table(30).rename({"s28": "control", "s29": "control"})
    write_rows(
        [["Assay", *plate], *to_labelled_rows(plate), [], ["LOD", *[0.1] * 4], ["MAD", *[0.2] * 4]]
    )
    with pytest.warns(rcpca.DataWarning, match="'LOD' and 'MAD'"):
        assert_same_table(rcpca.read("t.csv"), plate)
