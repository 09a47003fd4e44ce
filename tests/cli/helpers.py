"""What the command's tests share."""

import os
import subprocess
import sys
from pathlib import Path

import rcpca

SPEC = "super ~ A(rest) + B(visual) | m=4, tau_super=0, scale=true"
VISUAL_TERM = "visual = Visual.intensity:Surface.feeling"


def parse_blocks_table(text):
    """Return the cells of a summary's table of blocks, without its residuals."""
    lines = str(text).split("Blocks, comp1")[1].split("\n\n")[0].split("\n")[1:]
    return [line.split()[:-1] for line in lines]


def fit_blocks_table(spec, data):
    return parse_blocks_table(rcpca.fit(spec, data).summary())


def run_python(*arguments, **environment):
    """Run Python in a new process that imports this rcpca, and return its standard output."""
    environment = os.environ | {"PYTHONPATH": str(Path(rcpca.__file__).parents[1])} | environment
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, env=environment, check=True).stdout
