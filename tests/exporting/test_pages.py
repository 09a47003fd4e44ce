"""What a page leads with, for classes, a number, a sparse consensus and a rotation."""

import base64
import io
import re
from itertools import cycle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import rcpca
from rcpca.cli import main
from rcpca.cli.arguments import parse_arguments
from tests import laws
from tests.exporting.test_export import Page
from tests.helpers import AWKWARD, assert_mentions, awkward_data, simulate

COMMAND = [
    "fit",
    "diagnosis ~ S(clr(taxa, offset=1), keep=8) + diet | scale=true, ncomp=2",
    *("taxa.tsv", "diet.csv", "--metadata", "about.csv", "--validate", "--out", "r.html"),
    *("--for", "taxa", "--transpose"),
]


@pytest.fixture
def figures(monkeypatch):
    """The page's figures, which are not painted: that takes most of the time."""
    made = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: made.append(figure))
    return made


def export_study(folder, n=48):
    """Write counts as QIIME does, and sheets as Excel does in Germany and in Britain."""
    rng, samples = np.random.default_rng(0), [f"P{k:03}" for k in range(n)]
    diagnosis = pd.Series(np.resize(["Crohn's", "healthy", "healthy", "colitis"], n), samples)
    lineage = "k__Bacteria; p__Firmicutes; c__Clostridia; o__Clostridiales; f__Lachnospiraceae; g__"
    logs = rng.normal(size=(n, 40)) * 0.7 + rng.normal(2, 1, 40)
    logs[:, :3] += 2 * (diagnosis == "Crohn's").to_numpy()[:, None]
    logs[:, 3:6] += 2 * (diagnosis == "colitis").to_numpy()[:, None]
    taxa = pd.DataFrame(rng.poisson(np.exp(logs)), samples).add_prefix(lineage + "Genus")
    foods = ["fibre (g/day)", "fat %", "sugar", "Gemüse"]
    diet = pd.DataFrame(rng.normal(30, 5, (n, 4)).round(1), samples, foods)
    text = taxa.T.astype(float).to_csv(sep="\t", index_label="#OTU ID", lineterminator="\n")
    (folder / "taxa.tsv").write_text(f"# Constructed from biom file\n{text}")
    german = {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"}
    diet[::-1].to_csv(folder / "diet.csv", index_label="Probe", **german)
    about = pd.DataFrame({"age": rng.integers(20, 70, n), "diagnosis": diagnosis, "notes": ""})
    about = about.sample(frac=1, random_state=0)
    about.to_csv(folder / "about.csv", index_label="Sample ID", encoding="utf-8-sig")
    return {"diagnosis": about["diagnosis"], "taxa": taxa, "diet": diet}


def folded(html):
    tables = []
    for part in re.findall(r"<details>.*?</details>", html, re.S):
        rows = [re.findall(r"<t[hd] .*?</t[hd]>", row) for row in part.split("<tr>")[1:]]
        head, *body = [["".join(Page(cell).texts) for cell in row] for row in rows]
        tables.append(pd.DataFrame(body, columns=head))
    return tables


def words(html):
    return " ".join(Page(html).texts)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_from_exported_files_to_a_validated_signature(tmp_path, monkeypatch, capsys, figures):
    monkeypatch.chdir(tmp_path)
    data = export_study(tmp_path)
    assert main(COMMAND) == 0
    validation, result = rcpca.validate(COMMAND[1], data), rcpca.fit(COMMAND[1], data)
    printed = capsys.readouterr()
    assert printed.out.startswith(str(validation))
    assert "warning" not in printed.err

    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    text, accuracy = words(html), validation.scores.iloc[0, 0]
    assert accuracy > 0.9
    order = [
        f"accuracy is {accuracy:.1%}",
        "Guessing has 33.3%",
        "are selected",
        "Training accuracy",
    ]
    assert sorted(order, key=text.index) == order
    assert "diagnosis[" not in words(html[: html.index("<h3>Validation")])
    assert "k__Bacteria" not in words(html[: html.index("<table")])
    curves, scores = figures[0].axes
    assert f"{validation.scores.loc['auc', 'estimate']:.3f}" in curves.get_title()
    assert legend_of(scores) == ["Crohn's", "colitis", "healthy"]

    rows, signature = folded(html)
    rows = rows.set_index("row")
    assert rows["observed"].to_dict() == data["diagnosis"].to_dict()
    assert rows["predicted"].to_dict() == validation.predictions["diagnosis"].to_dict()
    chances = validation.probabilities["colitis"][rows.index]
    np.testing.assert_allclose(rows["P(colitis)"].astype(float), chances, atol=0.0051)
    taxa = signature[signature["block"] == "taxa"].set_index("variable")
    assert set(taxa.index) == set(result.selected["taxa"].index)
    means = result.completed["taxa"][taxa.index].groupby(data["diagnosis"]).mean()
    assert taxa["highest in"].to_dict() == means.idxmax().to_dict()


def test_the_flag_needs_a_response_and_takes_no_other_flag_s_start(capsys):
    assert main(["fit", "super ~ .", "--dataset", "wine", "--validate", "--seed", "1"]) == 2
    assert "this spec has none" in capsys.readouterr().err
    assert parse_arguments(["fit", "y ~ .", "--val", "x"]).reading == {"": {"values": ["x"]}}


def test_a_number_with_repeats_and_no_signal(tmp_path, figures):
    data, spec = simulate(sizes=(1, 5, 4), strength=0), "X1 ~ S(., keep=2)"
    validation = rcpca.validate(spec, data, 3, repeats=2)
    path = rcpca.export(rcpca.fit(spec, data), tmp_path / "r.html", validation=validation)
    html = path.read_text(encoding="utf-8")
    assert_mentions(words(html[: html.index("<table")]), "RMSE", "do not show that the blocks")
    rows, signature = folded(html)
    expected = validation.predictions.to_numpy().reshape(2, -1).T.ravel()
    np.testing.assert_allclose(rows["predicted"].astype(float), expected, rtol=1e-3)
    assert list(rows["row"]) == list(data["X1"].index.repeat(2))
    x = pd.concat([data["X2"], data["X3"]], axis=1)[signature["variable"]]
    r = x.corrwith(data["X1"]["v1_0"])
    np.testing.assert_allclose(signature["r with v1_0"].astype(float), r, atol=0.0051)


def test_data_that_is_too_large_costs_the_page_only_what_needs_it(tmp_path, figures, monkeypatch):
    def refuse(*_):
        raise rcpca.DataError("too large.")

    result = rcpca.fit("X1 ~ S(., keep=2)", simulate())
    monkeypatch.setattr("rcpca.data.blocks.require_memory", refuse)
    html = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "There is no heat map or network: too large." in html
    assert len(folded(html)[0]) == 4


def test_a_rotation_leads_with_what_the_blocks_share(tmp_path, figures, wine):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine))
    html = rcpca.export(rotation, tmp_path / "r.html").read_text(encoding="utf-8")
    assert_mentions(words(html[: html.index("<table")]), "Rotated comp1 is shared by")
    ax = figures[0].axes[0]
    cells = ax.images[0].get_array()
    np.testing.assert_allclose(cells.data, rotation.explained_variance)
    assert (~cells.mask == rotation.active).all(axis=None)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(wine)
    np.testing.assert_allclose(
        figures[2].axes[0].collections[0].get_offsets(), rotation.scores[["comp2", "comp3"]]
    )
    with pytest.raises(rcpca.SpecError, match=r"rcpca\.rotate"):
        rcpca.plot.sharing(rotation.result)


