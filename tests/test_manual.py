"""The README and the vignettes are run, and what they show is held against what they print.

After a change in output, `pytest tests/test_manual.py -m "" --update-manual` rewrites the pages.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import pytest

from rcpca import RcpcaWarning, parse
from rcpca.cli import main
from rcpca.spec.options import describe_options
from rcpca.spec.transforms import TRANSFORMS
from rcpca.spec.values import format_spec_value
from tests.api_page import make_anchor

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "vignettes").rglob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
BENCHMARKS = [
    line
    for page in PAGES
    for line in page.read_text(encoding="utf-8").splitlines()
    if line.startswith("python -m tests.benchmarks.")
]


def run_line(line):
    """Run the last command of a line. Its installing steps are run by .ci/run."""
    program, *words = shlex.split(line.split(" && ")[-1], comments=True)
    if Path(program).name == "rcpca":
        assert main(words) == 0
    elif line not in BENCHMARKS:
        assert Path(program).name in ("pip", "pytest", "run"), f"nothing runs this line: {line}"


def show_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 100))


def comparable(text):
    """Without what rounding decides: the digits of tiny numbers, and so the tables' spacing."""
    return re.sub(r"[\d.]+e-(09|1\d)|0e\+00|--+", "~", text).split()


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return set(map(make_anchor, headings))


def marked(page):
    """A page that writes a report with all its plots takes several seconds."""
    code = "".join(match[2] for match in BLOCK.finditer(page.read_text(encoding="utf-8")))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if ".html" in code else [])


@pytest.mark.parametrize("page", list(map(marked, PAGES)))
def test_page(page, tmp_path, monkeypatch, request):
    update = request.config.getoption("--update-manual")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "vignettes" / "examples", "vignettes/examples")
    namespace = {}

    def run(match):
        language, code, shown = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
            if shown is not None:  # a page must show any warning that its reader would get
                warnings.simplefilter("always", RcpcaWarning)
                warnings.showwarning = show_warning
            if language == "python":
                exec(code, namespace)
            else:
                for line in code.splitlines():
                    run_line(line)
        if shown is None:
            return match[0]
        assert update or comparable(output.getvalue()) == comparable(shown)
        return f"```{language}\n{code}```\n\n```text\n{output.getvalue()}```"

    text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    if update:
        page.write_text(text, encoding="utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "vignettes" / "figures")
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors_of(linked), f"{target}#{anchor}"


def title_of(page):
    return re.search(r"^# (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)[1]


def test_the_readme_lists_every_page_once_under_its_title():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[(.*?)\]\((.*?)\) \|", readme, re.MULTILINE)
    pages = [(title_of(page), page.relative_to(ROOT).as_posix()) for page in MANUAL]
    assert sorted(listed) == sorted(pages)


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_a_file_is_named_after_its_title(page):
    title = re.sub(r"^(the|an?) ", "", title_of(page).lower())
    assert page.stem == title.replace(" ", "-")


@pytest.mark.slow
@pytest.mark.parametrize("line", BENCHMARKS)
def test_a_benchmark_runs_on_tiny_data(line):
    command = [sys.executable, *shlex.split(line, comments=True)[1:], "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_every_benchmark_is_named_and_so_is_run():
    files = (ROOT / "tests" / "benchmarks").glob("*.py")
    programs = {file.stem for file in files if "__main__" in file.read_text(encoding="utf-8")}
    named = {line.split()[2].rpartition(".")[2] for line in BENCHMARKS}
    assert programs - {"peers"} == named  # speed runs the peers


@pytest.mark.parametrize("name", ["spec.md", "kernels-and-distances.md"])
def test_the_table_of_options_follows_from_their_declaration(name, request):
    rows = [
        f"| `{option}` | {default and f'`{default}`'} | {values} | {text} |\n"
        for option, default, values, text in describe_options(
            kernel_options=name == "kernels-and-distances.md"
        )
    ]
    table = "| Option | Default | Values | Meaning |\n|---|---|---|---|\n" + "".join(rows)
    page = ROOT / "vignettes" / name
    text = re.sub(r"\| Option \|.*\n(?:\|.*\n)*", table, page.read_text(encoding="utf-8"))
    if request.config.getoption("--update-manual"):
        page.write_text(text, encoding="utf-8")
    assert table in page.read_text(encoding="utf-8")


def test_the_table_of_transforms_follows_from_their_declaration(request):
    table = "| Call | Gives |\n|---|---|\n"
    for name, declared in TRANSFORMS.items():
        defaults = [
            f"{key}={format_spec_value(each.default)}" for key, each in declared.arguments.items()
        ]
        table += f"| `{name}({', '.join(['X', *defaults])})` | {declared.description} |\n"
    page = ROOT / "vignettes" / "transforms.md"
    if request.config.getoption("--update-manual"):
        text = re.sub(r"\| Call \|.*\n(?:\|.*\n)*", table, page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
    assert table in page.read_text(encoding="utf-8")


def specs_in(page):
    text = (ROOT / "vignettes" / page).read_text(encoding="utf-8").replace("\\|", "|")
    return re.findall(r"`((?:[\w.(), =]+) ~~? [^`]+)`", text)


@pytest.mark.parametrize("spec", specs_in("coming-from-r.md") + specs_in("getting-started.md"))
def test_the_specs_in_tables_parse(spec):
    assert parse(str(parse(spec))) == parse(spec)
