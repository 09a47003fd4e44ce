"""Shortened names stay distinct, and only near misses are suggested."""

import numpy as np
import pytest

from rcpca._text import did_you_mean, display_width, find_near_miss, shorten_distinctly


@pytest.mark.parametrize("limit", [14, 18, 30, 48])
@pytest.mark.parametrize("letters", ["ab", "酸度"])
def test_different_names_never_become_one(limit, letters):
    rng = np.random.default_rng(limit)
    names = [";".join(rng.choice(list(letters)) * 6 for _ in range(9)) for _ in range(80)]
    short = shorten_distinctly(names, limit)
    assert len(set(short)) == len(set(names)) == len(set(zip(names, short, strict=True)))
    assert max(map(display_width, short)) <= limit


@pytest.mark.parametrize(
    ("word", "candidates", "expected"),
    [
        ("lgo", ["log", "top"], "log"),
        ("vine", ["wine", "russett"], "wine"),
        ("Max.Iter", ["max_iter", "maxiters"], "max_iter"),
        ("defaltoin", ["deflation", "default"], "deflation"),
        ("defl", ["deflation", "m"], "deflation"),
        ("950", ["905.0", "950.0", "955.0", "9500"], "950.0"),
        ("950.0", ["950", "95.0"], "950"),
        ("X950", ["950.0", "951.0"], "950.0"),
        ("gene7", ["gene_07", "gene_1"], "gene_07"),
        ("952", ["950", "9.52", "1952"], None),
        ("gene_12", ["gene_13"], None),
        ("omit", ["impute", "model"], None),
        ("a", ["b"], None),
        ("sumcox", ["sumcor", "sumcov"], None),
        ("x", [], None),
    ],
)
def test_only_a_near_miss_is_found(word, candidates, expected):
    assert find_near_miss(word, candidates) == expected


def test_without_a_near_miss_the_choices_are_listed():
    assert did_you_mean("tast", iter(["rest", "taste"])) == "; did you mean 'taste'?"
    assert did_you_mean("nose", iter(["rest", "taste"])) == ". The choices are 'rest' and 'taste'."
    assert did_you_mean("nose", ["rest", "rest"]) == ". The only choice is 'rest'."
    assert did_you_mean("nose", ["rest"], list_choices=False) == "."
