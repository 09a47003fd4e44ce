"""The memory that is free, and the refusal of work that it cannot hold."""

import inspect
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from rcpca import _memory
from tests.helpers import assert_mentions, refusal, simulate

GB = 10**9


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"memory.max": "max"}, 20),
        ({"memory.max": 4 * GB, "memory.current": 3 * GB}, 1),
        ({"memory.max": 4 * GB}, 3),  # the process holds 3 GB, of which 2 are pages of a memmap
        (
            {
                "memory.max": 4 * GB,
                "memory.current": 4 * GB,
                "memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {2 * GB}",
            },
            3,
        ),
        (
            {
                "self/cgroup": "0::/job/step",
                "job/memory.max": 3 * GB,
                "job/memory.current": GB,
                "job/step/memory.max": "max",
                "other/memory.max": GB,
            },
            2,
        ),
        (
            {
                "self/cgroup": "5:cpu:/other\n4:memory:/job",
                "memory/job/memory.limit_in_bytes": 8 * GB,
                "memory/job/memory.usage_in_bytes": 3 * GB,
                "memory/job/memory.stat": f"total_inactive_file {GB}",
                "memory/other/memory.limit_in_bytes": GB,
            },
            6,
        ),
    ],
)
def test_the_limit_of_a_container_or_a_job(files, free, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(rss=3 * GB, shared=2 * GB), rlimit=lambda _: (-1, -1)
    )
    monkeypatch.setattr(_memory, "Path", lambda _, path: tmp_path / path)
    monkeypatch.setattr("psutil.Process", lambda: process)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=20 * GB))
    assert _memory.available_memory() == free * GB


@pytest.mark.parametrize("function", [rcpca.bootstrap, rcpca.permutation_test])
def test_too_many_draws_are_refused_at_once(function):
    with pytest.raises(rcpca.SpecError, match="at most 1,000,000"):
        function(rcpca.fit("super ~ .", simulate()), n=10**12)


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: GB)


def test_a_bootstrap_whose_tails_would_not_fit_in_memory(one_gigabyte):
    with pytest.raises(rcpca.DataError, match="smaller n"):
        rcpca.bootstrap(rcpca.fit("super ~ .", simulate(10, (3000, 3))), n=10**6)


def test_a_permutation_test_whose_dense_copy_fits_and_whose_work_does_not(one_gigabyte):
    rng = np.random.default_rng(0)
    cells = [(rng.integers(12_000, size=50_000), np.arange(50_000) % 2500) for _ in range(2)]
    blocks = [scipy.sparse.csr_array((np.ones(50_000), each), (12_000, 2500)) for each in cells]
    blocks = [scipy.sparse.hstack([x, np.arange(12_000)[:, None] % 2]) for x in blocks]
    with pytest.raises(rcpca.DataError, match=r"12,000 rows by 5,002 variables .* 3.1 GB .* 1.0"):
        rcpca.permutation_test(rcpca.fit("super ~ .", blocks), 19)


def test_identifiers_given_as_the_variables_of_a_long_table(one_gigabyte):
    lines = np.arange(10_000)
    table = pd.DataFrame({"id": lines, "b": lines % 2, "v": lines.astype(str), "x": lines**0.5})
    with pytest.raises(rcpca.DataError, match=r"10,000 rows by 10,000 columns .* 2.4 GB .* 'v'"):
        rcpca.from_long(table, "id", "b", "v", "x")


def test_a_covariate_with_thousands_of_levels_and_the_remedy(one_gigabyte):
    data = simulate(10_000) | {"g": np.array([f"L{i % 2500}" for i in range(10_000)])}
    assert_mentions(refusal(data, adjust="g"), "2,500 columns of adjust=g", "1.6 GB", "groups=")
    assert rcpca.fit("super ~ .", data, groups="g").convergence["converged"].all()


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
def test_a_kernel_on_many_rows_is_refused_for_its_rank(one_gigabyte, na):
    x = np.random.default_rng(0).normal(size=(50_000, 2))
    data = {"X": x, "Y": x}
    assert_mentions(refusal(data, "super ~ K(X) + Y", na=na), "at most 5,000 rows", "rank=")
    message = refusal(data, "super ~ K(X, rank=4000) + Y", na=na)
    assert_mentions(message, "by 4 variables, and 4,000 columns of kernels", "lower rank")


