"""deflation=simultaneous, against known optima, closed forms and SciPy's Procrustes rotation."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import rcpca
from rcpca.engine import Refitter
from rcpca.result import get_record
from tests.helpers import simulate

# For 1, 2 and 3 components, from a plain ascent with many starts. OTSM.jl lists the first two
# rows in units 16 times these. MAXBET has a local maximum of 51.169148 for 3.
OPTIMA = {
    "maxdiff": (26.228209, 33.895472, 35.512057),
    "maxbet": (37.855841, 48.734829, 51.856796),
    "maxdiff-b": (141.61753, 154.584331, 156.335707),
    "maxbet-b": (227.441526, 248.037682, 251.785032),
}


@pytest.fixture
def port():
    table = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "port.csv", index_col=0)
    return {f"judge{j}": table.filter(like=f"judge{j}") for j in range(1, 5)}


def fit_simultaneously(spec, data, **options):
    return rcpca.fit(spec, data, deflation="simultaneous", **options)


def centred(block):
    return np.asarray(block - block.mean(axis=0))


@pytest.mark.parametrize("method", OPTIMA)
@pytest.mark.parametrize("ncomp", [1, 2, 3])
def test_the_optima_of_the_port_wines(port, method, ncomp):
    result = fit_simultaneously(". ~~ .", port, method=method, ncomp=ncomp)
    assert result.criterion.sum() == pytest.approx(OPTIMA[method][ncomp - 1], abs=1e-6)
    assert result.stationary_residuals.to_numpy().max() < 1e-9


@pytest.mark.parametrize("options", ["method=maxbet", "method=maxdiff-b", "tau=0.3"])
def test_one_component_is_that_of_the_sequential_fit(port, options):
    simultaneous = fit_simultaneously(f". ~~ . | {options}", port)
    sequential = rcpca.fit(f". ~~ . | {options}", port)
    for block in port:
        assert_allclose(simultaneous.weights[block], sequential.weights[block], atol=1e-8)
    for table in ("criterion", "contributions", "links"):
        assert_allclose(getattr(simultaneous, table), getattr(sequential, table), atol=1e-8)


@pytest.mark.parametrize("blocks", [2, 4])
def test_with_all_columns_maxdiff_is_procrustes_analysis(blocks):
    data = simulate(sizes=(3,) * blocks)
    result = fit_simultaneously(". ~~ . | method=maxdiff, ncomp=3", data)
    for name, block in data.items():
        others = result.scores["super"] - result.scores[name]
        rotation, _ = scipy.linalg.orthogonal_procrustes(centred(block), others)
        assert_allclose(result.weights[name], rotation, atol=1e-8)


@pytest.mark.parametrize(("options", "m"), [("m=1, signed=true", 1), ("m=2", 2)])
def test_two_blocks_in_mode_b_have_the_canonical_correlations(options, m):
    data = simulate(sizes=(5, 4))
    angles = scipy.linalg.subspace_angles(*map(centred, data.values()))
    result = fit_simultaneously(f"B(X1) ~~ B(X2) | {options}, ncomp=3", data)
    assert_allclose(result.criterion, np.sort(np.cos(angles))[:0:-1] ** m)


@pytest.mark.parametrize("sizes", [(5, 4, 3, 4), (50, 4, 3, 40)])
@pytest.mark.parametrize("options", ["m=1, signed=true", "m=2"])
def test_every_table_follows_the_definition(options, sizes):
    data = simulate(sizes=sizes)
    taus = [0.4, 0, 1, 1]
    spec = f"R(X1, tau=0.4) ~~ 2*B(X2) + X3; X3 ~~ X4 + 0.5*X3 | {options}, ncomp=3"
    result = fit_simultaneously(spec, data)
    links = [(0, 1, 2), (0, 2, 1), (2, 3, 1), (2, 2, 0.5)]
    ys = [result.scores[name].to_numpy() for name in data]
    n = len(ys[0])
    total = sum(ys)
    terms = np.zeros((4, 3))
    inner_components = np.zeros((4, n, 3))
    for b, k, weight in links:
        for one, other in ((b, k), (k, b)):
            c = ys[one].T @ ys[other] / n
            inner_weight = c.T if options == "m=2" else np.eye(3)
            inner_components[one] += weight * ys[other] @ inner_weight
            diagonal = (c**2 + c.T**2).sum(axis=0) / 2 if options == "m=2" else c.diagonal()
            terms[one] += weight * diagonal / 2
    assert_allclose(result.criterion, terms.sum(axis=0))
    assert_allclose(result.contributions, terms / terms.sum(axis=0))
    assert_allclose([steps[-1] for steps in result.history.values()], result.criterion)
    assert np.diff(result.history["comp1"]).min() > -1e-10

    for (name, block), y, z, tau in zip(data.items(), ys, inner_components, taus, strict=True):
        x = centred(block)
        root = np.linalg.inv(scipy.linalg.sqrtm(tau * np.eye(x.shape[1]) + (1 - tau) * x.T @ x / n))
        assert_allclose(result.weights[name], root @ scipy.linalg.polar(root @ x.T @ z)[0], 0, 1e-7)
        assert_allclose(y, x @ result.weights[name], atol=1e-9)
        if options == "m=2":
            assert_allclose(scipy.linalg.orthogonal_procrustes(y, total - y)[0], np.eye(3), 0, 1e-8)
    assert_allclose(result.scores["super"], total, atol=1e-9)
    assert_allclose(total.T @ total, np.diag(np.linalg.svd(total)[1] ** 2), atol=1e-7)


def test_units_and_containers_change_no_weight():
    data = {name: x.to_numpy() for name, x in simulate().items()}
    expected = fit_simultaneously(". ~~ . | ncomp=2", data).weights["super"]
    for change in (lambda x: x * 1e-55, lambda x: x * 1e55, scipy.sparse.csr_array, da.from_array):
        result = fit_simultaneously(
            ". ~~ . | ncomp=2", {name: change(x) for name, x in data.items()}
        )
        assert_allclose(result.weights["super"], expected, atol=1e-8)


def test_one_variable_in_large_units_does_not_stop_the_weak_components():
    data = simulate(sizes=(4, 4, 4))
    data["X1"] *= [1e4, 1, 1, 1]
    assert fit_simultaneously(". ~~ . | ncomp=3", data).convergence["converged"].all()


def test_more_components_than_the_blocks_share_are_refused(port):
    with pytest.raises(rcpca.DataError, match="Use ncomp=3 or fewer"):
        fit_simultaneously(". ~~ . | ncomp=4", port)
    port["judge2"] = port["judge2"].assign(judge2_3=lambda x: x.judge2_1 - x.judge2_2)
    with pytest.raises(rcpca.DataError, match="Use ncomp=2 or fewer"):
        fit_simultaneously(". ~~ . | ncomp=3", port)
    contrasts = scipy.linalg.hadamard(8)
    with pytest.raises(rcpca.DataError, match="Use ncomp=1 or fewer"):
        fit_simultaneously(". ~~ . | ncomp=2", [contrasts[:, [1, 2]], contrasts[:, [1, 3]]])
    with pytest.raises(rcpca.DataError, match="exactly uncorrelated"):
        fit_simultaneously(". ~~ .", [contrasts[:, [1, 2]], contrasts[:, [3, 4]]])


def test_too_few_steps_are_reported(port):
    with pytest.warns(rcpca.ConvergenceWarning, match="max_iter=2"):
        result = fit_simultaneously(". ~~ . | ncomp=2, max_iter=2", port)
    assert result.stationary_residuals.to_numpy().max() > 1e-6


def test_the_summary_names_the_method_and_does_not_suggest_certify(port):
    text = str(fit_simultaneously("judge1 ~~ judge2 | method=maxdiff, ncomp=2", port).summary())
    assert "Method: MAXDIFF" in " ".join(text.split())
    assert "certify" not in text
    assert "the sum of the blocks' components" in text


def test_the_refits_that_calibrate_classes_are_simultaneous_too(port):
    result = fit_simultaneously(". ~~ . | method=maxdiff, ncomp=2", port)
    record = get_record(result)
    refit = Refitter(record.pipeline.make_engine_input(record.training)).fit(record.settings)
    assert_allclose(np.abs(refit.weights.consensus), result.weights["super"].abs(), atol=1e-4)
