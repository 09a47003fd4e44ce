"""The public names, and the manual's API page as their docstrings give it."""

import inspect
from functools import cached_property

from docstring_parser import numpydoc

import rcpca
import rcpca.sklearn

MODULES = [rcpca, rcpca.plot, rcpca.datasets, rcpca.sklearn]

OPENING = """\
<!-- Made from the docstrings by tests/api_page.py. Edit those, not this page. -->
# The API

These names are public, and keep working from release to release; so does `rcpca.__version__`. Other
modules, and the constructors of the classes that functions return, are private. `help()` shows the
same text with an example, and [the glossary](glossary.md) explains the words.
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


def inline(text):
    return " ".join((text or "").replace("``", "`").split())


def prose(doc):
    return inline(f"{doc.short_description} {doc.long_description or ''}")


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def table(heading, rows):
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines]) if lines else ""


def entries(doc, kind):
    return [(f"`{p.arg_name}`", inline(p.description)) for p in doc.params if p.args[0] == kind]


def section(name, thing, level="##"):
    doc = parsed(thing)
    is_called = inspect.isfunction(thing) or name.startswith("rcpca.sklearn")
    has_options = any(p.args[0] == "other_param" for p in doc.params)
    parts = [f"{level} {name}"]
    parts += [f"`{call(name.rpartition('.')[2], thing)}`"] if inspect.isfunction(thing) else []
    parts += [prose(doc), table("Parameter", entries(doc, "param") if is_called else [])]
    parts += ["[The options](spec.md#options) are listed with the spec."] * has_options
    if doc.returns:
        parts.append(f"Returns: **{doc.returns.type_name}**. {inline(doc.returns.description)}")
    parts += [f"`{each.type_name}`: {inline(each.description)}" for each in doc.raises]
    if inspect.isclass(thing):
        members = members_of(thing)
        explained = {k: m for k, m in members.items() if inspect.isfunction(m) and parsed(m).params}
        brief = [
            (f"`{call(k, m) if inspect.isfunction(m) else k}`", prose(parsed(m)))
            for k, m in members.items()
            if k not in explained
        ]
        parts.append(table("Attribute", entries(doc, "attribute") + brief))
        parts += [section(f"{thing.__name__}.{k}", m, "###") for k, m in explained.items()]
    return "\n\n".join(filter(None, parts))


def page():
    things = public()
    links = [
        f"- `{module.__name__}`: "
        + ", ".join(
            f"[{name.rpartition('.')[2]}](#{name.replace('.', '').lower()})"
            for name in things
            if name.rpartition(".")[0] == module.__name__
        )
        for module in MODULES
    ]
    sections = (section(name, thing) for name, thing in things.items())
    return "\n\n".join([OPENING.strip(), "\n".join(links), *sections]) + "\n"
