import doctest
import inspect
import pydoc
from pathlib import Path

import pytest
from matplotlib import pyplot

import rcpca
from rcpca.spec.options import describe_options
from tests import api_page

PUBLIC = api_page.public()
CLASSES = {name: thing for name, thing in PUBLIC.items() if inspect.isclass(thing)}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in CLASSES.values()
    for name, method in api_page.list_methods_with_parameters(owner).items()
}

# Of the classes, users construct only the estimators.
CALLABLES = METHODS | {
    name: thing
    for name, thing in PUBLIC.items()
    if name not in CLASSES or name.startswith("rcpca.sklearn.")
}
WITH_EXAMPLES = PUBLIC | {
    name: method for name, method in METHODS.items() if name.startswith(("Result.", "Bootstrap."))
}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_each_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = WITH_EXAMPLES[name].__doc__
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert tried > 1
    assert not failed


@pytest.mark.parametrize("name", CALLABLES)
def test_each_explains_exactly_its_parameters_and_what_it_returns(name):
    thing = CALLABLES[name]
    entries = api_page.list_entries(thing, "param")
    if inspect.isclass(thing):  # an estimator has each option as a parameter of its own
        entries += api_page.list_entries(thing, "other_param")
    explained = [n.lstrip("*") for names, text in entries if text for n in names.split(", ")]
    assert sorted(explained) == sorted(p.name for p in api_page.list_parameters(thing))
    assert inspect.isclass(thing) or api_page.parsed(thing).returns.description


@pytest.mark.parametrize("name", CLASSES)
def test_every_member_of_a_class_has_a_docstring(name):
    members = api_page.members_of(CLASSES[name])
    assert [label for label, member in members.items() if not member.__doc__] == []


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
