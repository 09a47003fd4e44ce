"""The Model: a checked spec that holds no data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rcpca._text import count, show
from rcpca.errors import SpecError
from rcpca.spec import methods
from rcpca.spec.catalog import METHODS
from rcpca.spec.options import NAMES, Options, Setting, read_keyword
from rcpca.spec.terms import SUPER, Name, Term
from rcpca.spec.values import Tau


@dataclass(frozen=True, repr=False)
class Model:
    """A parsed spec. Make one with `rcpca.parse`.

    It is frozen, hashable and free of data. ``str(model)`` is the canonical spec, and
    ``rcpca.parse(str(model)) == model``.
    """

    _terms: tuple[Term, ...]
    _excluded: tuple[Name, ...] = ()
    _settings: tuple[Setting, ...] = ()

    @cached_property
    def options(self) -> Options:
        """Every option as an attribute: the spec's value, else the method's, else the default."""
        given: dict[str, Any] = {setting.name: setting.value for setting in self._settings}
        implied: dict[str, Any] = METHODS[given["method"]].settings if "method" in given else {}
        return Options(**(implied | given))

    @property
    def blocks(self) -> tuple[str, ...]:
        """The blocks that the terms name, in order. A fitted model names them all."""
        return tuple(term.name.text for term in self._terms if term.name is not None)

    def __str__(self) -> str:
        terms = " + ".join(
            str(term) + "".join(f" - {name}" for name in self._excluded if term.name is None)
            for term in self._terms
        )
        settings = ", ".join(map(str, self._settings))
        return f"{SUPER} ~ {terms}" + (f" | {settings}" if settings else "")

    def __repr__(self) -> str:
        return f"rcpca.parse({str(self)!r})"


def build(terms: Iterable[Term], excluded: Iterable[Name], settings: Iterable[Setting]) -> Model:
    """Return the Model with these parts, once they are known to agree with each other."""
    given: dict[str, Setting] = {}
    for setting in settings:
        if setting.name in given:
            raise SpecError(f"option '{setting.name}' is given twice; keep one.", setting.span)
        given[setting.name] = setting
    ordered = tuple(given[name] for name in NAMES if name in given)
    model = Model(tuple(terms), tuple(excluded), ordered)
    _check_names(model)
    if model.options.method is not None:
        methods.check(model.options.method, model._terms, given)
    if model.options.scheme is not None:
        _check_scheme(model.options.scheme, given)
    return model


def override(model: Model, keywords: Mapping[str, object]) -> Model:
    """Return the model with the keywords in place of its own options."""
    kept = [setting for setting in model._settings if setting.name not in keywords]
    new = [read_keyword(name, value) for name, value in keywords.items()]
    return build(model._terms, model._excluded, kept + new)


def spell_out(model: Model, others: Iterable[str]) -> Model:
    """Return the model with `others` for the dot, a mode on each term, and no `method`."""
    tau = model.options.tau
    terms: list[Term] = []
    for term in model._terms:
        terms += [term] if term.name else [replace(term, name=Name(name)) for name in others]
    settings = {setting.name: setting for setting in model._settings}
    if model.options.method is not None:
        method, asked = METHODS[model.options.method], settings.pop("method")
        if method.blocks not in (None, len(terms)):
            general = "cpca" if method.tau else "gcca"
            raise SpecError(
                f"{asked} takes {count(method.blocks or 0, 'block')}, not {len(terms)}. "
                f"Change the terms, or use method={general}, which takes any number.",
                asked.span,
            )
        settings = {k: Setting(k, v) for k, v in method.settings.items()} | settings
        tau = tau if method.tau is None else method.tau
    settings.pop("tau", None)
    terms = [replace(term, tau=tau) if term.tau is None else term for term in terms]
    return build(terms, (), settings.values())


def terms_of(model: Model) -> tuple[Term, ...]:
    """Return the terms. This and the next few are functions so that they are not public."""
    return model._terms


def excluded_from(model: Model) -> tuple[Name, ...]:
    """Return the blocks that are taken out of the dot."""
    return model._excluded


def settings_of(model: Model) -> tuple[Setting, ...]:
    """Return the options that the spec itself gives a value."""
    return model._settings


def taus_of(model: Model) -> list[Tau]:
    """Return each term's tau as the spec has it: a number, or the name of an estimate."""
    return [model.options.tau if term.tau is None else term.tau for term in model._terms]


def gives(model: Model, option: str) -> bool:
    """Whether the spec itself gives an option a value."""
    return any(setting.name == option for setting in model._settings)


def check_takes_tau(model: Model) -> None:
    """Refuse to vary the option tau where that would change nothing."""
    if all(term.tau is not None for term in model._terms):
        raise SpecError(
            "tau is for terms without a mode, and every term here has one. Write the blocks that "
            "should take it as X1, as '.', or as (name = columns)."
        )


def _check_names(model: Model) -> None:
    dots = [term for term in model._terms if term.name is None]
    if len(dots) > 1:
        raise SpecError("'.' is used twice; name the blocks of one of these terms.", dots[1].span)
    if model._excluded and not dots:
        raise SpecError(
            "'-' takes a block out of '.', and this spec has no '.'. Leave the block out, or "
            "put backticks around a name that holds a hyphen.",
            model._excluded[0].span,
        )
    named = [term.name for term in model._terms if term.name is not None]
    for name in named:
        if name.text == SUPER:
            raise SpecError("'super' is the superblock; give this block another name.", name.span)
    seen: set[Name] = set()
    for name in (*named, *model._excluded):
        if name in seen:
            raise SpecError(f"block {show(name.text)} is named twice; keep one.", name.span)
        seen.add(name)


def _check_scheme(scheme: str, given: Mapping[str, Setting]) -> None:
    if "m" in given:
        raise SpecError(
            f"scheme={scheme} has no criterion, so it takes no m; remove one of the two.",
            given["m"].span,
        )
    if "starts" in given and given["starts"].value:
        raise SpecError(
            f"scheme={scheme} has no criterion by which to choose among starts; remove starts.",
            given["starts"].span,
        )
