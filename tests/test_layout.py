import subprocess
import sys
from pathlib import Path

import rcpca


def test_importing_loads_nothing_optional_or_slow():
    program = "import sys, rcpca; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    slow = {"matplotlib", "sklearn", "openpyxl", "dask", "joblib", "scipy.stats", "scipy.optimize"}
    assert not slow & set(loaded)


def test_the_manual_has_every_public_name():
    page = (Path(__file__).parents[1] / "vignettes" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rcpca.__all__ if name not in page] == []
    assert [name for name in dir(rcpca.Result) if name[0] != "_" and f"`{name}" not in page] == []
