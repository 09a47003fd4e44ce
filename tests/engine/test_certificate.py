"""The eigenvalue certificate for 2 < m <= 4."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import rcpca
from rcpca.engine.solvers.star import certificate
from rcpca.engine.solvers.star.ascent import ascend
from rcpca.engine.solvers.star.solver import StarStarts
from tests import paper
from tests.helpers import allow_dominant_rows, simulate

pytestmark = allow_dominant_rows


@pytest.fixture
def fit_star_starts(monkeypatch):
    """Return a function that fits a model, and returns the StarStarts of its last component."""
    calls = []
    build = StarStarts.__init__
    monkeypatch.setattr(
        StarStarts, "__init__", lambda self, d: calls.append(self) or build(self, d)
    )

    def fit(*arguments, **options):
        rcpca.fit(*arguments, **options)
        return calls[-1]

    return fit


def compute_dense_margins(qs, v, m):
    """Return the margins of the two tests as fractions of Psi, from dense matrices."""
    k = m / 2
    t = np.eye(len(v)) - np.outer(v, v)
    a = [q.T @ q for q in qs]
    q = np.array([v @ x @ v for x in a])
    g = [t @ x @ v for x in a]
    s = [t @ x @ t for x in a]
    r = np.linalg.eigvalsh(s)[:, -1]
    c = (k - 1) * q ** (k - 2)
    psi = np.sum(q**k)

    def top(s_weights, g_weights):
        terms = zip(s_weights, s, g_weights, g, strict=True)
        return np.linalg.eigvalsh(sum(x * y + z * np.outer(w, w) for x, y, z, w in terms))[-1]

    first = k * psi - top(k * q ** (k - 1) + c * (r - 2 * q), 4 * c) - c @ q**2
    l_value = top(r, 0 * c)
    second = (
        2 * psi - top(2 * q, 4 * c * psi / (psi - l_value)) if m == 4 and l_value < psi else -psi
    )
    return first / psi, second / psi


@pytest.mark.parametrize("m", [2.5, 3, 4])
@pytest.mark.slow
def test_no_local_maximum_is_certified(m, fit_star_starts):
    n_multimodal = n_certified = 0
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        data = simulate(12, rng.integers(1, 4, rng.integers(3, 8)), seed, rng.choice([0, 0.5]))
        tau, tau_super = [(0, 0), (1, 0), (0.3, 0.2)][seed % 3]
        options = {"m": m, "tau": tau, "tau_super": tau_super, "block_scale": "lambda1"}
        starts = fit_star_starts("super ~ .", data, **options)
        star = starts.star
        runs = ascend(star, starts.settings, rng.normal(size=(star.order, 24)))
        best = max(run.criterion_root for run in runs)
        # A point near a maximum is not stationary, and must not be certified either.
        nearby = [run.v + 0.01 * rng.normal(size=star.order) for run in runs[:2]]
        points = [*(run.v for run in runs), *(v / np.linalg.norm(v) for v in nearby)]
        bounds = [certificate.compute_certificate_bound(star, m, v) for v in points]
        assert min(bounds) >= best * (1 - 1e-12)
        n_multimodal += any(run.criterion_root < best * (1 - 1e-6) for run in runs)
        n_certified += min(bounds) <= best * (1 + 1e-9)
        if n_multimodal == {2.5: 10, 3: 80, 4: 160}[m]:
            break
    assert n_certified > 10


def test_global_is_reported_exactly_where_the_formulas_hold():
    verdicts = set()
    for seed, m, (tau, tau_super) in itertools.product(
        range(14), [3, 4], [(1, 0), (0, 0), (1, 1), (0.5, 0.5)]
    ):
        data = simulate(30, [(3, 3, 3, 3), (2, 5, 4)][seed % 2], seed, strength=0.1 + seed / 20)
        result = rcpca.fit("super ~ .", data, m=m, tau=tau, tau_super=tau_super, algorithm="paper")
        qs, _ = paper.q_matrices(paper.preprocess(data.values()), [tau] * len(data), tau_super)
        v = paper.start(qs)
        for _ in range(result.convergence["iterations"].iloc[0]):
            v = paper.step(qs, v, m)
        passes = tuple(margin > 0 for margin in compute_dense_margins(qs, v, m))
        assert (result.convergence["optimum"].iloc[0] == "global") == any(passes)
        verdicts.add(passes)
    assert verdicts >= {(True, True), (True, False), (False, True), (False, False)}


@pytest.mark.parametrize(
    ("spec", "n", "block_sizes"),
    [
        ("super ~ . | tau_super=0", 600, (450, 430)),  # blocks that are deflated implicitly
        ("super ~ . | tau_super=0, deflation=super", 40, (8,) * 12),
        ("super ~ . | tau_super=1", 15, (30, 20, 9)),  # a hub that is wider than it is long
        ("super ~ . | tau_super=0.5, deflation=own", 80, (4, 6, 5)),
        ("X1 ~ .", 50, (3, 6, 5)),
    ],
)
def test_the_tangent_factors_are_those_of_the_deflated_problem(
    spec, n, block_sizes, fit_star_starts
):
    starts = fit_star_starts(spec, simulate(n, block_sizes), m=4, ncomp=2)
    star = starts.star
    v = starts.spectral
    q = star.apply(np.eye(star.order) - np.outer(v, v))
    factors = certificate.make_tangent_factors(star, v, star.apply(v))
    z = factors.concatenate(
        np.ones(len(star.blocks)), np.empty((len(factors.multiply_by_block(q[:, 0])), 0))
    )
    np.testing.assert_allclose(z.T @ z, q @ q.T, atol=1e-9 * np.sum(q * q))
    tops = np.array([np.linalg.norm(q[rows], 2) ** 2 for rows in star.block_slices])
    assert np.all(tops <= factors.compute_loose_bounds() * (1 + 1e-12))
    assert np.all(
        (tops <= factors.compute_tight_bounds()) & (factors.compute_tight_bounds() < tops * 1.002)
    )


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.parametrize("block_sizes", [(4,) * 12, (1, 2, 6, 3, 5, 1, 4, 4, 7)])
def test_the_blocks_first_axes_give_a_margin_between_the_others(
    block_sizes, m, fit_star_starts, monkeypatch
):
    calls = []
    margins = certificate.iter_margins
    monkeypatch.setattr(certificate, "iter_margins", lambda *a: calls.append(a) or margins(*a))
    for seed in range(4):
        star = fit_star_starts("super ~ . | tau_super=0", simulate(40, block_sizes, seed), m=m).star
        factors = calls[-1][0]
        axes, second_eigenvalues = factors.split_leading()
        z = factors.concatenate(np.ones(len(block_sizes)), np.empty((40, 0)))
        for rows, axis, second_eigenvalue in zip(
            star.block_slices, axes.T, second_eigenvalues, strict=True
        ):
            slack = (
                np.outer(axis, axis) + second_eigenvalue * np.eye(40) - z[:, rows] @ z[:, rows].T
            )
            assert np.linalg.eigvalsh(slack)[0] == pytest.approx(0, abs=1e-9)
        _, separate, leading, joint, *_ = margins(*calls[-1])
        assert separate < leading < joint


def test_an_estimate_that_missed_the_top_eigenvalue_is_rejected():
    gram = np.diag([5.0, *np.linspace(1, 0.1, 199)])
    assert certificate.bound_top_eigenvalue(gram, estimate=1.0) >= 5


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
def test_a_certificate_saves_the_other_starts_for_any_number_of_blocks(kind):
    for data in (simulate(60, [4] * 40), simulate(200, (170, 160))):
        result = rcpca.fit("super ~ . | method=hpca", [kind(x.to_numpy()) for x in data.values()])
        assert result.convergence.loc["comp1", ["optimum", "starts"]].tolist() == ["global", 1]
        assert result.convergence["upper_bound"].iloc[0] == pytest.approx(result.criterion.iloc[0])


def test_two_maxima_that_tie_are_still_found():
    one, other = np.linalg.qr(paper.preprocess(simulate(20, (2,)).values())[0])[0].T
    result = rcpca.fit("super ~ B(.) | m=4, tau_super=0", [one, other])
    assert "not unique" in str(result.summary())


@pytest.mark.parametrize("seed", [0, 28])
@pytest.mark.parametrize("max_iter", [1, 1000])
@pytest.mark.filterwarnings("ignore::rcpca.ConvergenceWarning")
def test_an_exhausted_block_in_huge_units_makes_no_false_bound(seed, max_iter):
    rng = np.random.default_rng(seed)
    data = [rng.normal(size=(12, 1)) * 1e50, *(rng.normal(size=(12, 3)) for _ in range(4))]
    best = rcpca.fit("super ~ . | m=4, ncomp=2, starts=50", data).criterion["comp2"]
    convergence = rcpca.fit("super ~ . | m=4, ncomp=2", data, max_iter=max_iter).convergence
    assert convergence.loc["comp2", "upper_bound"] >= best * (1 - 1e-9)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_certificates_do_not_depend_on_the_units(m, unit, wine):
    result = rcpca.fit("super ~ . | ncomp=3", {k: x * unit for k, x in wine.items()}, m=m)
    assert result.convergence["optimum"].tolist() == ["global"] * 3
