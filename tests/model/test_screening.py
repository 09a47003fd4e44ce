"""The warnings about data that looks wrong: each is given, is true, and has a remedy that works."""

import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from rcpca.cli import main
from rcpca.data.containers import as_user_data
from rcpca.data.encode.tables import encode
from rcpca.data.select.by_spec import select
from rcpca.model.screening import screen_blocks
from tests.benchmarks.screening import KINDS, warnings_of
from tests.helpers import assert_mentions, refusal, simulate, table

N = 40
CLASSES = np.repeat(["north", "south"], N // 2)
SHUFFLED = np.random.default_rng(0).permutation(N)


def said(spec, data):
    """The warnings of a fit, each of which must be in its summary."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        notes = rcpca.fit(spec, data).summary().notes
    messages = [str(each.message) for each in seen]
    assert set(messages) <= set(notes)
    return messages


def assert_mended(spec, data, *parts):
    """There is one warning. With the terms that it offers, there is none."""
    (message,) = said(spec, data)
    assert_mentions(message, *parts)
    offered = re.findall(r"\((\w+) = ([^()]*)\)", message)
    assert offered
    for block, columns in offered:
        spec = re.sub(rf"\b{block}\b( = [^()]*)?", f"{block} = {columns}", spec, count=1)
    assert said(spec, data) == []


def test_blocks_are_screened_without_a_fit_and_left_as_they_are():
    x = table(30, 4).assign(year=1990, kind=["Red", "red", "white"] * 10, run=range(30))
    data, spec = {"X": x.assign(rare=x["v0"][:5])}, "super ~ X | na=impute"
    model, tables = select(rcpca.parse(spec), as_user_data(data))
    raw = encode(tables, model, dense_for=None)
    before, of_a_fit = raw.values.copy(), said(spec, data)
    assert len(of_a_fit) == 4
    assert screen_blocks(raw, model, {}) == of_a_fit
    np.testing.assert_array_equal(raw.values, before)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("other", lambda x: x),
        ("other", lambda x: 32 - 1.8 * x),
        ("other", lambda x: x.astype("float32")),
        ("total", lambda x: x.round(2)),
        ("total", lambda x: x.mask(x > 1)),
    ],
)
def test_a_column_in_two_blocks(name, change):
    total = table(N, 1)["v0"]
    data = {"a": table(N, 5, "a").assign(total=total), "b": table(N, 5, "b")}
    data["b"][name] = change(total)
    data["b"] = data["b"].iloc[SHUFFLED]
    spec = "super ~ A(a) + A(b) | na=impute"
    assert_mended(spec, data, f"'{name}' in 'b' repeats 'total' in 'a'")


@pytest.mark.parametrize("width", [4, 3000])
def test_a_column_in_several_unlabelled_blocks_is_kept_once(width):
    rng = np.random.default_rng(1)
    data, copy = {name: rng.normal(size=(N, width)) for name in "abcd"}, rng.normal(size=N)
    for unit, x in enumerate(data.values(), 1):
        x[:, width // 2] = unit * copy
    assert_mended("super ~ A(a) + A(b) + A(c) + A(d)", data, "agree by construction")


def test_a_category_in_two_blocks_and_a_block_given_twice():
    data = {name: table(N, 4, name).assign(site=CLASSES) for name in "ab"}
    assert_mended("super ~ A(a) + A(b)", data, "'site' in 'b' codes 'site' in 'a'")
    (message,) = said("super ~ .", {"a": table(), "b": table()})
    assert message.endswith("leave out block 'b'.")


def test_judges_who_agree_and_counts_that_are_rare_are_no_copies():
    rng = np.random.default_rng(2)
    piles = {f"judge{j}": pd.DataFrame({"pile": CLASSES}) for j in range(3)}
    assert said("super ~ .", piles) == []
    one_each = [np.eye(N)[:, rng.permutation(N)[:30]] for _ in "ab"]
    assert said("super ~ .", [np.hstack([x, rng.normal(size=(N, 2))]) for x in one_each]) == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fat", lambda y: (2 * y).round() / 2),
        ("percent", lambda y: (100 * y).round()),
        ("percent", lambda y: (100 * y).round().mask(SHUFFLED < 4)),
    ],
)
def test_a_predictor_that_is_nearly_the_response(name, change):
    fat = table(N, 1)["v0"].rename("fat")
    data = {"fat": fat, "nir": table(N, 6, "x").assign(**{name: change(fat)})}
    assert_mended("fat ~ A(nir) | na=impute", data, f"'{name}' in 'nir' repeats 'fat' in 'fat'")


@pytest.mark.parametrize("code", [[7, 1, 3], [0, 1, 0], ["x", "y", "z"]])
def test_a_predictor_that_codes_the_classes(code):
    classes = SHUFFLED % 3
    x = table(N, 6).assign(code=np.array(code)[classes])
    data = {"kind": pd.Series(np.array(list("abc"))[classes], x.index, name="kind"), "x": x}
    assert_mended("kind ~ A(x)", data, "'code' in 'x' codes 'kind'")


def test_good_predictors_are_not_the_response():
    y, noise = table(N, 1, "y"), table(N, 30)
    assert said("y ~ x", {"y": y, "x": 0.01 * noise + y.to_numpy()}) == []
    assert said("y ~ x", {"y": y, "x": noise.assign(v0=y["y0"] + 0.1 * noise["v0"])}) == []


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (range(1000, 1060, 2), "wavelengths"),
        ([f"X{w:.1f}" for w in np.linspace(4000, 400, 500)], "wavelengths"),
        ([f"{w} nm" for w in range(400, 430)], "wavelengths"),
        ([f"k__Bacteria;g__{chr(65 + j)}" for j in range(25)] + ["Unassigned;__"], "taxa"),
        ([f"OTU_{j}" for j in range(30)], "taxa"),
    ],
)
def test_named_columns_among_wavelengths_or_taxa(names, kind):
    x = table(N, len(names)).set_axis(names, axis=1).assign(sex=CLASSES)
    x.insert(0, "body mass", table(N, 1, "m")["m0"])
    assert_mended("super ~ A(x)", {"x": x}, "'body mass' and 'sex' are named unlike", kind)


def test_numbered_columns_are_wavelengths_only_if_they_are_smooth():
    x = table(N, 30)
    assert said("super ~ x", {"x": x.assign(water=table(N, 1, "w")["w0"])}) == []
    spectra = (0.02 * x + table(N, 1, "level").to_numpy()).assign(water=x["v0"])
    assert_mended("super ~ A(x)", {"x": spectra}, "'water' is named unlike")


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        (np.arange(N) + 101, True),
        (-np.arange(N), True),
        (np.arange(N) // 2, True),
        (np.arange(N) % 20, True),
        (np.delete(np.arange(N + 3), [4, 9, 30]), True),
        (SHUFFLED, True),
        (np.arange(N) // 10, False),
        (np.sort(np.random.default_rng(0).integers(20, 32, N)), False),
    ],
)
@pytest.mark.parametrize("others", [table(N, 12), (20 + 5 * table(N, 60)).round()])
def test_a_column_that_counts_the_rows(values, counts, others):
    data = {"x": others.assign(run=values)}
    if counts:
        assert_mended("super ~ A(x)", data, "'run' counts the rows")
    else:
        assert said("super ~ x", data) == []


def test_ranks_and_a_block_of_time_are_meant():
    ranks = table(N, 12).rank()
    assert said("super ~ .", {"ranks": ranks, "day": pd.Series(range(N), ranks.index)}) == []


def test_the_command_and_tune_warn_of_a_number_and_a_code_among_wavelengths(tmp_path, capsys):
    about = pd.DataFrame({"Sample Number": np.arange(N) // 2, "Code": np.arange(N) // 20})
    spectra = table(N, 30).set_axis(range(1000, 1060, 2), axis=1).reset_index(drop=True)
    oils = about.assign(origin=CLASSES).join(0.02 * spectra)
    with pytest.warns(rcpca.DataWarning) as given:
        tuning = rcpca.tune("origin ~ (oils = * - origin)", oils, ncomp=[2])
    assert tuning.table["score"].item() == 1
    assert [str(each.message) for each in given] == list(tuning.summary().notes[:2])
    with pytest.warns(rcpca.DataWarning):
        validation = rcpca.validate("origin ~ (oils = * - origin)", oils, cv=2)
    assert validation.summary().notes[:2] == tuning.summary().notes[:2]

    oils.to_csv(path := str(tmp_path / "oils.csv"), index=False)
    assert main(["tune", "origin ~ (oils = * - origin)", path, "--ncomp", "2"]) == 0
    term = "(oils = * - origin - `Sample Number` - Code)"
    assert capsys.readouterr().err.count(term) == 1
    assert main(["tune", f"origin ~ {term}", path, "--ncomp", "2"]) == 0
    output = capsys.readouterr()
    assert "warning" not in output.err
    assert float(re.search(r"^2 +(\S+)", output.out, re.M)[1]) < 0.8


@pytest.mark.parametrize(
    ("kernel", "value", "enters"),
    [
        ("braycurtis", 50, True),
        ("braycurtis", 0, False),
        ("correlation", 0, True),
        ("rbf", 50, False),
    ],
)
def test_a_constant_column_in_a_kernel(kernel, value, enters):
    data = {"x": table(N, 5).abs().assign(depth=value), "z": table(N, 3, "z")}
    spec = f"super ~ K(x, kernel={kernel}) + z"
    with pytest.warns(rcpca.DataWarning, match="'depth' in block 'x'") as given:
        scores = rcpca.fit(spec, data).scores["x"]
    without = rcpca.fit(spec, data | {"x": data["x"].drop(columns="depth")}).scores["x"]
    assert np.allclose(scores, without) != enters
    assert ("still enter" in str(given[0].message)) == enters
    if enters:
        assert_mended(spec, data)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize(
    ("sound", "unit"), [(lambda x: 20 + x, 10), (lambda x: 40 + x, 0.01), (np.exp, 1000)]
)
def test_a_few_rows_in_another_unit_or_blank(k, sound, unit):
    data = {name: sound(x) for name, x in simulate(50, (10, 10), strength=0.5).items()}
    assert said("super ~ . | method=mfa", data) == []
    for x in data.values():
        x.iloc[:k] *= unit
    with pytest.warns(rcpca.DataWarning) as given:
        squares = rcpca.fit("super ~ . | method=mfa", data).scores["super"]["comp1"] ** 2
    rows = "'r0' and 'r1'" if k == 2 else "'r0', 'r1' and 'r2'"
    assert_mentions(given[0].message, f"Rows {rows} hold {squares[:k].sum() / squares.sum():.0%}")
    assert said("super ~ . | method=mfa", {name: x[k:] for name, x in data.items()}) == []


def test_far_rows_of_a_rare_class_or_of_no_weight_are_meant():
    x, is_rare = table(N, 5), np.arange(N) < 3
    x[is_rare] += 20
    kind = pd.Series(np.where(is_rare, "rare", "usual"), x.index)
    assert len(said("super ~ x", {"x": x})) == 1
    assert said("kind ~ x", {"x": x, "kind": kind}) == []
    assert said("super ~ x | row_weights=w", {"x": x, "w": 1.0 * (kind == "usual")}) == []


def test_the_tail_of_skewed_values_is_a_note_and_a_faulty_cell_a_warning():
    x = np.exp(table(30, 300))
    x.loc["s4", "v7"] = 150
    notes = rcpca.fit("super ~ x", {"x": x}).summary().notes
    assert_mentions(" ".join(notes), "Row 's4' holds", "skewed")
    x.loc["s4", "v7"] = 99999
    assert_mentions(*said("super ~ x", {"x": x}), "Row 's4' holds", "a faulty value")


def test_labels_that_differ_in_padding():
    a = table(14, 4, "a").set_axis([f"Pr {i}" for i in range(1, 15)])
    data = {"a": a, "b": table(14, 4, "b").set_axis([f"Pr {i:02}" for i in range(1, 15)])}
    assert_mentions(refusal(data), "'Pr 1'", "'Pr 01'", "leading zeros")
    padded, dropped = said("super ~ . | na=drop", data)
    assert_mentions(padded, "'Pr 1' and 'Pr 01' differ only in leading zeros, like 8 other pairs")
    assert_mentions(dropped, "left out 18 of 23 rows")
    assert padded in said("super ~ . | na=impute", data)


@pytest.mark.parametrize(("ours", "theirs"), [(["1.5"], ["1.05"]), (["a1", "a01"], [])])
def test_labels_that_only_seem_padded(ours, theirs):
    rows = [f"s{i}" for i in range(20)]
    data = [
        table(20 + len(own), 3, seed=len(own) + k).set_axis(rows + own)
        for k, own in enumerate([ours, theirs])
    ]
    assert said("super ~ . | na=drop", data) == []


def test_na_drop_that_loses_over_half_of_the_rows():
    data = simulate(N)
    data["X2"].iloc[: N // 2, 0] = np.nan
    assert said("super ~ . | na=drop", data) == []
    data["X2"].iloc[N // 2, 0] = np.nan
    assert_mentions(*said("super ~ . | na=drop", data), "21 of 40", "Block 'X2'", "na=model")
    assert said("super ~ . | na=impute", data) == []
    assert "na=model" not in said("X2 ~ . | na=drop", data)[0]


def test_with_transforms():
    x = np.exp(table(N, 12)).assign(run=range(1, N + 1))
    assert_mended("super ~ clr(x)", {"x": x}, "write clr(x = * - run) in")
    x = x.drop(columns="run").assign(v0=x["v0"].mask(SHUFFLED < 25, 0))
    assert_mentions(*said("super ~ missing(x) | na=drop", {"x": x}), "25 of 40")


def test_dask_blocks_are_screened_without_being_read_again(monkeypatch):
    a, b = 5 + np.random.default_rng(0).normal(size=(2, 2000, 4))
    a[:, 0], b[:, 2], reads = np.arange(2000), a[:, 1], []

    def read(chunk):
        reads.append(1)
        return chunk

    lazy = [da.from_array(x).map_blocks(read, meta=x[:0]) for x in (a, b)]
    with pytest.warns(rcpca.DataWarning) as given:
        rcpca.fit("super ~ . | scale=true", lazy)
    assert_mentions(given[0].message, "column 0 counts the rows")
    assert_mentions(given[1].message, "2 in 'X2' repeats 1 in 'X1'")
    screened = len(reads)
    monkeypatch.setattr("rcpca.fitting.screen_raw", lambda *_: [])
    monkeypatch.setattr("rcpca.fitting.screen_fit", lambda *_: ([], []))
    rcpca.fit("super ~ . | scale=true", lazy)
    assert len(reads) == 2 * screened > 0


def test_a_few_far_rows_of_sparse_blocks():
    x = 10 + table(200, 6).to_numpy()
    x[:2] *= 10
    assert_mentions(*said("super ~ .", [scipy.sparse.csr_array(x)]), "Rows 0 and 1 hold")


def test_a_laboratory_s_flags_among_numbers():
    x = table(N, 20).assign(QC_flag=CLASSES[SHUFFLED], wellbeing=CLASSES)
    assert_mended("super ~ (X = *)", x, "'QC_flag' is named unlike")


@pytest.mark.parametrize("spec", ["super ~ K(., kernel=distance)", "K(a, kernel=distance) ~ b"])
def test_blocks_without_variables(spec):
    a, b = (np.abs(x[:, None] - x).sum(axis=2) for x in np.split(table(N, 4).to_numpy(), 2, 1))
    assert said(spec, {"a": a, "b": b if "super" in spec else b[:, :3]}) == []


def sequenced(depths):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(3, 1, 50) + 0.5 * rng.normal(size=(N, 50)))
    return pd.DataFrame(rng.poisson(depths[:, None] * rates))


@pytest.mark.parametrize("term", ["rna", "log(rna, offset=1)", "K(rna, kernel=braycurtis)"])
def test_counts_whose_component_is_their_depth(term):
    data = {"rna": sequenced(np.geomspace(0.4, 2.5, N)[SHUFFLED])}
    (message,) = said(f"super ~ {term}", data)
    assert_mentions(message, "'rna' looks like counts", "row totals")
    for remedy in re.search(r"write (.*) or (.*)\.$", message).groups():
        assert said(f"super ~ {remedy}", data) == []


def test_a_total_that_is_no_depth_is_not_warned_of():
    rng, depths = np.random.default_rng(1), np.geomspace(0.4, 2.5, N)[SHUFFLED]
    one_large = sequenced(np.ones(N)).assign(large=rng.integers(1000, 9000, N))
    assert said("super ~ X", {"X": one_large}) == []
    ratings = np.rint(50 + 15 * rng.normal(size=(N, 1)) + 8 * rng.normal(size=(N, 20)))
    assert said("super ~ X", {"X": ratings.clip(0, 100)}) == []
    in_runs = {"X": sequenced(np.where(CLASSES == "north", 1, 4)), "run": pd.Series(CLASSES)}
    assert len(said("super ~ X", in_runs)) == 1
    assert said("super ~ X | groups=run", in_runs) == []
    assert said("super ~ K(X, kernel=cosine)", {"X": sequenced(depths)}) == []


@pytest.mark.parametrize("written", [np.round, np.log2])
def test_zeros_that_stand_for_gaps(written):
    rng = np.random.default_rng(0)
    x = written(np.exp(rng.normal(20, 0.3, (N, 30)))) * (rng.random((N, 30)) > 0.1)
    (message,) = said("super ~ lfq", {"lfq": x})
    for remedy in re.search(r"write (.*); if .* measured, (.*)\.$", message).groups():
        assert said(f"super ~ {remedy.replace(' with ', ' | ')}", {"lfq": x}) == []


@pytest.mark.parametrize("spec", ["{} ~ X", "super ~ X | adjust={}"])
def test_codes_that_were_taken_as_a_quantity_get_a_note(spec):
    data = {"X": table(N, 4), "site": pd.Series(np.tile([1, 2, 3, 4], N // 4))}
    data["X"].index = data["site"].index
    assert_mentions(rcpca.fit(spec.format("site"), data).summary(), "write factor(site)")
    assert "whole numbers" not in str(rcpca.fit(spec.format("factor(site)"), data).summary())
    data["site"] *= 10
    assert "whole numbers" not in str(rcpca.fit(spec.format("site"), data).summary())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_clean_data_is_seldom_warned_of(kind):
    assert np.mean([bool(each) for each in warnings_of(kind, repeats=10)]) < 0.05
