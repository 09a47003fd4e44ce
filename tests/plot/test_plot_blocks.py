"""The plots of whole blocks."""

import rcpca
from rcpca import plot


def test_the_design_shows_the_correlation_of_each_link(wine):
    result = rcpca.fit("rest ~ S(taste, keep=2) + visual; taste ~~ 0.1*visual + taste", wine)
    texts = [text.get_text() for text in plot.design(result).texts]
    r = result.links["comp1"].tolist()
    assert texts[:3] == [f"{r[0]:.2f}", f"{r[1]:.2f}", f"{r[2]:.2f} (0.1)"]
    assert texts[3:5] == ["rest\nresponse", "taste\n2 of 9 variables\nlink with itself (1)"]
