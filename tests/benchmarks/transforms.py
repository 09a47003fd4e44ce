"""Chains of transforms on wide, against the same in NumPy: python -m tests.benchmarks.transforms

Each side is a whole fit: one with the calls in its spec, and one of blocks that NumPy transforms.
"""

from functools import partial

import numpy as np
from scipy.signal import savgol_filter

from tests.benchmarks.speed import peak, scores
from tests.benchmarks.workloads import OPTIONS, in_turns, make, row


def centred(x):
    return x - x.mean(axis=1, keepdims=True)


def top(x):
    return x[:, np.sort(np.argsort(-x.var(axis=0))[:2000])]


def by_median_ratio(x):
    logs = np.log(x[:, (x > 0).all(axis=0)])
    return x / np.exp(np.median(logs - logs.mean(axis=0), axis=1, keepdims=True))


def by_msc(x):
    reference = x.mean(axis=0) - x.mean()
    return centred(x) / (centred(x) @ reference / (reference @ reference))[:, None] + x.mean()


CHAINS = {
    "top(log2(cpm(.), offset=1))": lambda x: top(np.log2(x / x.sum(axis=1)[:, None] * 1e6 + 1)),
    "clr(prevalent(.), offset=1)": lambda x: centred(
        np.log(x[:, (x != 0).mean(axis=0) >= 0.2] + 1)
    ),
    "log(median_ratio(.))": lambda x: np.log(by_median_ratio(x)),
    "savgol(snv(.), deriv=1)": lambda x: savgol_filter(
        centred(x) / x.std(axis=1, ddof=1, keepdims=True), 11, 2, 1
    ),
    "msc(.)": by_msc,
}


def by_hand(function, blocks):
    return scores("super ~ .", {name: function(x) for name, x in blocks.items()}, **OPTIONS)


if __name__ == "__main__":
    blocks = {
        name: np.exp(x / 4 + np.cos(np.arange(x.shape[1]))) for name, x in make("wide").items()
    }
    size = sum(x.nbytes for x in blocks.values())
    row("Chain", "In the spec", "By hand", "Ratio", "Peak memory over the input")
    for call, function in CHAINS.items():
        ours = partial(scores, f"super ~ {call}", blocks, **OPTIONS)
        np.testing.assert_allclose(ours(), by_hand(function, blocks), atol=1e-6)
        times = in_turns([ours, partial(by_hand, function, blocks)], 7)
        cells = [f"{time:.3f} s" for time in times]
        row(f"`{call}`", *cells, f"{times[0] / times[1]:.2f}", f"{peak(ours) / size:.2f}")
