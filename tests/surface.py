"""What a program can rely on, read off the installed rcpca: its public surface and a few fits.

`tests/fixtures/release-0.1.0.json` is what `describe` gave at that release.
"""

import contextlib
import inspect
import io
import re

import pandas as pd

import rcpca
import rcpca.sklearn
from rcpca.cli import main

MODULES = [rcpca, rcpca.datasets, rcpca.plot, rcpca.sklearn]

FITS = [
    ("wine", "super ~ . | method=mfa, ncomp=3"),
    ("wine", "super ~ rest + shaken + B(visual) | m=4, tau_super=0, scale=true, ncomp=2"),
    ("wine", "super ~ . | scheme=centroid, ncomp=2, deflation=block"),
    ("wine", "super ~ . | method=mcoa, ncomp=2"),
    ("wine", "super ~ . | m=3, tau=0.4, tau_super=0.6, ncomp=2, algorithm=paper"),
    ("wine", "super ~ . | method=gcca, ncomp=2, deflation=global"),
    ("nutrimouse", "super ~ . | m=1, tau=auto, ncomp=2, deflation=own, scale=true"),
]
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
    transformer = rcpca.sklearn.RCPCA
    found["RCPCA"] = parameters(transformer)
    for name in ("fit", "transform", "score", "get_feature_names_out"):
        found[f"RCPCA.{name}"] = parameters(getattr(transformer, name))
    for kind, thing in objects.items():
        for name in public(thing):
            if inspect.isfunction(method := getattr(type(thing), name, None)):
                found[f"{kind}.{name}"] = parameters(method)
    return found


def tables(objects):
    found = {"catalog": labels(rcpca.catalog())}
    found["Bootstrap.regions"] = labels(objects["Bootstrap of blocks"].regions())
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
    for command in ([], ["fit"], ["catalog"]):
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
    """Numbers that depend on a seed, which must go on giving the same draws."""
    wine, result = objects["Dataset"], objects["Result"]
    found = {
        "bootstrap of rows": objects["Bootstrap of rows"].loadings[:8],
        "bootstrap of blocks": objects["Bootstrap of blocks"].scores[:8],
        "tuning scores": objects["Tuning"].table["score"],
        "limits": objects["Diagnosis"].limits,
        "limits for new rows": rcpca.diagnose(result, wine).limits,
    }
    return {name: table.to_numpy().ravel().tolist() for name, table in found.items()}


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
    }