@pytest.mark.parametrize("call", ["top(X, n=20)", "prevalent(X, share=0.5)"])
def test_variables_that_a_filter_drops_count_only_until_then(monkeypatch, call):
    x = np.random.default_rng(0).random((50, 4000)) + 1
    x[:, :20] *= 10
    x[10:, 20:] = np.nan
    data = {"X": x, "Y": x[:, :3] ** 2, "g": np.arange(50) % 2}
    monkeypatch.setattr(_memory, "_MIN_CHECKED_BYTES", 0)
    monkeypatch.setattr(_memory, "available_memory", lambda: 3 * x.nbytes)
    result = rcpca.fit(f"super ~ {call} + Y | na=model, groups=g", data)
    assert len(result.weights["X"]) == 20

    # What passes a filter is still checked, and so is the table that enters it.
    assert "by 4,003 variables need" in refusal(
        data, "super ~ prevalent(X, share=0.1) + Y", na="model"
    )
    monkeypatch.setattr(_memory, "available_memory", lambda: 2 * x.nbytes)
    assert "before any filter" in refusal(data, f"super ~ {call} + Y", na="model")


def test_row_weights_need_no_further_memory(monkeypatch):
    x = np.random.default_rng(0).normal(size=(20_000, 50))
    data = {"A": x[:, :25], "B": x[:, 25:], "w": 1.0 + np.arange(len(x)) % 3}
    monkeypatch.setattr(_memory, "_MIN_CHECKED_BYTES", 0)
    monkeypatch.setattr(_memory, "available_memory", lambda: 2 * x.nbytes)
    assert rcpca.fit("super ~ A + B | row_weights=w", data).convergence["converged"].all()
    with pytest.raises(rcpca.DataError, match="memory"):
        rcpca.fit("super ~ A + B | adjust=w", data)


def test_a_filter_on_a_sparse_matrix_leaves_a_small_factor(one_gigabyte):
    rng = np.random.default_rng(0)
    cells = (rng.integers(20_000, size=100_000), np.arange(100_000) % 5000)
    x = scipy.sparse.csr_array((rng.random(100_000), cells), (20_000, 5000))
    data = {"X": x, "Y": rng.normal(size=(20_000, 2))}
    assert "memory" in refusal(data, "super ~ B(X) + Y")
    assert len(rcpca.fit("super ~ B(top(X, n=10)) + Y", data).weights["X"]) == 10


def test_absurd_counts_are_refused_at_once(one_gigabyte):
    data = simulate()
    assert "from 0 to 5000000" in refusal(data, error=rcpca.SpecError, starts=10**9)
    assert rcpca.parse("super ~ . | starts=2e6").options.starts == 2_000_000
    assert "at most 12 components" in refusal(data, ncomp=10**15)
    for counts, message in [
        ({"repeats": 10**9}, "Ten repeats"),
        ({"cv": 10**12}, "too few for cv"),
        ({"ncomp": [1, 10**9]}, "smaller values of ncomp"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=message):
            rcpca.tune("super ~ .", data, tau=[0.5, 1], **counts)
    with pytest.raises(rcpca.DataError, match=r"20,000 folds of 20,000 rows need about 3.2 GB"):
        rcpca.tune("super ~ .", simulate(20_000), tau=[0.5, 1], cv=20_000)


def test_where_the_memory_runs_out_unforeseen(monkeypatch):
    result = rcpca.fit("super ~ .", simulate())
    monkeypatch.setattr("rcpca.result._label_components", lambda *_: np.empty(2**57))
    with pytest.raises(rcpca.DataError, match=r"ran out in loadings .*1.00 EiB") as caught:
        _ = result.loadings
    assert caught.value.__context__ is None
    monkeypatch.undo()
    assert len(result.loadings["super"]) == 12


def test_every_public_function_that_takes_data_has_that_guard():
    from rcpca import sklearn

    public = [getattr(each, name) for each in (rcpca, rcpca.plot, sklearn) for name in each.__all__]
    functions = list(filter(inspect.isfunction, public))
    for owner in filter(inspect.isclass, public):
        members = (each for name, each in vars(owner).items() if not name.startswith("_"))
        functions += filter(inspect.isfunction, (getattr(each, "func", each) for each in members))
    guard = _memory.reports_memory_error(len).__code__
    bare = {each.__qualname__.split(".")[0] for each in functions if each.__code__ is not guard}
    assert bare <= {"parse", "catalog", "Model", "Summary"}


def test_a_warning_points_at_the_line_of_the_call():
    data = simulate()
    with pytest.warns(rcpca.DataWarning) as caught:
        rcpca.compare(["cpca"], data | {"X1": data["X1"].assign(year=1990)})
    assert [each.filename for each in caught] == [__file__]
