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

The names on this page are public, and keep working from release to release, as does
`rcpca.__version__`. All other modules are private, and so are the constructors of the classes that
functions return. In Python, a call such as `help(rcpca.tune)` also shows an example, the errors and
warnings, and the references.
"""

OPTIONS = "The options are listed in [the spec](spec.md#options)."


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


def list_parameters(function):
    """Return the parameters that a caller passes, without their annotations."""
    parameters = inspect.signature(function).parameters.values()
    return [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]


def list_methods_with_parameters(owner):
    return {
        name: member
        for name, member in members_of(owner).items()
        if inspect.isfunction(member) and list_parameters(member)
    }


def parsed(thing):
    return numpydoc.parse(inspect.cleandoc(thing.__doc__))


def list_entries(thing, section):
    """Return the (names, description) pairs of a section: param, other_param or attribute."""
    return [(p.arg_name, p.description) for p in parsed(thing).params if p.args[0] == section]


def to_markdown(text):
    """Return a docstring's text on one line. Outside code, a star must not start emphasis."""
    pieces = re.split(r"(`[^`]*`)", " ".join(text.replace("``", "`").split()))
    return "".join(p if p.startswith("`") else re.sub(r"([*~<])", r"\\\1", p) for p in pieces)


def format_description(thing):
    """Return the paragraphs that precede a docstring's sections."""
    doc = parsed(thing)
    text = f"{doc.short_description} {doc.long_description or ''}"
    return "\n\n".join(to_markdown(paragraph) for paragraph in text.split("\n\n"))


def format_call(name, function):
    return f"{name}{inspect.Signature(list_parameters(function))}"


def format_table(heading, rows):
    """Return a table of (name, Markdown) pairs, or no text if there are none."""
    lines = [
        f"| `{name}` | " + " ".join(text.replace("|", "\\|").split()) + " |" for name, text in rows
    ]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines]) if lines else ""


def format_section(thing, section, heading):
    entries = list_entries(thing, section)
    return format_table(heading, [(name, to_markdown(text)) for name, text in entries])


def describe_function(name, function):
    """Yield the signature, description, parameters and return value of a function or method."""
    yield f"`{format_call(name, function)}`"
    yield format_description(function)
    yield format_section(function, "param", "Parameter")
    if list_entries(function, "other_param"):
        yield OPTIONS
    if returns := parsed(function).returns:
        yield f"**Returns** `{returns.type_name}`. {to_markdown(returns.description)}"


def describe_class(name, owner):
    """Yield a class's description and attributes, and a section for each method with parameters."""
    yield format_description(owner)
    yield format_section(owner, "param", "Parameter")
    if list_entries(owner, "other_param"):
        yield OPTIONS
    methods = list_methods_with_parameters(owner)
    rows = [(label, to_markdown(text)) for label, text in list_entries(owner, "attribute")]
    for label, member in members_of(owner).items():
        if label not in methods:
            parentheses = "()" if inspect.isfunction(member) else ""
            rows.append((label + parentheses, format_description(member)))
    yield format_table("Attribute", rows)
    for label, method in methods.items():
        yield f"#### {name}.{label}"
        yield from describe_function(label, method)


def group_by_module():
    """Return the public functions and classes of each module, by their short names."""
    modules = {module.__name__: {} for module in MODULES}
    for full_name, thing in public().items():
        module, _, name = full_name.rpartition(".")
        modules[module][name] = thing
    return modules


def make_anchor(heading):
    """Return the anchor that GitHub gives a heading."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def page():
    index = []
    parts = []
    for module, things in group_by_module().items():
        links = []
        parts.append(f"## {module}")
        for name, thing in things.items():
            # Anchors ignore case, so without the prefix Bootstrap would have that of bootstrap.
            prefix = "class " if inspect.isclass(thing) else ""
            heading = f"{prefix}{module}.{name}"
            describe = describe_class if inspect.isclass(thing) else describe_function
            parts += [f"### {heading}", *describe(name, thing)]
            links.append(f"[{name}](#{make_anchor(heading)})")
        index.append(f"- **{module}**: {', '.join(links)}")
    return "\n\n".join([OPENING.strip(), "\n".join(index), *filter(None, parts)]) + "\n"
