"""The HTML report of a classifier, a regression, a sparse consensus and a rotation."""

import re
from itertools import cycle

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from rcpca.cli.arguments import parse_arguments
from rcpca.exporting.findings import summarize_validation
from tests import laws
from tests.exporting.parsed_html import ParsedHtml
from tests.helpers import AWKWARD, assert_mentions, awkward_data, simulate
from tests.plot.common import get_legend_labels

COMMAND = [
    "fit",
    "diagnosis ~ S(clr(taxa, offset=1), keep=8) + diet | scale=true, ncomp=2",
    *("taxa.tsv", "diet.csv", "--metadata", "about.csv", "--validate", "--out", "r.html"),
    *("--for", "taxa", "--transpose"),
]


@pytest.fixture
def figures(monkeypatch):
    """Collect a report's figures without rendering them, which takes most of the time."""
    saved = []

    def collect(figure, id_prefix):
        saved.append(figure)
        return ""

    monkeypatch.setattr("rcpca.exporting.figures.render_svg", collect)
    return saved


def write_study_files(folder, n=48):
    """Write counts as QIIME does, and sheets as Excel does in Germany and in Britain."""
    rng = np.random.default_rng(0)
    samples = [f"P{k:03}" for k in range(n)]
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
    metadata = pd.DataFrame({"age": rng.integers(20, 70, n), "diagnosis": diagnosis, "notes": ""})
    metadata = metadata.sample(frac=1, random_state=0)
    metadata.to_csv(folder / "about.csv", index_label="Sample ID", encoding="utf-8-sig")
    return {"diagnosis": metadata["diagnosis"], "taxa": taxa, "diet": diet}


def read_collapsed_tables(html):
    tables = []
    for part in re.findall(r'<details class="table".*?</details>', html, re.S):
        rows = [re.findall(r"<t[hd] .*?</t[hd]>", row) for row in part.split("<tr>")[1:]]
        head, *body = [["".join(ParsedHtml(cell).texts) for cell in row] for row in rows]
        tables.append(pd.DataFrame(body, columns=head))
    return tables


def get_page_text(html):
    return " ".join(ParsedHtml(html).texts)


def list_captions(html):
    """Return the captions of the figures that are shown at first, and of those that are folded."""
    shown, _, folded = html.partition('<details class="section"><summary><h3>Diagnostics')
    return [re.findall("<figcaption>(.*?)</figcaption>", part) for part in (shown, folded)]


def test_the_page_is_self_contained_and_its_figures_share_no_id(result, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "path", "svg.image_inline": False}):
        html = rcpca.export(result, tmp_path / "report.html").read_text(encoding="utf-8")
        assert matplotlib.rcParams["svg.fonttype"] == "path"
    page = ParsedHtml(html)
    assert not page.tags & {"script", "img", "link"}
    assert all(source.startswith("#") for source in page.sources)
    assert len(set(page.ids)) == len(page.ids)
    drawings = re.findall("<svg.*?</svg>", html, re.S)
    assert len(drawings) == html.count("<figure") == 9
    for svg in drawings:
        assert set(re.findall(r'(?:href="|url\()#([^")]+)', svg)) == set(ParsedHtml(svg).ids)
    assert set(AWKWARD) <= set(ParsedHtml(drawings[1]).texts)  # the legend of the circle
    assert str(result.model) in page.texts
    assert any(f"version {rcpca.__version__}" in text for text in page.texts)


def test_no_axis_label_is_cut_off(wine, tmp_path):
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    html = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")
    # A vertical label's letters stand to the left of its baseline.
    pattern = r"font(?:-size)?: ([\d.]+)px[^>]*rotate\(-90[ ,]+(-?[\d.]+)"
    labels = np.array(re.findall(pattern, html), float)
    assert len(labels) >= 3
    assert np.all(labels[:, 1] > 0.7 * labels[:, 0])


