"""The proof from one eigenvalue, for 2 < m <= 4."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import rcpca
from rcpca.engine.solvers.star import proof, spectra
from rcpca.engine.solvers.star.climb import climb
from rcpca.engine.solvers.star.starts import StarStarts
from tests import paper
from tests.helpers import allow_dominant_rows, simulate

pytestmark = allow_dominant_rows


@pytest.fixture
def starts_of(monkeypatch):
    """Fit, and return the last component's problem."""
    seen, build = [], StarStarts.__init__
    monkeypatch.setattr(StarStarts, "__init__", lambda self, d: seen.append(self) or build(self, d))

    def fit(*arguments, **options):
        rcpca.fit(*arguments, **options)
        return seen[-1]

    return fit


def in_plain_numpy(qs, v, m):
    """Return the margins of the two tests as shares of Psi, from dense matrices."""
    k, t = m / 2, np.eye(len(v)) - np.outer(v, v)
    a = [q.T @ q for q in qs]
    q, g, s = np.array([v @ x @ v for x in a]), [t @ x @ v for x in a], [t @ x @ t for x in a]
    r, c, psi = np.linalg.eigvalsh(s)[:, -1], (k - 1) * q ** (k - 2), np.sum(q**k)

    def top(of_s, of_g):
        terms = zip(of_s, s, of_g, g, strict=True)
        return np.linalg.eigvalsh(sum(x * y + z * np.outer(w, w) for x, y, z, w in terms))[-1]

    first = k * psi - top(k * q ** (k - 1) + c * (r - 2 * q), 4 * c) - c @ q**2
    most = top(r, 0 * c)
    second = 2 * psi - top(2 * q, 4 * c * psi / (psi - most)) if m == 4 and most < psi else -psi
    return first / psi, second / psi


@pytest.mark.parametrize("m", [2.5, 3, 4])
@pytest.mark.slow
def test_it_passes_no_local_optimum(m, starts_of):
    with_local = proved = 0
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        data = simulate(12, rng.integers(1, 4, rng.integers(3, 8)), seed, rng.choice([0, 0.5]))
        tau, tau_super = [(0, 0), (1, 0), (0.3, 0.2)][seed % 3]
        options = {"m": m, "tau": tau, "tau_super": tau_super, "block_scale": "lambda1"}
        starts = starts_of("super ~ .", data, **options)
        star = starts.star
        runs = climb(star, starts.settings, rng.normal(size=(star.order, 24)))
        best = max(run.criterion_root for run in runs)
        # A point short of its top is no stationary point, and must not be passed either.
        nearby = [run.v + 0.01 * rng.normal(size=star.order) for run in runs[:2]]
        points = [*(run.v for run in runs), *(v / np.linalg.norm(v) for v in nearby)]
        bounds = [proof.bound(star, m, v) for v in points]
        assert min(bounds) >= best * (1 - 1e-12)
        with_local += any(run.criterion_root < best * (1 - 1e-6) for run in runs)
        proved += min(bounds) <= best * (1 + 1e-9)
        if with_local == {2.5: 10, 3: 80, 4: 160}[m]:
            break
    assert proved > 10


def test_it_says_global_just_where_the_formulas_do():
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
        passes = tuple(margin > 0 for margin in in_plain_numpy(qs, v, m))
        assert (result.convergence["optimum"].iloc[0] == "global") == any(passes)
        verdicts.add(passes)
    assert verdicts >= {(True, True), (True, False), (False, True), (False, False)}


@pytest.mark.parametrize(
    ("spec", "n", "widths"),
    [
        ("super ~ . | tau_super=0", 600, (450, 430)),  # blocks that are deflated implicitly
        ("super ~ . | tau_super=0, deflation=super", 40, (8,) * 12),
        ("super ~ . | tau_super=1", 15, (30, 20, 9)),  # a hub that is wider than it is long
        ("super ~ . | tau_super=0.5, deflation=own", 80, (4, 6, 5)),
        ("X1 ~ .", 50, (3, 6, 5)),
    ],
)
def test_the_pieces_are_those_of_the_deflated_problem(spec, n, widths, starts_of):
    starts = starts_of(spec, simulate(n, widths), m=4, ncomp=2)
    star, v = starts.star, starts.first
    q = star.forward(np.eye(star.order) - np.outer(v, v))
    pieces = star.beside(v, star.forward(v))
    z = pieces.joined(np.ones(len(star.blocks)), np.empty((len(pieces.times(q[:, 0])), 0)))
    np.testing.assert_allclose(z.T @ z, q @ q.T, atol=1e-9 * np.sum(q * q))
    tops = np.array([np.linalg.norm(q[rows], 2) ** 2 for rows in star.rows])
    assert np.all(tops <= pieces.rough_bounds() * (1 + 1e-12))
    assert np.all((tops <= pieces.sharp_bounds()) & (pieces.sharp_bounds() < tops * 1.002))


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.parametrize("widths", [(4,) * 12, (1, 2, 6, 3, 5, 1, 4, 4, 7)])
def test_the_blocks_first_axes_give_a_margin_between_the_others(widths, m, starts_of, monkeypatch):
    seen, margins = [], proof.margins
    monkeypatch.setattr(proof, "margins", lambda *a: seen.append(a) or margins(*a))
    for seed in range(4):
        star = starts_of("super ~ . | tau_super=0", simulate(40, widths, seed), m=m).star
        pieces = seen[-1][0]
        axes, rests = pieces.split()
        z = pieces.joined(np.ones(len(widths)), np.empty((40, 0)))
        for rows, axis, rest in zip(star.rows, axes.T, rests, strict=True):
            room = np.outer(axis, axis) + rest * np.eye(40) - z[:, rows] @ z[:, rows].T
            assert np.linalg.eigvalsh(room)[0] == pytest.approx(0, abs=1e-9)
        _, each_alone, by_axes, whole, *_ = margins(*seen[-1])
        assert each_alone < by_axes < whole


def test_an_estimate_that_missed_the_top_eigenvalue_is_not_believed():
    gram = np.diag([5.0, *np.linspace(1, 0.1, 199)])
    assert spectra.bound_of(gram, estimate=1.0) >= 5


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
def test_a_proof_spares_the_other_starts_for_any_number_of_blocks(kind):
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
def test_a_used_up_block_in_huge_units_makes_no_false_bound(seed, max_iter):
    rng = np.random.default_rng(seed)
    data = [rng.normal(size=(12, 1)) * 1e50, *(rng.normal(size=(12, 3)) for _ in range(4))]
    best = rcpca.fit("super ~ . | m=4, ncomp=2, starts=50", data).criterion["comp2"]
    found = rcpca.fit("super ~ . | m=4, ncomp=2", data, max_iter=max_iter).convergence
    assert found.loc["comp2", "upper_bound"] >= best * (1 - 1e-9)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_proofs_do_not_depend_on_the_units(m, unit, wine):
    result = rcpca.fit("super ~ . | ncomp=3", {k: x * unit for k, x in wine.items()}, m=m)
    assert result.convergence["optimum"].tolist() == ["global"] * 3