@pytest.mark.slow
def test_names_stay_text_on_the_page_of_a_response(tmp_path):
    data = {name: pd.concat([x, x.add_suffix("'", 0) ** 2]) for name, x in awkward_data().items()}
    data["<b>"] = pd.DataFrame({"$y^$": AWKWARD * 4}, data["a|b"].index)
    spec = "`<b>` ~ S(., keep=2) | ncomp=2"
    validation, rotation = rcpca.validate(spec, data, 2), rcpca.rotate(rcpca.fit(spec, data))
    path = rcpca.export(rotation, tmp_path / "r.html", validation=validation)
    html = path.read_text(encoding="utf-8")
    assert not Page(html).tags & {"script", "b", "link"}
    assert "Predicting <b>" in Page(html).texts
    assert set(folded(html)[0]["observed"]) == set(folded(html)[1]["block"]) == set(AWKWARD)
    for source in Page(html).sources:
        if not source.startswith("#"):
            png = base64.b64decode(source.removeprefix("data:image/png;base64,"))
            assert imread(io.BytesIO(png)).std() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(("name", "goal"), list(zip(laws.FEATURES, cycle(["number", "classes"]))))
def test_every_feature_has_a_page_also_without_its_data(name, goal, tmp_path, figures):
    if case := laws.cases_of(goal, laws.FEATURES[name][-1:]):
        data, _ = case.split(case.study())
        result, validation = rcpca.fit(case.spec, data), rcpca.validate(case.spec, data, 3)
        page = rcpca.export(result, tmp_path / "r.html", validation=validation)
        assert "Heat map" in page.read_text(encoding="utf-8"), case.spec
        page = rcpca.export(rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca")), page)
        assert_mentions(page.read_text(encoding="utf-8"), "saved without it", "--validate")


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["X1 ~ S(., keep=2)", "super ~ S(., keep=1)"])
def test_dask_input_has_the_same_signature(spec, tmp_path, figures):
    data = {name: x.to_numpy() for name, x in simulate().items()}
    lazy = {name: da.from_array(x, (20, -1)) for name, x in data.items()}
    pages = (rcpca.export(rcpca.fit(spec, x), tmp_path / "r.html") for x in (data, lazy))
    pd.testing.assert_frame_equal(*(folded(page.read_text(encoding="utf-8"))[0] for page in pages))


