"""The consensus of a design without a superblock. It has variance 1, and is made of the blocks'.

With a response it is the vector z that the response answers. With links alone it is the first
principal component of the blocks' components, and only describes them.
"""

import numpy as np

from rcpca._linalg import Array, norm, ratio, top_eigenpairs
from rcpca.engine.design import Design
from rcpca.engine.rules import Rule


def shares_in_consensus(design: Design, rule: Rule, scores: Array) -> Array:
    """Return the multiple of each block's component, a row of `scores`, in the consensus."""
    if design.response is None:
        shares = top_eigenpairs(scores @ scores.T, 1)[1][:, 0]
        shares = -shares if shares.sum() < 0 else shares  # it runs with the blocks, on the whole
    else:
        shares = np.zeros(design.blocks)
        shares[design.neighbours[design.response].blocks] = rule.pull(
            design, scores, design.response
        )[1]
    return ratio(shares, norm(shares @ scores))
