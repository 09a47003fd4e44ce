"""How well imputation recovers the complete-data scores: python -m tests.benchmarks.imputation"""

import sys
import warnings

import numpy as np

import rcpca

SPEC = "super ~ . | method=mfa, ncomp=2"
IMPUTATIONS = "model", "impute"


def errors(name, repeats):
    """Errors of the scores, by each of `IMPUTATIONS` and by means, with 10% missing values."""
    data = rcpca.datasets.load(name)
    rng = np.random.default_rng(0)
    truth = rcpca.fit(SPEC, data).scores["super"].to_numpy()

    def error(result):
        scores = result.scores["super"].to_numpy()
        signs = np.sign((scores * truth).sum(axis=0))
        return np.linalg.norm(scores * signs - truth) / np.linalg.norm(truth)

    table = []
    for _ in range(repeats):
        holed = {b: x.astype(float).mask(rng.random(x.shape) < 0.1) for b, x in data.items()}
        by_means = rcpca.fit(SPEC, {b: x.fillna(x.mean()) for b, x in holed.items()})
        table.append(
            [*(error(rcpca.fit(SPEC, holed, na=na)) for na in IMPUTATIONS), error(by_means)]
        )
    return np.array(table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    for name in rcpca.datasets.names():
        means = errors(name, repeats=2 if "--quick" in sys.argv else 40).mean(axis=0)
        print(
            name, *(f"{how} {e:.3f}" for how, e in zip((*IMPUTATIONS, "means"), means, strict=True))
        )
