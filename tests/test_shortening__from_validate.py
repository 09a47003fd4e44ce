"""Shortened names stay distinct."""

import numpy as np
import pytest

from rcpca._shortening import shorten_apart
from rcpca._text import width


@pytest.mark.parametrize("limit", [14, 18, 30, 48])
@pytest.mark.parametrize("letters", ["ab", "酸度"])
def test_different_names_never_become_one(limit, letters):
    rng = np.random.default_rng(limit)
    names = [";".join(rng.choice(list(letters)) * 6 for _ in range(9)) for _ in range(80)]
    short = shorten_apart(names, limit)
    assert len(set(short)) == len(set(names)) == len(set(zip(names, short, strict=True)))
    assert max(map(width, short)) <= limit
