"""rcpca tune."""

from pathlib import Path

import numpy as np

import rcpca


def test_tune(run, nutrimouse):
    spec = "diet ~ S(.) | scale=true"
    flags = [
        "--keep",
        "gene=2,5",
        "--keep",
        "lipid=3",
        "--ncomp",
        "1,2",
        "--cv",
        "3",
        "--seed",
        "1",
    ]
    status, out, _ = run(
        "tune", spec, "--dataset", "nutrimouse", *flags, "--save", "f", "--out", "r.md"
    )
    tuning = rcpca.tune(
        spec, nutrimouse, keep={"gene": [2, 5], "lipid": [3]}, ncomp=[1, 2], cv=3, seed=1
    )
    assert (status, out.startswith(str(tuning))) == (0, True)
    assert rcpca.load("f").model == rcpca.fit(tuning.best, nutrimouse).model
    assert tuning.summary().to_markdown() in Path("r.md").read_text(encoding="utf-8")


def test_tune_holds_out_groups_and_can_fit_the_simplest(run, wine):
    wine["rest"].assign(cellar=np.arange(21) % 7).to_csv("rest.csv")
    words = ["super ~ .", "rest.csv", "looks.csv", "--tau", "0.5,0.9,1", "--groups", "cellar"]
    out = run("tune", *words, "--simplest", "--save", "f")[1]
    blocks = {"rest": wine["rest"], "looks": wine["visual"]}
    tuning = rcpca.tune("super ~ .", blocks, tau=[0.5, 0.9, 1], groups=np.arange(21) % 7)
    assert out.startswith(str(tuning))
    assert rcpca.load("f").model == rcpca.fit(tuning.simplest, blocks).model
