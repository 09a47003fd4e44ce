"""Each pair that support.py lists is refused in its words, and the manual shows them all."""

import re
from itertools import product
from pathlib import Path

import dask.array as da
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from rcpca.sklearn import RCPCA
from rcpca.spec import support
from rcpca.spec.transforms import TRANSFORMS
from tests.helpers import simulate

OPTIONS = {
    "scheme": "scheme=centroid",
    "tau_super": "tau_super=0",
    "m": "m=3",
    "an m other than 1": "m=3",
    "a criterion other than m=2, or m=1 with signed=true": "m=1",
    "starts": "starts=2",
    "keep": "keep=2",
    "sparsity": "sparsity=0.8",
    "tau=auto or ledoit_wolf": "tau=auto",
    **{name: f"{name}={name}" for name in ("groups", "adjust", "row_weights")},
    "subject": "subject=groups",
}
FIRST_TERMS = {
    support.SPARSE: "S(X1, keep=2)",
    support.KERNEL: "K(X1)",
    "keep": "S(X1)",
    "a term that chooses columns": "(X1 = v1_0)",
    "a link's weight": "2*X1",
    "a transform": "sqrt(X1)",
    "a given matrix in the same term": "K(sqrt(X1), kernel=distance)",
    **{name: f"{name}(X1)" for name in TRANSFORMS},
    "a kernel in the same block or superblock": "K(X1)",
    "a kernel predictor, or a given matrix": "K(X1)",
}
FORMULAS = {
    support.RESPONSE: "X4 ~ {} + X2 + X3",
    "coefficients": "X4 ~ {} + X2 + X3",
    "vip": "X4 ~ {} + X2 + X3",
    "validate": "X4 ~ {} + X2 + X3",
    support.LINKS: "X2 ~~ {} + X3",
    support.NO_HUB: "X2 ~~ {} + X3; X3 ~~ X4",
}
CALLS = {
    **{name: getattr(rcpca, name) for name in ("certify", "diagnose", "bootstrap")},
    "permutation_test": rcpca.permutation_test,
    "stability": rcpca.stability,
    "coefficients": lambda result: result.coefficients,
    "vip": lambda result: result.vip,
    "inverse_transform": lambda result: result.inverse_transform(),
    "completed": lambda result: result.completed,
    'resample="shuffle"': lambda result: rcpca.permutation_test(result, resample="shuffle"),
    'unit="blocks"': lambda result: rcpca.bootstrap(result, unit="blocks"),
    "data=True": lambda result: rcpca.save(result, "fit.rcpca", data=True),
}


def data_for(pair):
    data = {name: x.to_numpy() for name, x in simulate(sizes=(3, 3, 3, 3)).items()}
    data |= {"groups": pd.Series([0, 1] * 15), "adjust": data["X4"][:, 0]}
    data |= {"row_weights": pd.Series([1, 2] * 15)}
    if "a categorical column" in pair:
        data["X3"] = pd.DataFrame({"kind": ["a", "b"] * 15})
    if support.SCIPY in pair:
        data["X1"] = scipy.sparse.csr_array(data["X1"])
    if support.DASK in pair:
        block = "X2" if support.SCIPY in pair else "X1"
        data[block] = da.from_array(data[block], (10, 3))
    if "rows in another order" in pair:
        dd = pytest.importorskip("dask.dataframe")
        data |= simulate(sizes=(3, 3, 3))
        data |= {"X1": data["X1"][::-1], "X2": dd.from_pandas(data["X2"], 2)}
    if "a categorical column" in pair:
        dd = pytest.importorskip("dask.dataframe")
        data["X3"] = dd.from_pandas(data["X3"], 2)
    return data


def attempt(pair):
    options = [OPTIONS.get(f, f) for f in pair if f in OPTIONS or re.fullmatch(r"\w+=[a-z]+", f)]
    term = next((FIRST_TERMS[f] for f in pair if f in FIRST_TERMS), "X1")
    term = FIRST_TERMS[pair[1]] if "matrix in" in pair[1] else term
    term = "S(X1, keep=2)" if pair == ("stability", support.DASK) else term
    formula = next((FORMULAS[f] for f in pair if f in FORMULAS), "super ~ {} + X2 + X3")
    if "deflation=simultaneous" in pair and not {"a superblock", support.RESPONSE} & set(pair):
        formula = FORMULAS[support.LINKS]
    spec = f"{formula.format(term)} | {', '.join(options)}".strip("| ")
    data = data_for(pair)
    if "tune" in pair:
        rcpca.tune(spec, data, ncomp=[1])
    if "multigroup" in pair:
        spec = "super ~ ." if support.DASK in pair else spec
        rcpca.multigroup(spec, data["X1"], by=[0, 1] * 15)
    if "validate" in pair:
        rcpca.validate(spec, data)
    if "a scikit-learn estimator" in pair:
        RCPCA(spec, block_sizes=[1, 1, 1]).fit(data["X1"])
    result = rcpca.fit(spec, data)
    for feature in set(pair) & set(CALLS):
        CALLS[feature](result)


PAIRS = [
    pytest.param(pair, refusal.remedy, id=" with ".join(pair))
    for refusal in support.REFUSED
    for pair in product(refusal.features, refusal.others)
]


@pytest.mark.parametrize(("pair", "remedy"), PAIRS)
def test_a_listed_pair_is_refused_with_its_remedy(pair, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rcpca.RcpcaError, match=re.escape(remedy)):
        attempt(pair)


def test_the_manual_s_table_follows_from_the_list(request):
    def cell(names):
        return "; ".join(name if " " in name else f"`{name}`" for name in names)

    header = "| Each of these | Is refused with | Remedy |\n|---|---|---|\n"
    rows = [f"| {cell(r.features)} | {cell(r.others)} | {r.remedy} |\n" for r in support.REFUSED]
    table = header + re.sub(r"'([~\w ]*~[~ ]*)'", r"`\1`", "".join(rows))
    page = Path(__file__).parents[2] / "vignettes" / "spec.md"
    if request.config.getoption("--update-manual"):
        text = page.read_text(encoding="utf-8")
        page.write_text(re.sub(r"\| Each of these \|.*\n(?:\|.*\n)*", table, text), "utf-8")
    assert table in page.read_text(encoding="utf-8")
