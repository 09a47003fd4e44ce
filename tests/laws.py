"""Laws that every fit must obey, such as invariance to row order, and the features they cross.

The features are read from where the package declares its options, modes and transforms. So a new
one is crossed with all the others, and if it needs some data that `make_data` lacks, its cases
fail.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import rcpca
from rcpca.model import compression
from rcpca.preprocess.kernel_map import TRANSLATION_INVARIANT
from rcpca.preprocess.kernels import NON_NEGATIVE_METRICS
from rcpca.spec import support
from rcpca.spec.options import (
    MODES,
    PRECOMPUTED_KERNELS,
    TERM_OPTIONS,
    KernelOptions,
    Options,
    imputes_missing,
)
from rcpca.spec.transforms import TRANSFORMS
from rcpca.spec.values import (
    BooleanType,
    IntegerType,
    NameType,
    NumberType,
    PerComponentType,
    format_spec_value,
)

GOALS = {"consensus": "super", "number": "y", "classes": "kind"}

# A method only sets other options, ncomp is 2 throughout, and the others only steer the search.
NOT_FEATURES = {"method", "ncomp", "seed", "tol", "max_iter"}

N_TRAINING = 36
N_NEW = 6

BINARY_METRICS = ("dice", "hamming", "jaccard", "rogerstanimoto", "sokalsneath", "yule")

# Arguments that suit the simulated blocks, where a transform's default does not.
ARGUMENTS = {
    **dict.fromkeys(("log", "log2", "log10", "clr"), ("offset=1",)),
    "savgol": ("window=5", "deriv=1"),
    "top": ("n=4",),
    "prevalent": ("share=0.5",),
    "missing": ("value=-9",),
}


class FeatureValue(NamedTuple):
    """One way to ask for a feature: options of the model, or of a term's mode or of a transform."""

    options: tuple[str, ...] = ()
    mode: str | None = None

    def __str__(self):
        options = ", ".join(self.options)
        return options if self.mode is None else f"{self.mode}({options})"


def list_option_values(option):
    """An option's words, and a number where it takes one; but not its default."""
    kind = option.metadata["type"]
    values = list(kind.words)
    if isinstance(kind, PerComponentType):
        values += (
            [3, "c(2, 3)"] if isinstance(kind.item_type, IntegerType) else ["c(0.7, 0.5)", 0.5]
        )
    elif isinstance(kind, BooleanType):
        values.append(not option.default)
    elif isinstance(kind, NameType):
        values.append(option.name)
    elif isinstance(kind, IntegerType):
        values.append(kind.low + 2)
    elif isinstance(kind, NumberType):
        values.append(
            (kind.low + kind.high) / 2 if math.isfinite(kind.high) else 2.5 * kind.low + 0.1
        )
    return [
        f"{option.name}={format_spec_value(value)}" for value in values if value != option.default
    ]


def declared_features():
    declared = {
        field.name: field for kind in (Options, KernelOptions) for field in dataclasses.fields(kind)
    }
    features = {}
    for option in dataclasses.fields(Options):
        if option.name not in NOT_FEATURES and option.name not in MODES["S"]:
            features[option.name] = [FeatureValue((text,)) for text in list_option_values(option)]
    features["groups"].insert(0, FeatureValue(("groups=groups + sex",)))
    features["subject"].insert(0, FeatureValue(("groups=groups", "subject=groups")))
    features["signed"] = [FeatureValue(("signed=true", "m=1"))]
    for mode, names in {**MODES, "": TERM_OPTIONS}.items():
        values = [
            FeatureValue((text,), mode)
            for name in names
            for text in list_option_values(declared[name])
        ]
        features[f"{mode}()"] = values or [FeatureValue((), mode)]
    del features["A()"]  # which is the default
    features["transforms"] = [FeatureValue(ARGUMENTS.get(name, ()), name) for name in TRANSFORMS]
    features["transforms"].append(FeatureValue(("limit=block",), "censored"))
    return features | {"categories": [FeatureValue(("categories",), "data")]}


FEATURES = declared_features()


