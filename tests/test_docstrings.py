import doctest
import inspect
import pydoc
from pathlib import Path

import pytest
from matplotlib import pyplot

import rcpca
from rcpca.spec.options import describe_options
from tests import api_page

THINGS = api_page.public() | {
    f"{owner.__name__}.{name}": member
    for owner in (rcpca.Result, rcpca.Bootstrap)
    for name, member in api_page.members_of(owner).items()
    if inspect.isfunction(member) and len(inspect.signature(member).parameters) > 1
}


@pytest.mark.parametrize("name", THINGS)
def test_each_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(THINGS[name].__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert tried > 1
    assert not failed


@pytest.mark.parametrize("name", THINGS)
def test_each_explains_its_parameters_and_what_it_returns(name):
    thing = THINGS[name]
    doc = api_page.parsed(THINGS[name])
    if inspect.isclass(thing) and not name.startswith("rcpca.sklearn"):
        assert [k for k, member in api_page.members_of(thing).items() if not member.__doc__] == []
        return
    explained = {n.lstrip("*") for p in doc.params if p.description for n in p.arg_name.split(", ")}
    assert set(inspect.signature(thing).parameters) - explained - {"self"} == set()
    assert inspect.isclass(thing) or doc.returns.description


def test_help_lists_every_option_as_it_is_declared():
    text = " ".join(pydoc.render_doc(rcpca.fit, renderer=pydoc.plaintext).split())
    for name, _, values, meaning in describe_options():
        assert f"{name} : {values}" in text
        assert meaning in text


def test_the_api_page_follows_from_the_docstrings(request):
    path = Path(__file__).parents[1] / "vignettes" / "api.md"
    if request.config.getoption("--update-manual"):
        path.write_text(api_page.page(), encoding="utf-8")
    assert path.read_text(encoding="utf-8") == api_page.page()
