"""What a program can rely on, read off the installed rcpca: its public surface and a few fits.

Each `tests/fixtures/release-*.json` is what `describe` gave at that release.
"""

import contextlib
import inspect
import io
import re
import warnings

import numpy as np
import pandas as pd

import rcpca
import rcpca.sklearn
from rcpca.cli import main
from tests import stored_fits

MODULES = [rcpca, rcpca.datasets, rcpca.plot, rcpca.sklearn]

FITS = [
    ("wine", "super ~ . | method=mfa, ncomp=3"),
    ("wine", "super ~ rest + shaken + B(visual) | m=4, tau_super=0, scale=true, ncomp=2"),
    ("wine", "super ~ . | scheme=centroid, ncomp=2, deflation=block"),
    ("wine", "super ~ . | method=mcoa, ncomp=2"),
    ("wine", "super ~ . | m=3, tau=0.4, tau_super=0.6, ncomp=2, algorithm=paper"),
    ("wine", "super ~ . | method=gcca, ncomp=2, deflation=global"),
    ("nutrimouse", "super ~ . | m=1, tau=auto, ncomp=2, deflation=own, scale=true"),
    ("wine", "rest ~~ shaken; shaken ~~ taste + 2*visual | scale=true, ncomp=2"),
    ("wine", ". ~~ . | method=maxbet, ncomp=2"),
    ("wine", "taste ~ rest + S(shaken, sparsity=0.5) | scale=true, ncomp=2"),
    ("nutrimouse", "diet ~ S(., keep=10) | scale=true, ncomp=3"),
    ("nutrimouse", "genotype ~ . | block_scale=lambda1, deflation=block, ncomp=2"),
    ("nutrimouse", "super ~ . | method=mfa, groups=genotype, ncomp=2"),
    ("nutrimouse", "lipid ~ gene | adjust=genotype + diet, scale=true, ncomp=2"),
    ("nutrimouse", "super ~ K(gene) + K(lipid, kernel=braycurtis) | block_scale=lambda1, ncomp=2"),
]
ESTIMATORS = {
    "RCPCA": ["fit", "transform", "score", "get_feature_names_out"],
    "RCPCARegressor": ["fit", "predict", "score"],
    "RCPCAClassifier": ["fit", "predict", "predict_proba"],
}
BY_BLOCK = [
    *("contributions", "covariances", "correlations", "criterion", "explained_variance"),
    *("block_explained_variance", "tau", "rv"),
]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def labels(table):
    """The columns of a table, and the names of its index."""
    columns = table.columns if isinstance(table, pd.DataFrame) else [table.name]
    return {"columns": list(map(str, columns)), "index": list(map(str, table.index.names))}


def examples():
    """An object of each public class."""
    wine = rcpca.datasets.load("wine")
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    mice = rcpca.datasets.load("nutrimouse")
    sparse = rcpca.fit("diet ~ S(., keep=5) | scale=true, ncomp=2", mice)
    return {
        "Dataset": wine,
        "Model": result.model,
        "Model.options": result.model.options,
        "Result": result,
        "Summary": result.summary(),
        "Comparison": rcpca.compare(["cpca", "hpca"], wine),
        "Bootstrap of rows": rcpca.bootstrap(result, 20),
        "Bootstrap of blocks": rcpca.bootstrap(result, 20, unit="blocks"),
        "PermutationTest": rcpca.permutation_test(result, 19),
        "Tuning": rcpca.tune("super ~ .", wine, tau=[0.5, 1], m=[1, 2]),
        "Diagnosis": rcpca.diagnose(result),
        "Description": rcpca.describe(result, wine.metadata),
        "Result with a response": sparse,
        "Result with groups": rcpca.fit("super ~ . | groups=genotype", mice),
        "Stability": rcpca.stability(sparse, 6),
        "Tuning of classes": rcpca.tune("diet ~ S(.) | scale=true", mice, keep=[2, 9], cv=4),
        "Validation": rcpca.validate("genotype ~ S(., keep=3) | scale=true", mice, cv=2),
        "Validation of numbers": rcpca.validate("visual ~ . | scale=true", wine, cv=2),
        "Validation without a response": rcpca.validate("super ~ . | ncomp=2", wine, cv=2),
        "Rotation": rcpca.rotate(result),
        "Multigroup": rcpca.multigroup(". ~~ .", mice["lipid"], mice.metadata["genotype"]),
    }


def names():
    return {module.__name__: list(module.__all__) for module in MODULES}


def bases():
    classes = [getattr(rcpca, name) for name in rcpca.__all__]
    return {
        each.__name__: [base.__name__ for base in each.__mro__]
        for each in classes
        if inspect.isclass(each) and issubclass(each, Exception)
    }