@pytest.mark.parametrize(("term", "is_open"), [("S(., keep=3)", True), (".", False)])
def test_a_selection_is_listed_unfolded_so_that_it_is_printed(
    term, is_open, nutrimouse, tmp_path, figures
):
    result = rcpca.fit(f"diet ~ {term} | scale=true", nutrimouse)
    html = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")
    (attributes,) = re.findall('<details class="table"([^>]*)><summary>The list of', html)
    assert ("open" in attributes) == is_open


@pytest.mark.slow
def test_many_points_are_a_bitmap_within_the_figure(tmp_path):
    data = list(np.random.default_rng(0).normal(size=(2, 4000, 3)))
    html = rcpca.export(rcpca.fit("super ~ . | ncomp=2", data), tmp_path / "r.html").read_text(
        "utf-8"
    )
    scores, circle, *_ = re.findall("<svg.*?</svg>", html, re.S)
    assert "data:image/png" in scores
    assert ">comp1 (" in scores
    assert "data:image/png" not in circle
    assert len(html) < 400_000


def test_a_classifier_shows_few_figures_and_ranks_blocks_only_if_validated(
    nutrimouse, tmp_path, figures
):
    spec = "diet ~ S(., keep=3) | scale=true, ncomp=2"
    result = rcpca.fit(spec, nutrimouse)
    validation = rcpca.validate(spec, nutrimouse, 3)
    html = rcpca.export(result, tmp_path / "r.html", validation=validation).read_text("utf-8")
    shown, folded = list_captions(html)
    assert shown == [
        "ROC curves of the held-out rows",
        "Scores of the training rows",
        "Loadings on comp1",
        "Loadings on comp2",
        "Heat map",
    ]
    assert {"Convergence", "Contributions of the blocks"} <= set(folded)
    alone = validation.by_block["alone"]
    assert alone["lipid"] > alone["gene"]
    finding = f"{alone['lipid']:.1%} with 'lipid' and {alone['gene']:.1%} with 'gene'"
    assert finding in get_page_text(html[: html.index("</header>")])
    html = rcpca.export(result, tmp_path / "r.html").read_text("utf-8")
    assert "contribution" not in html[: html.index("</header>")].lower()


@pytest.mark.slow
def test_the_page_opens_on_the_findings_and_the_scores(study, tmp_path):
    result, analyses = study
    html = rcpca.export(result, tmp_path / "r.html", **analyses).read_text(encoding="utf-8")
    opening = ParsedHtml(html[: html.index("<table")])
    assert {"Scores", "Correlation circle"} <= set(opening.texts)
    ratios = rcpca.describe(result, analyses["by"]).categories["correlation_ratio"]
    for finding in (
        f"comp1 explains {result.explained_variance.loc['super', 'comp1']:.1%}",
        f"'Label' accounts for {ratios.max():.1%}",
        f"The blocks share {analyses['permutation'].n_shared} dimension",
    ):
        assert any(finding in text for text in opening.texts)
    for caption in (
        "Do the blocks share",
        "confidence regions",
        "with confidence intervals",
        "candidates",
    ):
        assert re.search(f"<figcaption>[^<]*{caption}", html)


@pytest.mark.parametrize(("resample", "has_caveat"), [("flip", True), ("shuffle", False)])
@pytest.mark.slow
def test_the_findings_mention_the_low_power_of_sign_flips_with_few_rows(
    resample, has_caveat, tmp_path
):
    result = rcpca.fit("super ~ .", list(np.random.default_rng(0).normal(size=(2, 10, 3))))
    test = rcpca.permutation_test(result, 39, resample=resample)
    assert test.n_shared == 0
    html = rcpca.export(result, tmp_path / "r.html", permutation=test).read_text(encoding="utf-8")
    assert ("the test has low power" in html) == has_caveat


