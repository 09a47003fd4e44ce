"""The Methods section: that it ends every report, is true of the model, and cites what it lists."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from rcpca.exporting.methods import build_methods, references
from rcpca.exporting.methods.data import TRANSFORM_PHRASES
from rcpca.exporting.study import Study
from rcpca.spec.catalog import ALL_PAIRS_METHODS, METHODS
from rcpca.spec.transforms import TRANSFORMS
from tests import laws
from tests.exporting.parsed_html import ParsedHtml
from tests.helpers import AWKWARD, assert_mentions, awkward_data, simulate

TESTS = Path(__file__).parents[1]
REFERENCES = [item for item in vars(references).values() if isinstance(item, references.Reference)]
DIABLO = (
    "diet ~ S(gene, keep=c(8, 5)) + S(lipid, keep=3); gene ~~ 0.1*lipid "
    "| m=1, ncomp=2, scale=true, deflation=block"
)


def write_methods(subject, **analyses):
    """Return the prose, after checking that it is well formed and lists just what it cites."""
    if isinstance(subject, rcpca.Result):
        subject = Study.from_analyses(subject, **analyses)
    document = build_methods(subject)
    text = " ".join(document.paragraphs)
    cited = set(re.findall(r"\(([^()]*, (?:19|20)\d\d)\)", text))
    listed = [item for item in REFERENCES if item.text in document.references]
    assert cited == {f"{item.surnames}, {item.year}" for item in listed if item.year}
    assert not re.search(r"None|\bnan\b|[{}]|  | [,.]|\.\.|\(\)", text), text
    return text


def test_the_manual_lists_every_reference():
    page = (TESTS.parent / "vignettes" / "references.md").read_text(encoding="utf-8")
    page = " ".join(page.replace("*", "").split())
    for reference in REFERENCES:
        assert reference.text.removesuffix(".") in page
        assert reference.text.startswith(re.split(r",| and | et ", reference.surnames)[0])
        assert reference.year is None or f"({reference.year})" in reference.text


def test_every_transform_method_and_data_set_is_known():
    assert set(TRANSFORM_PHRASES) == set(TRANSFORMS)
    methods = [*METHODS.values(), *ALL_PAIRS_METHODS.values()]
    sources = {item.reference for item in methods if "Groenen" not in item.reference}
    assert set(references.BY_CATALOG_REFERENCE) == sources
    for source, reference in references.BY_CATALOG_REFERENCE.items():
        assert f"({reference.year}" in source
        assert reference.surnames[0] == source[0]
    assert set(references.BY_DATASET) == set(rcpca.datasets.names())


def test_a_classifier_is_described_from_its_input_to_its_validation(nutrimouse):
    result = rcpca.fit(DIABLO, nutrimouse)
    validation = rcpca.validate(DIABLO, nutrimouse, cv=4, repeats=2, seed=7)
    text = write_methods(result, validation=validation)
    n_genes = len(result.selected["gene"])
    order = [
        "40 observations of 2 predictor blocks: 'gene' (120 numeric variables) and 'lipid' (21",
        "'diet', had 5 classes: 'coc' (n = 8)",
        "each variable scaled to unit variance",
        "sum of the absolute covariances",
        "the response (weight 1), and between 'gene' and 'lipid' (weight 0.1)",
        "8 and then 5 for 'gene', and 3 for 'lipid'",
        "each predictor block, but not the response, on its own component",
        "is that of DIABLO (Singh et al., 2019)",
        f"{n_genes} of 'gene'",
        "linear discriminant analysis",
        "class proportions as prior probabilities",
        "Platt scaling",
        "stratified 4-fold cross-validation, repeated 2 times (random seed 7)",
        "with that block alone and without it",
        f"rcpca, version {rcpca.__version__}",
    ]
    assert sorted(order, key=text.index) == order
    assert "nested" not in text
    assert "not validated" in write_methods(result)


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(
    ("spec", "present", "absent"),
    [
        ("super ~ P + Q | method=mfa, ncomp=2", "model corresponds to multiple", "first comp"),
        ("super ~ P + Q | method=mfa, scale=false", "1994), but with scale=false", "unit variance"),
        ("super ~ P + Q | method=mcoa, ncomp=2, deflation=own", "first component", "model corr"),
        ("super ~ A(P) + B(Q) | m=3", "0 (Mode B) for 'Q'", "squared"),
        ("super ~ R(P, tau=0.3) + Q", "(1 - tau) var(Xw) + tau |w|^2 = 1", "scheme"),
        ("super ~ P + Q | scheme=centroid, tau_super=0", "(Wold, 1982)", "unit norm"),
        ("super ~ P + Q | scheme=factorial", "tau was 1 (Mode A)", "constraint"),
        ("super ~ P + Q | method=cca", "correlation analysis (Hotelling, 1936)", "Horst"),
        ("kind ~ S(P, keep=2) + Q", "DIABLO", "least-squares"),
        ("kind ~ S(P, keep=2)", "discriminant", "DIABLO"),
        ("kind ~ S(P, keep=2) + B(Q)", "discriminant", "DIABLO"),
        ("y ~ S(P, keep=2) + Q", "least-squares", "DIABLO"),
        ("kind ~ P + R | na=impute", "inner folds imputed missing values by the means", "DIABLO"),
        ("y ~ P + Q | groups=groups", "effects of the groups were added", "covariates"),
        ("super ~ P + kind | scale=pareto", "square root of its level's proportion", "unit var"),
        ("super ~ 2*P + Q", "between 'P' and the superblock (weight 2)", "each block and the"),
        ("super ~ P + Q | scheme=centroid", "maximises no criterion", "global maximum"),
        ("super ~ P + Q | m=4, max_iter=1, algorithm=paper", "did not converge", "certified"),
        ("P ~~ Q + R; Q ~~ R | m=1, signed=true", "sum of the covariances", "superblock"),
        ("P ~~ Q + R", "between 'P' and 'Q', and between 'P' and 'R'", "every two"),
        ("P ~~ P + Q; Q ~~ Q", "between each block and itself", "every two"),
        ("P ~~ Q | ncomp=2, deflation=simultaneous", "extracted at once", "deflating"),
        ("super ~ S(P, sparsity=0.6) + Q", "s = 0.6 for 'P'", "hard thresholding"),
        ("y ~ P + Q | ncomp=2", "least-squares regression on the consensus", "discriminant"),
        ("kind ~ P + Q | priors=equal", "equal prior probabilities", "least-squares"),
        ("kind ~ P + Q | adjust=adjust", "effects of the covariates", "groups"),
        ("super ~ P + Q | groups=groups, scale=true", "unit variance within each group", "subject"),
        ("super ~ P + Q | groups=groups, subject=groups", "centred within subjects", "3 groups"),
        ("super ~ P + Q | row_weights=row_weights", "weighted by 'row_weights'", "was 0"),
        (
            "super ~ A(P, scale=pareto) + Q",
            "'P' was centred, with each variable Pareto",
            "Each block was c",
        ),
        ("super ~ K(P, gamma=0.5, rank=3) + Q", "3 principal coordinates of a Gaussian", "Nyström"),
        ("super ~ K(P, kernel=cosine) + Q", "Block 'P' was left uncentred", "Each block was c"),
        ("super ~ top(P, n=2) + Q", "This left 2 variables in 'P'", "'P' (2 numeric"),
        ("super ~ log(P, offset=50) + Q", "natural logarithms after adding 50", "This left"),
        ("super ~ P + R | na=drop", "exclusion of 3 other observations", "imputed"),
        (
            "super ~ P + R | na=impute",
            "(5 in 'R') were assumed to be missing at random",
            "exclusion",
        ),
        ("super ~ P + R | na=model", "group factor analysis", "iterative PCA"),
        ("super ~ P + R | na=model", "all or most of a block was 1 for 'R'", "for 'P'"),
        ("super ~ P + Q | na=model", "36 observations", "imputed"),
        ("super ~ P + censored(R, limit=block)", "smallest observed value of its block", "random"),
    ],
)
def test_the_text_follows_the_model(spec, present, absent):
    data = laws.Case("consensus", []).make_data(36)
    if "na=" in spec or "censored" in spec:
        data["R"].iloc[[1, 8], 1] = np.nan
    if "na=" in spec:
        data["R"].iloc[4] = np.nan
    text = write_methods(rcpca.fit(spec, data))
    assert present in text
    assert absent not in text


def test_an_estimated_tau_is_given_with_its_estimator(wine):
    result = rcpca.fit("super ~ R(rest, tau=auto) + taste | tau_super=ledoit_wolf", wine)
    assert_mentions(
        write_methods(result),
        f"{result.tau['rest']:.3g} for 'rest'",
        "For 'rest', tau was estimated by an analytical formula (Schäfer",
        "For the superblock, tau was estimated by an analytical formula (Ledoit",
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("name", laws.FEATURES)
def test_every_feature_has_methods_which_a_stored_fit_keeps(name, tmp_path):
    for value, goal in zip(
        laws.FEATURES[name], ["classes", "consensus", "number"] * 10, strict=False
    ):
        case = laws.Case(goal, [value])
        if not laws.is_supported(case):
            case = laws.Case("consensus" if name in ("scheme", "tau_super") else "links", [value])
        if laws.is_supported(case):
            result = rcpca.fit(case.spec, case.split(case.make_data())[0])
            loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
            assert write_methods(loaded) == write_methods(result)


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(
    ("release", "calibration"), [("0.2.0", "were not calibrated"), ("0.3.0", "temperature scaling")]
)
def test_a_fit_of_an_earlier_release_is_described_as_it_was_made(release, calibration, tmp_path):
    loaded = rcpca.load(TESTS / "fixtures" / f"release-{release}" / "classes.rcpca")
    text = write_methods(rcpca.load(rcpca.save(loaded, tmp_path / "again.rcpca")))
    assert_mentions(text, calibration, f"version {release}")
    assert "Platt" not in text


def test_tuning_and_nested_validation(nutrimouse):
    spec = "genotype ~ S(.) | scale=true"
    grid = {"keep": {"gene": [2, 9], "lipid": [2]}, "ncomp": [1, 2], "cv": 3}
    tuning = rcpca.tune(spec, nutrimouse, **grid)
    nested = rcpca.validate(spec, nutrimouse, simplest=True, **grid)
    result = rcpca.fit(tuning.best, nutrimouse)
    assert_mentions(
        write_methods(result, tuning=tuning, validation=nested),
        "compared 4 candidates, varying the number of selected variables of 'gene' (2 or 9)",
        "by the balanced accuracy (under equal priors, after Platt scaling",
        "the candidate with the best score",
        "3 inner folds chose the simplest candidate",
    )
    assert_mentions(write_methods(nested), "2 or 9 for 'gene'", "1 or 2 components", "(n = 20)")
    plain = rcpca.validate(tuning.best, nutrimouse, cv=3)
    assert "may be optimistic" in write_methods(result, tuning=tuning, validation=plain)
    with pytest.warns(rcpca.RcpcaWarning, match="not of this fit"):
        text = write_methods(rcpca.fit(spec, nutrimouse, keep=4), tuning=tuning, validation=plain)
    assert_mentions(text, "not the one that this search selected", "of another specification")


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_the_resampling_is_described_with_its_units_and_seeds():
    data = laws.Case("consensus", []).make_data(36)
    spec = "super ~ S(P, keep=2) + Q | ncomp=2, subject=subject"
    result = rcpca.fit(spec, data)
    text = write_methods(
        result,
        by=data["adjust"],
        permutation=rcpca.permutation_test(result, 19, seed=1),
        bootstrap=rcpca.bootstrap(result, 12, level=0.9, seed=2),
        stability=rcpca.stability(result, 6, seed=3),
        validation=rcpca.validate(spec, data, cv=3, seed=4),
        rotation=rcpca.rotate(result),
    )
    assert_mentions(
        text,
        "19 randomisations of the blocks' subjects by sign flips (random seed 1)",
        "90% percentile intervals",
        "corrected for the bias",
        "12 resamples of subjects (random seed 2)",
        "bootknife",
        "Standard errors were those of sampling the subjects",
        "lower bound",
        "6 subsamples of half the subjects (random seed 3)",
        "Agreement between blocks was estimated by 3-fold cross-validation that held out whole sub",
        "were rotated",
        "'age' with each component was measured by Pearson's",
    )


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_a_time_series():
    data = {name: x.cumsum() for name, x in simulate().items()}
    result = rcpca.fit("super ~ . | series=true", data)
    test = rcpca.permutation_test(result, 19)
    text = write_methods(result, permutation=test, bootstrap=rcpca.bootstrap(result, 5))
    (innovation,) = re.findall(r"x\[t\] - \S+ x\[t-1\]", " ".join(test.summary().notes))
    assert_mentions(text, "shifts in time", innovation, "resamples of runs of")
    assert "bootknife" not in text


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(
    ("spec", "n_rows", "reference"),
    [
        ("super ~ P + Q + R", 36, "the consensus of the other blocks"),
        ("super ~ P + Q", 120, "the principal components of the blocks"),
        ("P ~~ Q + R", 36, "the principal components of the blocks"),
        ("y ~ P + Q", 36, "the response"),
    ],
)
def test_the_permutation_test_is_described_as_it_ran(spec, n_rows, reference):
    result = rcpca.fit(spec, laws.Case("consensus", []).make_data(n_rows))
    test = rcpca.permutation_test(result, 19)
    text = write_methods(result, permutation=test)
    assert f"normal scores with {reference}" in text
    assert ("without adjustment for multiple" in text) == (len(result.model.blocks) > 2)
    assert ("second statistic" in text) == ("second statistic" in " ".join(test.summary().notes))


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_the_baseline_and_the_bootstrap_of_a_fit_with_groups():
    data = laws.Case("consensus", []).make_data(36)
    spec = "y ~ R(P, tau=auto) + Q | groups=groups"
    result = rcpca.fit(spec, data)
    text = write_methods(
        result, validation=rcpca.validate(spec, data, cv=3), bootstrap=rcpca.bootstrap(result, 5)
    )
    assert_mentions(
        text, "the better of a constant prediction and one from the groups", "bootknife", "kept tau"
    )


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_a_bootstrap_of_blocks_claims_no_correction(wine):
    result = rcpca.fit("super ~ .", wine)
    text = write_methods(result, bootstrap=rcpca.bootstrap(result, 5, unit="blocks"))
    assert "5 resamples of blocks" in text
    assert "corrected" not in text
    assert "bootknife" not in text


def test_a_multigroup_analysis(nutrimouse):
    groups = rcpca.multigroup(
        ". ~~ . | scale=true, ncomp=2", nutrimouse["gene"], nutrimouse.metadata["diet"]
    )
    text = write_methods(groups)
    assert_mentions(text, "120 variables", "5 groups: 'coc' (n = 8)", "between every two groups")
    assert "block" not in text


def test_many_blocks_give_a_short_text():
    data = simulate(sizes=[3] * 60)
    terms = [f"{b + 1}*R({name}, tau={(b + 1) / 100})" for b, name in enumerate(data)]
    assert len(write_methods(rcpca.fit(f"super ~ {' + '.join(terms)}", data))) < 2500


@pytest.mark.parametrize("ending", ["txt", "md", "tex", "xlsx", "html"])
def test_every_format_ends_with_the_methods_and_keeps_names_as_text(ending, tmp_path):
    result = rcpca.fit("super ~ .", awkward_data())
    path = rcpca.export(result, tmp_path / f"r.{ending}")
    if ending == "xlsx":
        cells = [cell for (cell,) in openpyxl.load_workbook(path).worksheets[-1] if cell.value]
        assert {cell.data_type for cell in cells} == {"s"}
        text = "\n".join(cell.value for cell in cells)
    else:
        text = path.read_text(encoding="utf-8")
        assert ending == "txt" or "<script>" not in text
        if ending == "html":
            text = "".join(ParsedHtml(text).texts)
    methods = " ".join(text[text.rindex("Methods") :].split())
    assert_mentions(methods, f"{len(AWKWARD)} blocks", "References")
    assert methods.removesuffix(r" \end{itemize}").endswith(references.WESTERHUIS.text)


def test_the_command_names_its_input(tmp_path, wine):
    table = pd.concat([wine["rest"], wine["taste"]], axis=1)
    table.to_csv(tmp_path / "scores.csv")
    wine.metadata.to_csv(tmp_path / "wines.csv")
    out = tmp_path / "r.txt"
    files = [f"panel={tmp_path / 'scores.csv'}", "--metadata", str(tmp_path / "wines.csv")]
    assert main(["fit", "Label ~ panel", *files, "--exclude", "Harmony", "--out", str(out)]) == 0
    text = " ".join(out.read_text(encoding="utf-8").split())
    assert_mentions(
        text, "read from 'scores.csv', and the metadata from 'wines.csv'", "--exclude Harmony"
    )
    assert str(tmp_path) not in text
    assert main(["fit", "super ~ .", "--dataset", "wine", "--out", str(out)]) == 0
    assert_mentions(out.read_text(encoding="utf-8"), "data set 'wine'", "FactoMineR")
