"""rcpca catalog."""

import rcpca
from tests.helpers import (
    assert_mentions,
)


def test_catalog(run):
    listed = run("catalog")[1]
    fitted = run("catalog", "--dataset", "nutrimouse")[1]
    for text in (listed, fitted):
        assert all(name in text for name in rcpca.catalog().index)
        assert max(map(len, text.split("\n"))) <= 100
    assert_mentions(fitted, "gcca does not apply: block 'gene' has rank 39")
    assert run("catalog", "rest.csv", "--options", "scale=true")[1] != run("catalog", "rest.csv")[1]