class Case:
    """A spec with some features, the first term's on block P and the next one's on block Q."""

    def __init__(self, goal, values):
        self.response = None if goal in ("consensus", "links") else GOALS[goal]
        self.has_categories = any(value.mode == "data" for value in values)
        terms = {"P": "P", "Q": "Q", "R": "R"}
        self.kernels = {}
        calls = [value for value in values if value.mode in TRANSFORMS]
        self.calls = {block: value.mode for block, value in zip(terms, calls, strict=False)}
        mode_values = [value for value in values if value.mode not in (None, "data", *TRANSFORMS)]
        for block, value in [
            *zip(terms, calls, strict=False),
            *zip(terms, mode_values, strict=False),
        ]:
            terms[block] = f"{value.mode}({', '.join([terms[block], *value.options])})"
            if value.mode == "K":
                self.kernels[block] = dict(o.split("=") for o in value.options).get("kernel", "rbf")
        self.options = dict(o.split("=") for v in values if v.mode is None for o in v.options)
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        if goal == "links":
            formulas = "{P} ~~ {Q} + {R}; Q ~~ R".format(**terms)
        else:
            formulas = f"{GOALS[goal]} ~ {' + '.join(terms.values())}"
        self.spec = f"{formulas} | ncomp=2, {options}".strip(", ")

    @property
    def scales(self):
        return self.options.get("scale") == "true"

    @property
    def shiftable(self):
        """The blocks to which a constant may be added. The origin matters to most distances."""
        return [
            b
            for b in "PQR"
            if self.kernels.get(b, "rbf") in TRANSLATION_INVARIANT and b not in self.calls
        ]

    @property
    def is_senseless(self):
        """Whether a transform leaves its block's kernel nothing to measure.

        Centred rows are no amounts, and have no zeros or equal values for a distance to count. And
        in millions, no row is near another for a fixed gamma.
        """
        call = self.calls.get("P")
        kernel = self.kernels.get("P", "rbf")
        if call in ("clr", "snv", "msc", "savgol"):
            return kernel in (*NON_NEGATIVE_METRICS, *BINARY_METRICS)
        return (call, kernel) == ("median_ratio", "hamming") or "cpm(P), gamma" in self.spec

    @property
    def matrices(self):
        return [block for block, kernel in self.kernels.items() if kernel in PRECOMPUTED_KERNELS]

    def make_data(self, n=N_TRAINING + N_NEW):
        """The training rows, and then the new ones. Some have missing values, if `na` is set."""
        rng = np.random.default_rng(0)
        rows = pd.Index([f"r{i}" for i in range(n)])
        site = np.arange(n) % 3
        age = rng.normal(size=n)
        factors = rng.normal(size=(n, 2)) * [1.5, 1] + 0.4 * np.c_[site, age]
        data = {}
        for block, width in zip("PQR", (5, 4, 3), strict=True):
            values = factors @ rng.normal(size=(2, width)) + rng.normal(size=(n, width))
            data[block] = pd.DataFrame(values, rows).add_prefix(block.lower())
            if block not in self.shiftable:  # amounts, with some zeros, and no row of one value
                data[block] = (data[block] + 1).clip(0).assign(always=1 + rng.random(n))
                data[block]["rare"] = (np.arange(n) % 7 == 0) * data[block].min(axis=1).eq(0) * 1.0
        y = factors @ [1, 0.5] + 0.5 * age + rng.normal(size=n)
        data |= {
            "y": pd.Series(y, rows, name="y"),
            "kind": pd.Series(pd.qcut(y, 3, ["low", "mid", "high"]), rows, name="kind"),
            "groups": pd.Series(np.array(["north", "south", "west"])[site], rows),
            "adjust": pd.Series(age, rows, name="age"),
            "row_weights": pd.Series(rng.integers(1, 4, n), rows),
            "sex": pd.Series(np.array(["f", "m"])[np.arange(n) % 2], rows),
            "subject": pd.Series([f"s{i // 2}" for i in range(n)], rows),
        }
        if self.has_categories:
            data["R"]["colour"] = np.where(factors[:, 1] + rng.normal(size=n) > 0, "red", "blue")
        for block, call in self.calls.items():
            if call == "factor":
                data[block] = data[block].iloc[:, :3].rank(method="first") // (n / 3 + 0.1)
            elif call == "top":  # which must keep the column that no row has at 0
                data[block]["always"] *= 8
            elif call == "censored":
                data[block].iloc[:, :3] = data[block].iloc[:, :3].where(lambda x: x > 0.5)
            elif call == "missing" and "na" in self.options:
                data[block].iloc[[2, 9, N_TRAINING + 1], 0] = -9
        if "na" in self.options:
            data["R"].iloc[[1, 8, N_TRAINING + 1], 1] = np.nan
            data["R"].iloc[[4, N_TRAINING + 2]] = np.nan
        for block in self.matrices:
            x = data[block].to_numpy()
            between = x @ x.T if self.kernels[block] == "precomputed" else cdist(x, x, "cityblock")
            data[block] = pd.DataFrame(between, rows, rows)
        return data

    def split(self, data, indices=None):
        """Return the training rows at these indices, each with a distinct label, and the new."""
        indices = np.arange(N_TRAINING) if indices is None else indices
        labels = pd.Index([f"t{k}" for k in range(len(indices))])
        training = {name: x.iloc[indices].set_axis(labels) for name, x in data.items()}
        new = {name: x.iloc[N_TRAINING:] for name, x in data.items() if name not in ("y", "kind")}
        for block in self.matrices:
            for part in (training, new):
                part[block] = part[block].iloc[:, indices].set_axis(labels, axis=1)
        return training, new


