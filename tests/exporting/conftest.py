"""The fits that the tests of reports share."""

import pytest

import rcpca
from tests.helpers import awkward_data


@pytest.fixture
def result():
    return rcpca.fit("super ~ . | ncomp=2", awkward_data())


@pytest.fixture
def study(wine):
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    return result, {
        "by": wine.metadata["Label"],
        "permutation": rcpca.permutation_test(result, 39),
        "bootstrap": rcpca.bootstrap(result, 20, unit="blocks"),
        "tuning": rcpca.tune("super ~ .", wine, tau=[0.5, 1]),
    }
