import ast
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import rcpca


def printed_by(program, given=b""):
    """The words that a program prints in a new process."""
    return subprocess.check_output([sys.executable, "-c", program], input=given).decode().split()


def test_each_use_loads_only_what_it_needs():
    program = """
import sys, rcpca
print(*sys.modules, "|")
rcpca.fit("super ~ .", rcpca.datasets.load("wine"))
print(*sys.modules, "|")
from rcpca import *
print(*sys.modules)
"""
    at_first, for_a_fit, for_all = (
        set(part.split()) for part in " ".join(printed_by(program)).split("|")
    )
    assert {name for name in at_first if "rcpca" in name} == {"rcpca", "rcpca._version"}
    assert not at_first & {"numpy", "pandas", "scipy", "lark"}
    assert not for_a_fit & {"rcpca.inference", "rcpca.plot", "rcpca.exporting", "rcpca.storing"}
    slow = {"matplotlib", "sklearn", "openpyxl", "dask", "joblib", "scipy.stats", "scipy.optimize"}
    assert not for_all & slow


def test_names_that_are_not_yet_loaded_are_there_for_all_to_see(wine):
    program = """
import pickle, pydoc, sys, rcpca
print(set(rcpca.__all__) <= set(dir(rcpca)))
print(pickle.load(sys.stdin.buffer).scores["super"].shape[0])
print(rcpca.errors.DataError is rcpca.DataError, rcpca.plot.scores.__name__)
print("permutation_test(result" in pydoc.render_doc(rcpca, renderer=pydoc.plaintext))
"""
    stored = pickle.dumps(rcpca.fit("super ~ .", wine))
    assert printed_by(program, stored) == ["True", "21", "True", "scores", "True"]


@pytest.mark.parametrize("name", ["fitt", "fit.x", "", "__main__"])
def test_an_unknown_name_is_an_attribute_error(name):
    with pytest.raises(AttributeError, match="has no attribute"):
        rcpca.__getattr__(name)


def test_type_checkers_see_the_names_that_programs_get():
    source = ast.parse(Path(rcpca.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(source) if isinstance(node, ast.ImportFrom)]
    seen = {}
    exec(compile(ast.Module(imports, []), "imports", "exec"), seen)
    assert [name for name in rcpca.__all__ if seen[name] is not getattr(rcpca, name)] == []


def test_no_module_has_the_name_of_a_function():
    """Importing such a module would put it in the function's place."""
    modules = {module.name for module in pkgutil.iter_modules(rcpca.__path__)}
    assert modules & set(rcpca.__all__) == {"datasets", "plot"}


def test_the_manual_has_every_public_name():
    page = (Path(__file__).parents[1] / "vignettes" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rcpca.__all__ if name not in page] == []
    assert [name for name in dir(rcpca.Result) if name[0] != "_" and f"`{name}" not in page] == []
