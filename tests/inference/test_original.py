"""Editing a returned table changes no summary, plot or export."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import rcpca
from rcpca import plot
from tests.helpers import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")

SPEC = "X3 ~ S(X1, keep=2) + X2 | ncomp=2"

# For each kind: how to compute it from a fit and its data, and how to plot it.
ANALYSES = {
    "fit": (lambda result, _: result, plot.overview),
    "bootstrap": (
        lambda result, _: rcpca.bootstrap(result, n=20),
        lambda analysis, ax: plot.loadings(analysis.result, bootstrap=analysis, ax=ax),
    ),
    "permutation": (lambda result, _: rcpca.permutation_test(result, n=39), plot.permutation),
    "stability": (lambda result, _: rcpca.stability(result, n=10), plot.stability),
    "rotation": (lambda result, _: rcpca.rotate(result), plot.sharing),
    "diagnosis": (lambda result, _: rcpca.diagnose(result), plot.control_chart),
    "validation": (lambda _, data: rcpca.validate(SPEC, data, cv=3), plot.predictions),
    "tuning": (lambda _, data: rcpca.tune(SPEC, data, cv=3, ncomp=[1, 2]), plot.tuning),
    "comparison": (lambda _, data: rcpca.compare(["mfa", "cpca"], data), None),
    "description": (lambda result, data: rcpca.describe(result, data["X3"]), None),
    "multigroup": (
        lambda _, data: rcpca.multigroup(". ~~ .", data["X1"], ["a", "b"] * 15),
        plot.multigroup,
    ),
}


def edit_tables(analysis):
    """Change the numbers and the labels of every public table in place."""
    for name in dir(analysis):
        try:
            value = None if name.startswith("_") else getattr(analysis, name)
        except rcpca.SpecError:  # this model has no such table
            continue
        for table in value.values() if isinstance(value, dict) else [value]:
            if isinstance(table, pd.DataFrame | pd.Series):
                table.iloc[:] = table.iloc[::-1].to_numpy().copy()
                table.index.names = [f"edited{k}" for k in range(table.index.nlevels)]


def collect_outputs(kind, analysis, result, path):
    outputs = [analysis.summary().to_text()]
    draw = ANALYSES[kind][1]
    if draw is not None:
        canvas = FigureCanvasAgg(Figure(dpi=40))
        draw(analysis, ax=canvas.figure.subplots())
        canvas.draw()
        outputs.append(hash(bytes(canvas.buffer_rgba())))
    if kind in ("diagnosis", "description", "comparison"):
        return outputs
    if kind in ("fit", "rotation", "multigroup"):
        rcpca.export(analysis, path)
    else:
        rcpca.export(result, path, **{kind: analysis})
    sheets = pd.read_excel(path, None, engine="openpyxl")
    return outputs + [sheet.to_csv() for sheet in sheets.values()]


@pytest.mark.parametrize("kind", ANALYSES)
def test_edited_tables_change_no_output(kind, tmp_path):
    data = simulate()
    result = rcpca.fit(SPEC, data)
    analysis = ANALYSES[kind][0](result, data)
    expected = collect_outputs(kind, analysis, result, tmp_path / "a.xlsx")
    edit_tables(analysis)
    assert collect_outputs(kind, analysis, result, tmp_path / "a.xlsx") == expected


def test_an_edit_stays_in_the_table_that_was_edited():
    rotation = rcpca.rotate(rcpca.fit(SPEC, simulate()))
    summary = str(rotation)
    rotation.explained_variance *= 0
    for each in (rotation, pickle.loads(pickle.dumps(rotation))):
        assert not np.any(each.explained_variance.to_numpy())
        assert str(each) == summary