def test_stability_is_reported_with_the_signature(tmp_path, figures, nutrimouse):
    spec, out = "genotype ~ S(., keep=3) | scale=true", tmp_path / "r.xlsx"
    files = ["--out", str(out), "--out", str(tmp_path / "r.html")]
    assert main(["fit", spec, "--dataset", "nutrimouse", "--stability", "8", *files]) == 0
    result = rcpca.fit(spec, nutrimouse)
    stable = rcpca.stability(result, 8, permutations=19)
    sheet = pd.read_excel(out, "stability", engine="openpyxl")
    np.testing.assert_allclose(sheet["overall"], stable.overall)
    used = [stable.overall[b][result.selected[b].index] for b in ("gene", "lipid")]
    number = sum(((each >= 0.6) & (each > stable.threshold)).sum() for each in used)
    assert f"Of 6 selected variables, {number} came up" in (tmp_path / "r.html").read_text("utf-8")
    with pytest.raises(rcpca.SpecError, match="of another fit"):
        rcpca.export(rcpca.fit(spec, nutrimouse, keep=4), out, stability=stable)


def test_a_rotation_is_described_by_its_own_components(wine):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine))
    described = rcpca.describe(rotation, wine.metadata["Typical"])
    expected = rotation.scores.corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(described.numbers["correlation"], expected)
    assert_mentions(described, "rotated")


def test_plots_of_classes_need_no_arguments(nutrimouse):
    spec = "diet ~ S(., keep=20) | scale=true, ncomp=2, adjust=genotype"
    result = rcpca.fit(spec, nutrimouse)
    assert legend_of(rcpca.plot.scores(result)) == ["coc", "fish", "lin", "ref", "sun"]
    assert len(rcpca.plot.loadings(result).patches) == 40
    validation = rcpca.validate(spec, nutrimouse, cv=2)
    alone = validation.scores.loc["auc", "guessing"]
    assert rcpca.plot.roc(validation).get_title().endswith(f"alone: {alone:.3f}")