def is_supported(case):
    """Return False if the case is senseless, or support.py refuses a pair of its features."""
    try:
        rcpca.parse(case.spec)
    except rcpca.SpecError as error:
        if not any(refusal.remedy in str(error) for refusal in support.REFUSED):
            raise
        return False
    return not case.is_senseless


def compute_outputs(result, new):
    """The scores and predictions of new rows, as numeric tables."""
    actual = {f"scores of {b}": y for b, y in result.transform(new).items()}
    actual |= {f"partial scores of {b}": y for b, y in result.transform(new, partial=True).items()}
    if result.model.response == "kind":
        actual["probabilities"] = result.predict_proba(new)
    else:
        actual["predictions"] = result.predict(new, block=result.model.response or "R")
    return {name: table.select_dtypes("number") for name, table in actual.items()}


def assert_same(actual, expected, law):
    for name, table in actual.items():
        expected_values = expected[name].loc[table.index].to_numpy()
        size = np.nanmax(np.abs(expected[name].to_numpy()))
        np.testing.assert_allclose(table, expected_values, 0, 1e-5 * size, err_msg=f"{law}: {name}")


def get_numeric_columns(block):
    return block.select_dtypes("number").columns


def apply_irrelevant_changes(case, data, rng):
    """Return the data with every change that must not matter, and the change in each response."""
    data = dict(data)
    site = pd.factorize(data["groups"])[0]
    for block in "PQR":
        if block in case.matrices or block in case.calls:
            continue
        columns = get_numeric_columns(data[block])
        x = data[block][columns].to_numpy()
        width = len(columns)
        if block == "R" and case.response is None:  # which is to be predicted
            continue
        if case.scales and f"({block}, scale=pareto" not in case.spec:
            x = x * 10.0 ** rng.integers(-3, 4, width)
        stds = np.nanstd(x, axis=0)
        if block in case.shiftable:
            x = x + stds * 50 * rng.normal(size=width)
            if "groups" in case.options:
                x = x + stds * 5 * rng.normal(size=(3, width))[site]
            if "adjust" in case.options:
                x = x + stds * 5 * np.outer(data["adjust"], rng.normal(size=width))
        data[block] = data[block].assign(**dict(zip(columns, x.T, strict=True)))
    gains = np.ones(len(site))
    levels = np.full(len(site), 40.0)
    if "groups" in case.options:
        levels = np.array([0.0, 50, -7])[site]
    if case.scales:
        by_group = "groups" in case.options and case.options.get("subject") != "groups"
        gains = np.array([1.0, 3, 9])[site] if by_group else 7 * gains
    data["y"] = gains * data["y"] + levels
    return data, pd.DataFrame({"gain": gains, "level": levels}, data["y"].index)