def signatures(objects):
    found = {
        f"{module.__name__}.{name}": parameters(value)
        for module in MODULES
        for name in module.__all__
        if inspect.isfunction(value := getattr(module, name))
    }
    for kind, methods in ESTIMATORS.items():
        estimator = getattr(rcpca.sklearn, kind)
        found[kind] = parameters(estimator)
        for name in methods:
            found[f"{kind}.{name}"] = parameters(getattr(estimator, name))
    for kind, thing in objects.items():
        for name in public(thing):
            if inspect.isfunction(method := getattr(type(thing), name, None)):
                found[f"{kind}.{name}"] = parameters(method)
    return found


def tables(objects):
    found = {"catalog": labels(rcpca.catalog())}
    found["Bootstrap.regions"] = labels(objects["Bootstrap of blocks"].regions())
    for name in ("variables", "blocks", "components", "rows"):
        found[f"Result.tidy {name}"] = labels(objects["Result"].tidy(name))
    for kind, thing in objects.items():
        for name in public(thing):
            with contextlib.suppress(rcpca.SpecError):  # each kind of bootstrap lacks some tables
                value = getattr(thing, name)
                for key, table in value.items() if isinstance(value, dict) else [("", value)]:
                    if isinstance(table, pd.DataFrame | pd.Series):
                        found[f"{kind}.{name} {key}".strip()] = labels(table)
    return found


def flags():
    found = {}
    for command in ([], ["fit"], ["tune"], ["validate"], ["apply"], ["inspect"], ["catalog"]):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*command, "--help"])
        found[" ".join(["rcpca", *command])] = sorted(set(re.findall(r"--[\w-]+", text.getvalue())))
    return found


def numbers(dataset, spec):
    result = rcpca.fit(spec, rcpca.datasets.load(dataset))
    found = {name: getattr(result, name) for name in BY_BLOCK}
    for name in ("scores", "weights", "loadings"):
        found |= {f"{name} {block}": table[:6] for block, table in getattr(result, name).items()}
    return {name: table.to_numpy().ravel().tolist() for name, table in found.items()}


def resampled(objects):
    """Numbers that depend on a seed, which must go on giving the same resamples."""
    wine = objects["Dataset"]
    result = objects["Result"]
    found = {
        "bootstrap of rows": objects["Bootstrap of rows"].loadings[:8],
        "bootstrap of blocks": objects["Bootstrap of blocks"].scores[:8],
        "tuning scores": objects["Tuning"].table["score"],
        "stability": objects["Stability"].overall[::7],
        "tuning of classes": objects["Tuning of classes"].table["score"],
        "intervals of weights": objects["Bootstrap of rows"].weights[:8],
        "validation of classes": objects["Validation"].scores,
        "validation of numbers": objects["Validation of numbers"].by_response,
        "held-out correlations": objects["Validation without a response"].correlations,
        "limits": objects["Diagnosis"].limits,
        "limits for new rows": rcpca.diagnose(result, wine).limits,
    }
    return {name: table.to_numpy().ravel().tolist() for name, table in found.items()}


def of_a_study(spec, data, resampled):
    """The first numbers of every table of a fit, and of the analyses that resample it."""
    result = rcpca.fit(spec, data)
    found = stored_fits.tables_of(result, data)
    if resampled:
        found["bootstrap"] = rcpca.bootstrap(result, 10).loadings
        found["permutation_test"] = rcpca.permutation_test(result, 19).pvalues.to_frame()
        found["tune"] = rcpca.tune(spec, data, ncomp=[1, 2]).table[["score", "std_error"]]
    return {name: stored_fits.as_json(table)["numbers"][:8] for name, table in found.items()}


def studies():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", rcpca.RcpcaWarning)
        found = {
            name: of_a_study(spec, make(), resampled=False)
            for name, (spec, make, _) in stored_fits.FITS.items()
        }
        for name, (spec, make, _) in stored_fits.STUDIES.items():
            found[name] = of_a_study(spec, make(), resampled=True)
    return found


def describe():
    objects = examples()
    return {
        "names": names(),
        "bases": bases(),
        "signatures": signatures(objects),
        "attributes": {kind: public(thing) for kind, thing in objects.items()},
        "tables": tables(objects),
        "defaults": vars(rcpca.parse("super ~ .").options),
        "catalog": rcpca.catalog()["spec"].to_dict(),
        "datasets": rcpca.datasets.names(),
        "flags": flags(),
        "fits": {f"{dataset}: {spec}": numbers(dataset, spec) for dataset, spec in FITS},
        "resampled": resampled(objects),
        "studies": studies(),
    }
