"""The public names, and the manual's API page as their docstrings give it."""

import inspect
import re
from functools import cached_property

from docstring_parser import numpydoc

import rcpca
import rcpca.sklearn

MODULES = [rcpca, rcpca.plot, rcpca.datasets, rcpca.sklearn]

OPENING = """\
<!-- Made from the docstrings by tests/api_page.py. Edit those, not this page. -->
# The API

These names are public, and keep working from release to release; so does `rcpca.__version__`. Other
modules, and the constructors of the classes that functions return, are private. This page is the
index: `help(rcpca.tune)` or `help(rcpca.Result.vip)` has each parameter, details and an example.
What an analysis returns has a `summary()`, and that of a fit has the fit as `result`.
"""


def public():
    """Return every public function and class by its full name, the functions of a module first."""
    found = {}
    for module in MODULES:
        members = {f"{module.__name__}.{n}": getattr(module, n) for n in sorted(module.__all__)}
        for is_kind in (inspect.isfunction, inspect.isclass):
            found |= {name: member for name, member in members.items() if is_kind(member)}
    return found


def members_of(owner):
    """Return the properties and methods that a class defines for its users."""
    kinds = (property, cached_property)
    return {
        name: member
        for name, member in vars(owner).items()
        if not name.startswith(("_", "set_"))
        and (isinstance(member, kinds) or inspect.isfunction(member))
    }


def parsed(thing):
    return numpydoc.parse(inspect.cleandoc(thing.__doc__))


def first_sentence(text):
    words = " ".join(text.replace("``", "`").split())
    return re.split(r"(?<=[^.]\.) (?=[A-Z`])", words)[0]


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def table(heading, rows):
    cells = [(f"`{name}`", first_sentence(text).replace("|", "\\|")) for name, text in rows]
    lines = [f"| {name} | {text} |" for name, text in cells]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines])


def attributes_of(owner):
    listed = (p for p in parsed(owner).params if p.args[0] == "attribute")
    found = [(p.arg_name, p.description) for p in listed] + [
        (call(name, member) if inspect.isfunction(member) else name, member.__doc__)
        for name, member in members_of(owner).items()
    ]
    return [(name, text) for name, text in found if name not in ("result", "summary()")]


def sections(module):
    """Yield a table of the module's names, and one for each class that its functions return."""
    names = []
    classes = []
    for full_name, thing in public().items():
        home, _, name = full_name.rpartition(".")
        if home != module.__name__:
            continue
        if inspect.isfunction(thing):
            names.append((call(name, thing), thing.__doc__))
        elif issubclass(thing, Exception) or module is rcpca.sklearn:
            names.append((name, thing.__doc__))
        else:
            classes += [f"### {name}", first_sentence(thing.__doc__)]
            classes.append(table("Attribute", attributes_of(thing)))
    yield from (f"## {module.__name__}", table("Name", names), *classes)


def page():
    parts = (part for module in MODULES for part in sections(module))
    return "\n\n".join([OPENING.strip(), *parts]) + "\n"
