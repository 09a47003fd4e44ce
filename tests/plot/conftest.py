"""The fit that most tests of the plots draw."""

import pytest

import rcpca
from tests.plot.common import SPEC


@pytest.fixture
def result(wine):
    return rcpca.fit(SPEC, wine)
