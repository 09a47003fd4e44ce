"""The memory that is free, read from folders that stand in for the system's."""

from types import SimpleNamespace

import pytest

import rcpca
from rcpca.data import limits
from tests.helpers import simulate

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
    monkeypatch.setattr(limits, "Path", lambda _, path: tmp_path / path)
    monkeypatch.setattr("psutil.Process", lambda: process)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=20 * GB))
    assert limits.available_memory() == free * GB


@pytest.mark.parametrize("function", [rcpca.bootstrap, rcpca.permutation_test])
def test_too_many_draws_are_refused_at_once(function):
    with pytest.raises(rcpca.SpecError, match="at most 1,000,000"):
        function(rcpca.fit("super ~ .", simulate()), n=10**12)


def test_a_bootstrap_whose_tails_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: GB)
    with pytest.raises(rcpca.DataError, match="smaller n"):
        rcpca.bootstrap(rcpca.fit("super ~ .", simulate(10, (3000, 3))), n=10**6)