def test_from_exported_files_to_a_validated_signature(tmp_path, monkeypatch, capsys, figures):
    monkeypatch.chdir(tmp_path)
    data = write_study_files(tmp_path)
    assert main(COMMAND) == 0
    validation = rcpca.validate(COMMAND[1], data)
    result = rcpca.fit(COMMAND[1], data)
    printed = capsys.readouterr()
    assert printed.out.startswith(str(validation))
    assert "warning" not in printed.err

    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    text = get_page_text(html)
    accuracy = validation.scores.iloc[0, 0]
    assert accuracy > 0.9
    order = [
        f"accuracy is {accuracy:.1%}",
        "The baseline is 33.3%",
        "are selected",
        "Training accuracy",
    ]
    assert sorted(order, key=text.index) == order
    assert "diagnosis[" not in get_page_text(html[: html.index("<h3>The signature")])
    assert "k__Bacteria" not in get_page_text(html[: html.index("<table")])
    curves, scores = (figure.axes[0] for figure in figures[:2])
    assert f"{validation.scores.loc['auc', 'estimate']:.3f}" in curves.get_title()
    assert get_legend_labels(scores) == ["Crohn's", "colitis", "healthy"]

    signature, rows = read_collapsed_tables(html)
    rows = rows.set_index("row")
    assert rows["observed"].to_dict() == data["diagnosis"].to_dict()
    assert rows["predicted"].to_dict() == validation.predictions["diagnosis"].to_dict()
    probabilities = validation.probabilities["colitis"][rows.index]
    np.testing.assert_allclose(rows["P(colitis)"].astype(float), probabilities, atol=0.0051)
    taxa = signature[signature["block"] == "taxa"].set_index("variable")
    assert set(taxa.index) == set(result.selected["taxa"].index)
    means = result.completed["taxa"][taxa.index].groupby(data["diagnosis"]).mean()
    assert taxa["highest in"].to_dict() == means.idxmax().to_dict()


def test_the_validate_flag_needs_no_response_and_shadows_no_abbreviation(capsys):
    assert main(["fit", "super ~ .", "--dataset", "wine", "--validate", "--seed", "1"]) == 0
    assert "Mean correlation between blocks" in capsys.readouterr().out
    assert parse_arguments(["fit", "y ~ .", "--val", "x"]).reading == {"": {"values": ["x"]}}


def test_a_numeric_response_with_repeats_and_no_signal(tmp_path, figures):
    data = simulate(sizes=(1, 5, 4), strength=0)
    spec = "X1 ~ S(., keep=2)"
    validation = rcpca.validate(spec, data, 3, repeats=2)
    path = rcpca.export(rcpca.fit(spec, data), tmp_path / "r.html", validation=validation)
    html = path.read_text(encoding="utf-8")
    assert_mentions(
        get_page_text(html[: html.index("<table")]), "RMSE", "do not show that the blocks"
    )
    signature, rows = read_collapsed_tables(html)
    expected = validation.predictions.to_numpy().reshape(2, -1).T.ravel()
    np.testing.assert_allclose(rows["predicted"].astype(float), expected, rtol=1e-3)
    assert list(rows["row"]) == list(data["X1"].index.repeat(2))
    x = pd.concat([data["X2"], data["X3"]], axis=1)[signature["variable"]]
    r = x.corrwith(data["X1"]["v1_0"])
    np.testing.assert_allclose(signature["r with v1_0"].astype(float), r, atol=0.0051)


def test_data_that_is_too_large_omits_only_the_parts_that_need_it(tmp_path, figures, monkeypatch):
    def refuse(*_):
        raise rcpca.DataError("too large.")

    result = rcpca.fit("X1 ~ S(., keep=2)", simulate())
    monkeypatch.setattr("rcpca.data.blocks.require_memory", refuse)
    html = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "There is no heat map or network: too large." in html
    assert len(read_collapsed_tables(html)[0]) == 4


