import ast
import subprocess
import sys
from pathlib import Path

import rcpca

PACKAGE = Path(rcpca.__file__).parent

# Each part may import only those before it.
ORDER = [
    *("_version", "_text", "_linalg", "errors", "_extras", "spec", "_arguments", "data", "engine"),
    *("report", "result", "fitting", "datasets", "comparison", "inference", "plot", "exporting"),
    *("sklearn", "cli", "__main__", "__init__"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            here = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            module = [*here, *(node.module.split(".") if node.module else ())]
            yield from ([*module, name.name] for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for module in imports(path):
            if module[0] == "rcpca":
                assert ORDER.index(module[1]) <= ORDER.index(part), (path, module)
            assert part != "engine" or not {"pandas", "spec"} & set(module), (path, module)


def test_importing_loads_nothing_optional_or_slow():
    program = "import sys, rcpca; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    slow = {"matplotlib", "sklearn", "openpyxl", "dask", "joblib", "scipy.stats", "scipy.optimize"}
    assert not slow & set(loaded)


def test_the_manual_has_every_public_name():
    page = (Path(__file__).parents[1] / "vignettes" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rcpca.__all__ if name not in page] == []
    assert [name for name in dir(rcpca.Result) if name[0] != "_" and f"`{name}" not in page] == []
