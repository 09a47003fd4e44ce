"""Time one peer on one workload: python -m tests.benchmarks.peers PEER WORKLOAD FILE"""

import contextlib
import io
import resource
import sys

import numpy as np
import pandas as pd

from tests.benchmarks import workloads


def prince_mfa(blocks):
    import prince

    frames = {name: pd.DataFrame(x).add_prefix("v") for name, x in blocks.items()}
    table = pd.concat(frames, axis=1)
    model = prince.MFA(n_components=3, random_state=0)
    seconds = workloads.seconds(lambda: model.fit(table, groups=list(blocks)), 3)
    return seconds, model.row_coordinates(table).to_numpy()[:, 0]


def cca_zoo_gcca(blocks):
    from cca_zoo.linear import GCCA

    views = list(blocks.values())
    model = GCCA(n_components=3)
    seconds = workloads.seconds(lambda: model.fit(views), 3)
    # Each view's score is its regression on the consensus, so their sum is along the consensus.
    return seconds, sum(model.transform(views))[:, 0]


def ikpls_fit(x, y, ncomp, algorithm):
    """PLS of standardised variables. Algorithm 1 multiplies by X, and algorithm 2 forms X'X."""
    from ikpls.numpy import PLS

    return PLS(algorithm).fit(x, y, ncomp)


def ikpls_cross_validation(x, y, ncomp, algorithm):
    """The mean squared error of 1 to `ncomp` components in each of five folds, in one job."""
    from ikpls.fast_cross_validation.numpy import PLS

    def errors(observed, predicted):
        return np.mean((observed - predicted) ** 2, axis=(1, 2))

    folds = np.arange(len(x)) % 5
    with contextlib.redirect_stdout(io.StringIO()):
        return PLS(algorithm).cross_validate(x, y, ncomp, folds, errors, n_jobs=1, verbose=0)


PEERS = {"prince": (prince_mfa, "mfa"), "cca_zoo": (cca_zoo_gcca, "gcca")}

if __name__ == "__main__":
    peer, workload, file = sys.argv[1:4]
    resource.setrlimit(
        resource.RLIMIT_AS, (16 * 10**9,) * 2
    )  # so that it fails, and not the machine
    seconds, scores = PEERS[peer][0](workloads.make(workload))
    np.savez(file, seconds=seconds, scores=scores)