def test_a_rotation_leads_with_what_the_blocks_share(tmp_path, figures, wine):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine))
    html = rcpca.export(rotation, tmp_path / "r.html").read_text(encoding="utf-8")
    assert_mentions(get_page_text(html[: html.index("<table")]), "Rotated comp1 is shared by")
    ax = figures[0].axes[0]
    cells = ax.images[0].get_array()
    np.testing.assert_allclose(cells.data, rotation.explained_variance)
    assert (~cells.mask == rotation.active).all(axis=None)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(wine)
    np.testing.assert_allclose(
        figures[2].axes[0].collections[0].get_offsets(), rotation.scores[["comp2", "comp3"]]
    )
    assert list_captions(html)[0][3:] == [f"Loadings on rotated comp{h}" for h in (1, 2, 3)]
    widths = [bar.get_width() for bar in figures[4].axes[0].patches]
    np.testing.assert_allclose(sorted(widths), sorted(rotation.loadings["comp2"]))
    with pytest.raises(rcpca.SpecError, match=r"rcpca\.rotate"):
        rcpca.plot.sharing(rotation.result)


@pytest.mark.slow
def test_names_are_escaped_in_the_report_of_a_response(tmp_path):
    data = {name: pd.concat([x, x.add_suffix("'", 0) ** 2]) for name, x in awkward_data().items()}
    data["<b>"] = pd.DataFrame({"$y^$": AWKWARD * 4}, data["a|b"].index)
    spec = "`<b>` ~ S(., keep=2) | ncomp=2"
    validation = rcpca.validate(spec, data, 2)
    rotation = rcpca.rotate(rcpca.fit(spec, data))
    path = rcpca.export(rotation, tmp_path / "r.html", validation=validation)
    html = path.read_text(encoding="utf-8")
    assert not ParsedHtml(html).tags & {"script", "b", "link"}
    assert "Predicting <b>" in ParsedHtml(html).texts
    assert (
        set(read_collapsed_tables(html)[1]["observed"])
        == set(read_collapsed_tables(html)[0]["block"])
        == set(AWKWARD)
    )
    for source in ParsedHtml(html).sources:
        assert source.startswith(("#", "data:image/png;base64,"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(("name", "goal"), list(zip(laws.FEATURES, cycle(["number", "classes"]))))
def test_every_feature_has_a_report_with_and_without_its_data(name, goal, tmp_path, figures):
    case = laws.Case(goal, laws.FEATURES[name][-1:])
    if not laws.is_supported(case):
        pytest.skip("this feature is not supported for this goal")
    data, _ = case.split(case.make_data())
    result = rcpca.fit(case.spec, data)
    validation = rcpca.validate(case.spec, data, 3)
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
    pd.testing.assert_frame_equal(
        *(read_collapsed_tables(page.read_text(encoding="utf-8"))[0] for page in pages)
    )


def test_stability_is_reported_with_the_signature(tmp_path, figures, nutrimouse):
    spec = "genotype ~ S(., keep=3) | scale=true"
    out = tmp_path / "r.xlsx"
    files = ["--out", str(out), "--out", str(tmp_path / "r.html")]
    assert main(["fit", spec, "--dataset", "nutrimouse", "--stability", "8", *files]) == 0
    result = rcpca.fit(spec, nutrimouse)
    stable = rcpca.stability(result, 8, permutations=19)
    sheet = pd.read_excel(out, "stability", engine="openpyxl")
    np.testing.assert_allclose(sheet["overall"], stable.overall)
    frequencies = [stable.overall[b][result.selected[b].index] for b in ("gene", "lipid")]
    n_stable = sum(((f >= 0.6) & (f > stable.threshold)).sum() for f in frequencies)
    assert f"Of 6 selected variables, {n_stable} had a selection frequency of 60% or more" in (
        tmp_path / "r.html"
    ).read_text("utf-8")
    with pytest.raises(rcpca.SpecError, match="of another fit"):
        rcpca.export(rcpca.fit(spec, nutrimouse, keep=4), out, stability=stable)


@pytest.mark.parametrize("scale", [False, True])
def test_the_finding_gives_the_unit_of_a_standardized_rmse(scale):
    validation = rcpca.validate("X3 ~ X1", simulate(), cv=3, scale=scale)
    assert ("standard deviations, with" in summarize_validation(validation)) == scale