def check_invariance(case, data, expected):
    """Order, origins, units, batches, covariates and weights, all in one second fit."""
    rng = np.random.default_rng(1)
    spec = case.spec
    indices = np.arange(N_TRAINING)
    if "row_weights" in case.options:
        indices = indices.repeat(data["row_weights"][:N_TRAINING])
        spec = spec.replace(", row_weights=row_weights", "")
    data, response_changes = apply_irrelevant_changes(case, data, rng)
    training, new = case.split(
        data, indices if "series" in case.options else rng.permutation(indices)
    )
    actual = compute_outputs(rcpca.fit(spec, training), new)
    if case.response == "y":
        response_changes = response_changes.loc[actual["predictions"].index]
        actual["predictions"] = (
            actual["predictions"]
            .sub(response_changes.level, axis=0)
            .div(response_changes.gain, axis=0)
        )
    assert_same(actual, expected, "invariance")


def check_single_rows(case, result, new, expected):
    """A row gets the same output alone: a complete one, one with a NaN, one without a block."""
    for i in (0, 1, 2) if imputes_missing(case.options.get("na")) else (0,):
        assert_same(
            compute_outputs(result, {b: x.iloc[[i]] for b, x in new.items()}), expected, "alone"
        )


def check_training_rows(result, training):
    scores = {f"scores of {block}": y for block, y in result.scores.items()}
    actual = {f"scores of {b}": y for b, y in result.transform(training).items()}
    assert_same({b: y.loc[scores[b].index] for b, y in actual.items()}, scores, "training rows")


def check_predictions_agree(case, result, new, completed):
    """`predict` has the most probable class, and the coefficients give both."""
    new = {name: x.iloc[[0, 3, 4, 5]] for name, x in new.items()}  # the complete rows
    predicted = result.predict(new).iloc[:, 0]
    if case.response == "kind":
        probabilities = result.predict_proba(new)
        assert list(probabilities.idxmax(axis=1)) == list(predicted)
    if case.kernels or "groups" in case.options:
        with np.testing.assert_raises_regex(rcpca.SpecError, "coefficients"):
            _ = result.coefficients
        return

    # The training rows that have every block, as the coefficients take them.
    training, _ = case.split(case.make_data())
    rows = completed["R"].index.intersection(training["R"].dropna(how="all").index)
    x = pd.concat(
        [*(completed[block] for block in "PQR"), training["adjust"]], axis=1, join="inner"
    )
    x = x.loc[rows]
    if categories := [c for c in x if c == "colour" or case.calls.get(c[0].upper()) == "factor"]:
        x = pd.get_dummies(x, prefix_sep="[", columns=categories)
        x = x.rename(columns=lambda name: f"{name}]" if "[" in name else name)
    if "colour" in categories:  # an imputed level is no 0/1 indicator
        rows = rows.intersection(training["R"].dropna().index)
        x = x.loc[rows]
    x = x.reindex(columns=result.coefficients.index.get_level_values("variable"), fill_value=0)
    linear = x.to_numpy(float) @ result.coefficients.to_numpy() + result.intercepts.to_numpy()
    if case.response == "y":
        np.testing.assert_allclose(linear[:, 0], result.predict(training)["y"][rows], atol=1e-8)
        return
    # A discriminant analysis's log odds are a linear function of the regression's predictions.
    odds = np.log(result.predict_proba(training).loc[rows].to_numpy())
    odds = odds[:, 1:] - odds[:, :1]
    fitted = linear @ np.linalg.lstsq(linear, odds, rcond=None)[0]
    np.testing.assert_allclose(fitted, odds, atol=1e-6, err_msg="coefficients and probabilities")


def check_rotation(result, loaded):
    """The rotated components explain what the fit's do, and need no data."""
    rotation = rcpca.rotate(loaded)
    blocks = rotation.explained_variance.index
    np.testing.assert_allclose(
        rotation.explained_variance.sum(axis=1),
        result.explained_variance.loc[blocks].sum(axis=1),
        atol=1e-6,
        err_msg="rotation",
    )
    assert rotation.active.equals(rcpca.rotate(result).active)


def check_vip(case, result, loaded, training):
    """The VIP needs no data, and with one component and tau below 1 it follows the correlations."""
    if case.kernels:
        with np.testing.assert_raises_regex(rcpca.SpecError, "vip"):
            _ = loaded.vip
        return
    np.testing.assert_allclose(loaded.vip, result.vip, atol=1e-9, err_msg="vip")
    if "B(P)" not in case.spec or {"groups", "adjust"} & case.options.keys():
        return
    first = rcpca.fit(case.spec.replace("ncomp=2", "ncomp=1"), training)
    y = first.scores[case.response]
    weights = get_row_weights(case, training, y.index)
    covariances = np.cov(np.c_[y, first.completed["P"]].T, aweights=weights)
    correlations = np.abs(covariances[0, 1:]) / np.sqrt(covariances.diagonal()[1:])
    ratios = first.vip["P"] / correlations
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-4, err_msg="vip")


