"""Shortened names stay distinct."""

import numpy as np
import pytest

from rcpca._text import display_width, shorten_distinctly


@pytest.mark.parametrize("limit", [14, 18, 30, 48])
@pytest.mark.parametrize("letters", ["ab", "酸度"])
def test_different_names_never_become_one(limit, letters):
    rng = np.random.default_rng(limit)
    names = [";".join(rng.choice(list(letters)) * 6 for _ in range(9)) for _ in range(80)]
    short = shorten_distinctly(names, limit)
    assert len(set(short)) == len(set(names)) == len(set(zip(names, short, strict=True)))
    assert max(map(display_width, short)) <= limit
