"""How well na=impute recovers the complete-data scores: python -m tests.benchmarks.imputation"""

import sys

import numpy as np

import rcpca

SPEC = "super ~ . | method=mfa, ncomp=2"


def errors(name, repeats):
    """Errors of the scores, by imputation and by column means, with 10% of the cells removed."""
    data, rng = rcpca.datasets.load(name), np.random.default_rng(0)
    truth = rcpca.fit(SPEC, data).scores["super"].to_numpy()

    def error(result):
        scores = result.scores["super"].to_numpy()
        signs = np.sign((scores * truth).sum(axis=0))
        return np.linalg.norm(scores * signs - truth) / np.linalg.norm(truth)

    table = []
    for _ in range(repeats):
        holed = {b: x.astype(float).mask(rng.random(x.shape) < 0.1) for b, x in data.items()}
        by_means = rcpca.fit(SPEC, {b: x.fillna(x.mean()) for b, x in holed.items()})
        table.append([error(rcpca.fit(SPEC, holed, na="impute")), error(by_means)])
    return np.array(table)


if __name__ == "__main__":
    for name in rcpca.datasets.names():
        imputed, means = errors(name, repeats=2 if "--quick" in sys.argv else 200).T
        wins = np.mean(imputed < means)
        print(
            f"{name}: impute {imputed.mean():.3f}, means {means.mean():.3f}, better in {wins:.0%}"
        )
