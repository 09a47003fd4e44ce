"""Data larger than memory, and large sparse data: python -m tests.benchmarks.large"""

import time
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import scipy.sparse
from distributed import Client, LocalCluster

from rcpca import fit  # now, so that loading it is not measured
from tests.benchmarks.workloads import OPTIONS, QUICK, STRENGTHS


def lazy_blocks(n, sizes, chunks):
    """Blocks that are generated chunk by chunk, each time that they are read, and their factors."""
    rng = np.random.default_rng(0)
    lazy = da.random.default_rng(0)
    factors = lazy.normal(size=(n, 5), chunks=(chunks[0], 5)) * STRENGTHS
    blocks = []
    for size in sizes:
        paths = da.random.default_rng(rng.integers(2**31)).normal(
            size=(5, size), chunks=(5, chunks[1])
        )
        blocks.append(factors @ (0.5 * paths) + lazy.normal(size=(n, size), chunks=chunks))
    return blocks, factors


def on_a_cluster(name, n, sizes, chunks):
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    cluster = LocalCluster(
        **limits, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_port=0
    )
    with cluster, Client(cluster) as client:
        blocks, factors = lazy_blocks(n, sizes, chunks)
        start = time.perf_counter()
        result = fit("super ~ . | method=hpca", blocks, **OPTIONS)
        seconds = time.perf_counter() - start
        # The consensus should lie in the span of the factors that made the data.
        scores = result.scores["super"].get_partition(0).compute().to_numpy()
        unexplained = np.linalg.lstsq(factors[: len(scores)].compute(), scores, rcond=None)[1].sum()
        share = 1 - unexplained / np.sum(scores**2)
        assert share > 0.9
        peaks = client.run(high_water_mark).values()
        print(
            f"{name}, {n:,} x {sum(sizes):,} ({8e-9 * n * sum(sizes):.1f} GB): {seconds:.0f} s; "
            f"peak of a worker {max(peaks):.2f} GB, of this process so far "
            f"{high_water_mark():.2f} GB; "
            f"residual {result.stationary_residuals.max().max():.0e}; the factors "
            f"explain {share:.1%}"
        )


def high_water_mark():
    with open(f"/proc/{psutil.Process().pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1.024e-6


def sparse(n, sizes):
    rng = np.random.default_rng(0)
    heights = scipy.sparse.diags(rng.lognormal(sigma=0.5, size=n))
    blocks = [
        heights @ scipy.sparse.random(n, size, 0.01, "csr", random_state=rng) for size in sizes
    ]
    tracemalloc.start()
    start = time.perf_counter()
    result = fit("super ~ .", blocks, **OPTIONS)
    seconds = time.perf_counter() - start
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    print(
        f"sparse, {n:,} x {sum(sizes):,} at 1%: {seconds:.0f} s; peak of the fit {peak:.2f} "
        "GB, of this "
        f"process {high_water_mark():.2f} GB; residual "
        f"{result.stationary_residuals.max().max():.0e}"
    )


if __name__ == "__main__":
    if QUICK:
        sparse(2000, [200, 200])
        on_a_cluster("tall", 2000, [150, 150], (1000, 150))
    else:
        sparse(50_000, [12_000, 8_000])
        on_a_cluster("tall", 7_000_000, [50, 50, 50], (40_000, 50))
        on_a_cluster("wide", 2_000, [400_000, 100_000, 10_000], (2_000, 2_000))
