"""Sparse models beside cca-zoo and scikit-learn: python -m tests.benchmarks.sparse"""

import importlib.util
from functools import partial

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.workloads import (
    OPTIONS,
    QUICK,
    floor_call,
    in_turns,
    make,
    row,
    run_parts,
    seconds,
)

BOUNDS = [0.5, 0.5, 0.5] if QUICK else [0.05, 0.1, 0.2]
ALL_PAIRS = "S(X1, sparsity={}) ~~ S(X2, sparsity={}) + S(X3, sparsity={}); X2 ~~ X3".format(
    *BOUNDS
)
CANDIDATES = [0.8, 0.9] if QUICK else [0.1, 0.2, 0.3, 0.5, 0.7]


def standard(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def all_pairs(blocks):
    return rcpca.fit(ALL_PAIRS, blocks, **OPTIONS).scores["super"]


def wide():
    blocks = make("wide")
    unit, ours = in_turns([floor_call(blocks), partial(all_pairs, blocks)], 8)
    row("Three components of wide", "Seconds", "Floors")
    row("rcpca, all pairs, default starts", f"{ours:.2f}", f"{ours / unit:.0f}")
    views = [standard(x) / np.sqrt(x.shape[1]) for x in blocks.values()]
    peers = {}
    if importlib.util.find_spec("cca_zoo"):
        from cca_zoo.sparse import PMDCCA

        model = PMDCCA(3, l1_bound=BOUNDS, random_state=0)
        peers["cca-zoo PMDCCA, the same bounds, one start"] = partial(model.fit, views)
    if importlib.util.find_spec("sklearn"):
        from sklearn.cross_decomposition import PLSCanonical

        peers["scikit-learn PLSCanonical, two blocks, not sparse"] = partial(
            PLSCanonical(3, scale=False).fit, *views[:2]
        )
    for name, call in peers.items():
        time = seconds(call, 2)
        row(name, f"{time:.2f}", f"{time / unit:.0f}")
    longer = seconds(partial(all_pairs, make("wide", columns=10)), 2)
    row("rcpca, ten times the variables", f"{longer:.2f}", f"{longer / ours:.1f} times as long")


def classes():
    blocks = make("tumours")
    classes = pd.qcut(blocks["X1"][:, :20].mean(axis=1), [0, 0.3, 0.5, 1], list("abc"))
    data, spec = {"y": pd.Series(classes), **blocks}, "y ~ S(.) | ncomp=2, scale=true"
    result, draws = (
        rcpca.fit(spec, data, sparsity=CANDIDATES[len(CANDIDATES) // 2]),
        2 if QUICK else 100,
    )
    work = {
        "rcpca.tune, 5 candidates x 5 folds": partial(rcpca.tune, spec, data, sparsity=CANDIDATES),
        "rcpca.stability, 100 refits": partial(rcpca.stability, result, draws),
    }
    if importlib.util.find_spec("sklearn"):
        from sklearn.cross_decomposition import PLSRegression
        from sklearn.model_selection import GridSearchCV

        search = GridSearchCV(PLSRegression(), {"n_components": [1, 2, 3, 4, 5]})
        x, y = np.hstack(list(blocks.values())), pd.get_dummies(classes).to_numpy(float)
        work["scikit-learn PLSRegression, 5 x 5, not sparse"] = partial(search.fit, x, y)
    row("Three classes from 150 x (200, 184, 142)", "Seconds")
    for name, time in zip(work, in_turns(list(work.values()), 4), strict=True):
        row(name, f"{time:.2f}")


if __name__ == "__main__":
    run_parts(wide, classes)
