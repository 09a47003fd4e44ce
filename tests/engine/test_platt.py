"""Platt scaling, against its objective written out and against scikit-learn."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from rcpca.engine import PlattScaling, RefitError


def simulate_terms(sizes, shrinkage=0.5, noise=0.5, seed=0):
    """The terms of rows whose class means are `shrinkage` times those of the training rows."""
    rng = np.random.default_rng(seed)
    classes = np.repeat(np.arange(len(sizes)), sizes)
    means = np.eye(len(sizes))
    means -= means[classes].mean(axis=0)
    x = shrinkage * means[classes] + noise * rng.normal(size=(len(classes), len(sizes)))
    constants = np.tile(-np.sum(means**2, axis=1) / 2, (len(x), 1))
    return np.stack([x @ means.T, constants], axis=1), classes


def fit(terms, classes):
    return PlattScaling.fit(terms, classes, np.ones(len(classes)))


def test_it_is_the_shrunk_minimum_of_the_penalised_loss():
    terms, classes = simulate_terms([30, 20, 10])
    scaling = fit(terms, classes)
    own = (np.arange(60), classes)
    shrinkage = terms[:, 0][own].sum() / (-2 * terms[:, 1][own].sum())
    scores = terms[:, 0] + shrinkage * terms[:, 1]
    means = [scores[classes == k].mean(axis=0) for k in range(3)]
    pairs = ((0, 1), (0, 2), (1, 2))
    margin = min(means[j][j] - means[j][k] + means[k][k] - means[k][j] for j, k in pairs) / 2

    def loss(theta):
        logits = theta[0] * scores + theta[1:] + np.log([30, 20, 10])
        penalty = 0.75 * margin * theta[0] + 5 * theta[1:] @ theta[1:]
        return penalty - log_softmax(logits, axis=1)[own].sum()

    best = minimize(loss, np.zeros(4))
    expected = best.x * (1 - 1 / (2 * (loss(np.zeros(4)) - best.fun)))
    assert scaling.shrinkage == pytest.approx(shrinkage)
    np.testing.assert_allclose([scaling.slope, *scaling.intercepts], expected, atol=1e-5)


def test_on_many_rows_it_is_logistic_regression_and_recovers_the_truth():
    terms, classes = simulate_terms([16_000, 4_000], shrinkage=0.4)
    scaling = fit(terms, classes)
    assert scaling.shrinkage == pytest.approx(0.4, abs=0.02)
    assert scaling.slope == pytest.approx(0.4 / 0.5**2, rel=0.05)
    x = np.diff(terms[:, 0])
    expected = LogisticRegression(C=1e9).fit(x, classes).predict_proba(x)
    found = softmax(scaling.transform(terms) + np.log([0.8, 0.2]), axis=1)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("scale", [1e-6, 1])
def test_a_few_rows_that_are_all_correct_do_not_give_certainty(scale):
    terms, classes = simulate_terms([5, 5], shrinkage=1, noise=0)
    probabilities = softmax(fit(terms * scale, classes).transform(terms * scale), axis=1)
    assert 0.85 < probabilities[0, 0] < 0.95
    assert probabilities[0, 0] == pytest.approx(probabilities[-1, 1])


def test_scores_that_point_the_wrong_way_give_the_priors_but_keep_their_order():
    terms, classes = simulate_terms([40, 10], shrinkage=-0.5)
    log_ratios = np.diff(fit(terms, classes).transform(terms)).ravel()
    assert np.abs(log_ratios).max() < 0.01
    assert np.array_equal(np.sign(log_ratios), np.sign(np.diff(terms[:, 0])).ravel())


def test_two_classes_with_the_same_scores_do_not_make_a_third_certain():
    terms, classes = simulate_terms([4, 8], shrinkage=1, noise=0)
    terms = terms[:, :, [0, 1, 1]]
    classes[-4:] = 2
    probabilities = softmax(fit(terms, classes).transform(terms), axis=1)
    assert 0.7 < probabilities[0, 0] < 0.95


def test_counts_are_copies_and_the_order_of_the_classes_does_not_matter():
    terms, classes = simulate_terms([12, 8, 4])
    counts = np.arange(24) % 3
    weighted = PlattScaling.fit(terms, classes, counts.astype(float))
    copied = fit(terms.repeat(counts, axis=0)[:, :, ::-1], 2 - classes.repeat(counts))
    assert weighted.slope == pytest.approx(copied.slope, rel=1e-9)
    np.testing.assert_allclose(weighted.intercepts, copied.intercepts[::-1], atol=1e-9)


def test_a_row_whose_class_its_fold_lacked_is_ignored():
    terms, classes = simulate_terms([20, 20, 1], shrinkage=1)
    terms[-1, 1, 2] = np.nan
    scaling = fit(terms, classes)
    terms[-1, 0] = [50, -50, 0]
    assert fit(terms, classes).slope == scaling.slope > 1
    assert scaling.transform(terms)[-1, 2] == -np.inf
    with pytest.raises(RefitError, match="no held-out row"):
        fit(terms[-1:], classes[-1:])