def get_row_weights(case, training, rows):
    return training["row_weights"][rows] if "row_weights" in case.options else np.ones(len(rows))


def check_tidy_and_eigenvalues(case, result, loaded, training):
    """The long table has the scores, and the eigenvalues are those that the scores give."""
    scores = loaded.tidy("rows").groupby("block", sort=False)["score"]
    for (name, values), table in zip(scores, result.scores.values(), strict=True):
        np.testing.assert_allclose(values, table.to_numpy().ravel(), atol=1e-9, err_msg=name)
    if hasattr(loaded, "eigenvalues"):
        y = result.scores["super"]
        variances = np.average(y**2, axis=0, weights=get_row_weights(case, training, y.index))
        expected = (result.covariances**2).sum() / variances
        np.testing.assert_allclose(loaded.eigenvalues, expected, rtol=1e-6, err_msg="eigenvalues")


def check_reconstruction(case, result, loaded, training):
    """A block's reconstruction is the regression of its completed values on the consensus."""
    if case.kernels or {"groups", "adjust"} & case.options.keys():
        with np.testing.assert_raises_regex(rcpca.SpecError, "inverse_transform"):
            loaded.inverse_transform()
        return
    y = result.scores["super"]
    root_weights = np.sqrt(np.c_[get_row_weights(case, training, y.index)])
    design = np.c_[np.ones(len(y)), y]
    for block, table in loaded.inverse_transform().items():
        if block == "kind" or case.calls.get(block) == "factor":
            continue
        columns = get_numeric_columns(table)
        x = result.completed[block][columns].to_numpy()
        slopes = np.linalg.lstsq(root_weights * design, root_weights * x, rcond=None)[0]
        tolerance = 1e-6 * np.abs(x).max()
        np.testing.assert_allclose(table[columns], design @ slopes, 0, tolerance, err_msg=block)


def check_score(case, result, new, data):
    """The score of new rows is that of their predictions."""
    predicted = result.predict(new).iloc[:, 0]
    observed = data[case.response][predicted.index]
    weights = get_row_weights(case, data, predicted.index)
    scores = result.score(new | {case.response: data[case.response][N_TRAINING:]})["estimate"]
    if case.response == "kind":
        expected = np.average(predicted == observed.astype(object), weights=weights)
        np.testing.assert_allclose(scores["accuracy"], expected)
    elif case.options.get("subject") != "groups":  # where only the changes are scored
        expected = np.average((predicted - observed) ** 2, weights=weights)
        np.testing.assert_allclose(scores["rmse"] ** 2, expected)


def check_compressed_folds(case):
    """Cross-validation gives the same scores if the folds are compressed wherever they may be."""
    data = case.make_data(n=150)
    tables = []
    for min_values in (0, math.inf):
        limits = patch.multiple(compression, _MIN_REDUCTION=1, _MIN_VALUES=min_values)
        with limits, warnings.catch_warnings():
            warnings.simplefilter("ignore", rcpca.RcpcaWarning)
            tables.append(rcpca.tune(case.spec, data, ncomp=[1, 2], cv=2).table)
    pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=0)


def check_laws(case, folder, is_linear=True):
    """`is_linear` is False if a step after the transforms cannot be inverted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rcpca.RcpcaWarning)
        data = case.make_data()
        training, new = case.split(data)
        result = rcpca.fit(case.spec, training)
        expected = compute_outputs(result, new)
        check_invariance(case, data, expected)
        check_training_rows(result, training)
        loaded = rcpca.load(rcpca.save(result, folder / "fit.rcpca"))
        check_single_rows(case, loaded, new, expected)
        check_rotation(result, loaded)
        check_tidy_and_eigenvalues(case, result, loaded, training)
        if is_linear:
            check_reconstruction(case, result, loaded, training)
        if case.response is not None:
            check_score(case, loaded, new, data)
            check_vip(case, result, loaded, training)
            check_predictions_agree(case, loaded, new, result.completed)
