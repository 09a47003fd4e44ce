"""Sparse models beside cca-zoo and scikit-learn: python -m tests.benchmarks.sparse"""

import importlib.util
from functools import partial

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.workloads import (
    OPTIONS,
    QUICK,
    SIGNATURE,
    floor_call,
    in_turns,
    make,
    row,
    run_parts,
    seconds,
    tumours,
)

BOUNDS = [0.5, 0.5, 0.5] if QUICK else [0.05, 0.1, 0.2]
ALL_PAIRS = "S(X1, sparsity={}) ~~ S(X2, sparsity={}) + S(X3, sparsity={}); X2 ~~ X3".format(
    *BOUNDS
)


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
    data = tumours()
    y, *blocks = data.values()
    keep = {name: [2] if QUICK else [5, 10, 20] for name in list(data)[1:]}
    candidates = np.prod([len(values) for values in keep.values()])
    result = rcpca.fit(SIGNATURE, data, keep=2 if QUICK else 10)
    work = {
        "`tune`, 27 combinations of `keep` x 5 folds": partial(
            rcpca.tune, SIGNATURE, data, keep=keep
        ),
        "`stability`, 100 refits": partial(rcpca.stability, result, 2 if QUICK else 100),
    }
    if importlib.util.find_spec("sklearn"):
        from sklearn.cross_decomposition import PLSRegression
        from sklearn.model_selection import StratifiedKFold

        x = np.hstack(blocks)
        indicators = pd.get_dummies(y).to_numpy(float)
        folds = [(x[a], indicators[a], x[b]) for a, b in StratifiedKFold(5).split(x, y)]

        def peer(predicts):
            for training, response, held_out in folds * candidates:
                model = PLSRegression(2).fit(training, response)
                if predicts:
                    model.predict(held_out)

        work["scikit-learn's `PLSRegression`, not sparse: 135 fits"] = partial(peer, False)
        work["The same with their predictions"] = partial(peer, True)
    row("Three classes from 150 x (200, 184, 142), two components", "Seconds", "`tune` over it")
    times = in_turns(list(work.values()), 20)
    for name, time in zip(work, times, strict=True):
        row(name, f"{time:.2f}", f"{times[0] / time:.1f}")


if __name__ == "__main__":
    run_parts(wide, classes)
