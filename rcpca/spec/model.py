"""The Model: a checked spec that holds no data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from rcpca._text import did_you_mean, show
from rcpca.errors import RcpcaError, SpecError
from rcpca.spec import formulas as design
from rcpca.spec import methods, support
from rcpca.spec.catalog import SELF_WEIGHT, Method
from rcpca.spec.formulas import DesignKind, Formula, NamedLink
from rcpca.spec.options import BOUNDS, NAMES, NAMING, Options, Setting, read_keyword
from rcpca.spec.terms import SUPER, Name, Term
from rcpca.spec.transforms import Call
from rcpca.spec.values import Tau, Value, names_in, within_factor, write


@dataclass(frozen=True, repr=False)
class Model:
    """A parsed spec. Make one with `rcpca.parse`.

    It is frozen, hashable and free of data. ``str(model)`` is the canonical spec, and
    ``rcpca.parse(str(model)) == model``.

    Examples
    --------
    >>> import rcpca
    >>> model = rcpca.parse("diet ~ gene + lipid | ncomp=3")
    >>> model.response, model.blocks, model.options.ncomp
    ('diet', ('diet', 'gene', 'lipid'), 3)
    """

    # One term for each block and for the dot, in the order in which the formulas first name them.
    _terms: tuple[Term, ...]
    _formulas: tuple[Formula, ...]
    _excluded: tuple[Name, ...] = ()
    _settings: tuple[Setting, ...] = ()

    @cached_property
    def options(self) -> Options:
        """Every option as an attribute: the spec's value, else the method's, else the default."""
        given: dict[str, Any] = {setting.name: setting.value for setting in self._settings}
        # Links alone have no consensus to deflate on.
        implied: dict[str, Any] = {"deflation": "block"} if kind_of_design(self) == "links" else {}
        if method := method_of(self):
            implied |= method.settings
        return Options(**(implied | given))

    @cached_property
    def blocks(self) -> tuple[str, ...]:
        """The blocks that the terms name, in order. A fitted model names them all."""
        return tuple(term.name.text for term in self._terms if term.name is not None)

    @property
    def response(self) -> str | None:
        """The block on the left of ``~``, unless that is the superblock."""
        name = design.response_in(self._formulas)
        return name.text if name else None

    def __str__(self) -> str:
        settings = ", ".join(map(str, self._settings))
        text = "; ".join(f"{left} {' + '.join(right)}" for left, right in written_formulas(self))
        return text + (f" | {settings}" if settings else "")

    def __repr__(self) -> str:
        return f"rcpca.parse({str(self)!r})"


def build(
    terms: Iterable[Term],
    formulas: Iterable[Formula],
    excluded: Iterable[Name],
    settings: Iterable[Setting],
) -> Model:
    """Return the Model with these parts, once they are known to agree with each other.

    A block may be among the `terms` more than once.
    """
    given: dict[str, Setting] = {}
    for setting in settings:
        if setting.name in given:
            raise SpecError(f"option '{setting.name}' is given twice; keep one.", setting.span)
        given[setting.name] = setting
    formulas = tuple(formulas)
    design.check(formulas)
    by_name = _one_term_each(terms)
    names = dict.fromkeys(name for formula in formulas for name in formula.names)
    model = Model(
        tuple(by_name[name] for name in names if name != Name(SUPER)),
        formulas,
        tuple(excluded),
        tuple(given[name] for name in NAMES if name in given),
    )
    _check_excluded(model)
    if "method" in given:
        methods.check(given["method"], model._terms, formulas, given)
    check_supported(model)
    _check_bounds(given, model._terms)
    _check_named_apart(model)
    return model


def check_supported(model: Model, *further: str) -> None:
    """Refuse a pair among the model's features and `further` ones, such as a function's name."""
    if error := _refusal(model, further):
        raise error


def supports(model: Model, feature: str) -> bool:
    """Whether one more feature goes with all of the model's."""
    return _refusal(model, [feature]) is None


def _refusal(model: Model, further: Iterable[str]) -> RcpcaError | None:
    given = {setting.name: setting for setting in model._settings}
    features = support.features_in(model.options, given, model._terms, model._formulas)
    return support.refusal_among(features | {name: support.Feature(name) for name in further})


def override(model: Model, keywords: Mapping[str, object]) -> Model:
    """Return the model with the keywords in place of its own options.

    `keep` and `sparsity` replace each other, and the terms' own bounds if no term is without one.
    """
    replaced, terms = set(keywords), model._terms
    if not replaced.isdisjoint(BOUNDS):
        replaced.update(BOUNDS)
        if all(term.bound for term in terms if term.sparse):
            terms = tuple(term.with_bound(None) for term in terms)
    kept = [setting for setting in model._settings if setting.name not in replaced]
    new = [read_keyword(name, value) for name, value in keywords.items()]
    return build(terms, model._formulas, model._excluded, kept + new)


def leaving_out(model: Model, block: str) -> Model:
    """Return the model with a block of the data taken out of its dot, if it could be in one."""
    has_dot = any(term.name is None for term in model._terms)
    if not has_dot or block in model.blocks or Name(block) in model._excluded:
        return model
    return replace(model, _excluded=(*model._excluded, Name(block)))


def with_predictors(model: Model, blocks: Sequence[int]) -> Model:
    """Return a spelled-out model with its response, and only the predictors at these positions."""
    terms = tuple(model._terms[b] for b in (0, *blocks))
    formulas = design.links_among(model._formulas, [term.name for term in terms])
    return replace(model, _terms=terms, _formulas=tuple(formulas))


def spell_out(
    model: Model, blocks: Sequence[str], by_block: Sequence[tuple[str, str, Value]] = ()
) -> Model:
    """Return the model with the data's `blocks` for the dot, a mode on each term, and no method.

    `by_block` holds a block, an option and a value, to replace that block's tau or its bound.
    """
    return _spelled_out(id(model), model, tuple(blocks), tuple(by_block))


# This is a tenth of a small fit. Equal models may have other spans, so the identity is in the key.
@lru_cache(maxsize=32)
def _spelled_out(
    _: int, model: Model, blocks: Sequence[str], by_block: Sequence[tuple[str, str, Value]]
) -> Model:
    beside = {name for _, name in named_beside(model)}
    beside |= {within_factor(name) or name for name in beside - set(blocks)}
    blocks = [name for name in blocks if name not in beside]
    formulas, dotted = design.without_dots(model._formulas, blocks, model._excluded)
    terms = _terms_for(model, formulas, dotted)
    for block, option, value in by_block:
        terms[Name(block)] = _with_option(terms, block, Setting(option, value))
    if by_block and "method" in (given := {s.name: s for s in model._settings}):
        methods.check(given["method"], list(terms.values()), formulas, given)
    settings, tau = {setting.name: setting for setting in model._settings}, model.options.tau
    taus = dict.fromkeys(terms, tau)
    if method := method_of(model):
        methods.check_spelled_out(settings.pop("method"), method, formulas)
        settings = {k: Setting(k, v) for k, v in method.settings.items()} | settings
        if method.tau is not None:
            taus = {name: method.tau_of(name.text == model.response) for name in terms}
        if method.with_itself:
            formulas = design.with_self_links(formulas, SELF_WEIGHT)
    bound = next((settings.pop(name) for name in BOUNDS if name in settings), None)
    settings.pop("tau", None)
    spelled = []
    for name, term in terms.items():
        if term.sparse and not (term.bound or bound):
            raise SpecError(
                "S(...) needs to know how sparse: write S(X, keep=20) or S(X, sparsity=0.3), or "
                "give one of the two as an option.",
                term.span,
            )
        term = term.with_bound(term.bound or bound)
        spelled.append(replace(term, tau=taus[name]) if term.tau is None else term)
    return build(spelled, formulas, (), settings.values())


def terms_of(model: Model) -> tuple[Term, ...]:
    """Return the terms. This and the next few are functions so that they are not public."""
    return model._terms


def kernels_of(model: Model) -> dict[str, Term]:
    """Return the terms K(...) of a spelled-out model, by their blocks."""
    return {term.name.text: term for term in model._terms if term.kernel and term.name}


def transforms_of(model: Model) -> dict[str, tuple[Call, ...]]:
    """Return the calls of a spelled-out model by their blocks, but for those read as factors."""
    terms = (term for term in model._terms if term.calls and not term.is_factor)
    return {term.name.text: term.calls for term in terms if term.name}


def changing_gaps(model: Model) -> list[str]:
    """Return the blocks whose gaps are only known after their transforms."""
    calls = transforms_of(model).items()
    return [name for name, own in calls if any(call.declared.changes_gaps for call in own)]


def formulas_of(model: Model) -> tuple[Formula, ...]:
    """Return the formulas."""
    return model._formulas


def links_of(model: Model) -> list[NamedLink]:
    """Return the links of a spelled-out model."""
    return list(design.named_links(model._formulas))


def kind_of_design(model: Model) -> DesignKind:
    """Return whether the model has a superblock, a response, or links alone."""
    return design.design_kind(model._formulas)


def method_of(model: Model) -> Method | None:
    """Return the method that the spec asks for."""
    name = next((str(s.value) for s in model._settings if s.name == "method"), None)
    return None if name is None else methods.named(name, kind_of_design(model))


def excluded_from(model: Model) -> tuple[Name, ...]:
    """Return the blocks that are taken out of the dot."""
    return model._excluded


def settings_of(model: Model) -> tuple[Setting, ...]:
    """Return the options that the spec itself gives a value."""
    return model._settings


def taus_of(model: Model) -> list[Tau]:
    """Return each term's tau as the spec has it: a number, or the name of an estimate."""
    return [model.options.tau if term.tau is None else term.tau for term in model._terms]


def scalings_of(model: Model) -> list[tuple[bool | str, str]]:
    """Return each term's `scale` and `block_scale`: its own, or else the model's."""
    options = model.options
    return [
        (
            options.scale if term.option("scale") is None else term.option("scale"),
            term.option("block_scale") or options.block_scale,
        )
        for term in model._terms
    ]


def named_beside(model: Model) -> list[tuple[Setting, str]]:
    """Return each name that an option such as groups or adjust gives, with that option."""
    return [(s, name) for s in model._settings if s.name in NAMING for name in names_in(s.value)]


def is_multilevel(model: Model) -> bool:
    """Whether the rows are centred within their subjects."""
    return model.options.subject in names_in(model.options.groups)


def tau_super_of(model: Model) -> Tau:
    """Return the superblock's tau. Without a superblock the consensus has variance 1, as at 0."""
    return model.options.tau_super if kind_of_design(model) == "super" else 0.0


def gives(model: Model, option: str) -> bool:
    """Whether the spec itself gives an option a value."""
    return any(setting.name == option for setting in model._settings)


def written_formulas(model: Model) -> list[tuple[str, list[str]]]:
    """Return the text of each formula up to its tilde, and of each term on its right.

    A term is spelled out where it first stands, and goes by its name after that.
    """
    unwritten = {term.name: term for term in model._terms}

    def text(name: Name | None) -> str:
        if name not in unwritten:
            return str(name or ".")
        less = "" if name else "".join(f" - {each}" for each in model._excluded)
        return f"{unwritten.pop(name)}{less}"

    written = []
    for formula in model._formulas:
        left = f"{text(formula.left)} {'~' if formula.directed else '~~'}"
        right = [
            text(p.name) if p.weight == 1 else f"{write(p.weight)}*{text(p.name)}"
            for p in formula.right
        ]
        written.append((left, right))
    return written


def check_takes_tau(model: Model) -> None:
    """Refuse to vary the option tau where that would change nothing."""
    if all(term.tau is not None for term in model._terms):
        raise SpecError(
            "tau is for terms without a mode, and every term here has one. Write the blocks that "
            "should take it as X1, as '.', or as (name = columns)."
        )


def _one_term_each(terms: Iterable[Term]) -> dict[Name | None, Term]:
    found: dict[Name | None, Term] = {}
    for term in terms:
        known = found.setdefault(term.name, term)
        if term.is_bare:
            continue
        if known.is_bare:
            found[term.name] = term
        elif term != known:
            raise SpecError(
                f"this term differs from {known}, which is for the same block. Spell it out once, "
                f"and write {term.name or show('.')} elsewhere.",
                term.span,
            )
    return found


def _terms_for(model: Model, formulas: Sequence[Formula], dotted: set[Name]) -> dict[Name, Term]:
    """Return each block's term: its own if that is spelled out, and else that of a dot it is in."""
    own, terms = {term.name: term for term in model._terms}, {}
    for name in dict.fromkeys(name for formula in formulas for name in formula.names):
        if name in dotted and (name not in own or own[name].is_bare):
            terms[name] = replace(own[None], name=name)
        elif name and name in own:
            terms[name] = own[name]
    return terms


def _with_option(terms: Mapping[Name, Term], block: str, setting: Setting) -> Term:
    if (term := terms.get(Name(block))) is None:
        raise SpecError(
            f"{setting.name} is given for {show(block)}, which is no block of the model"
            f"{did_you_mean(block, (name.text for name in terms))}"
        )
    if term.sparse != (setting.name in BOUNDS):
        remedy = "S(...) fixes tau" if term.sparse else f"write it as S({term.name})"
        raise SpecError(f"block {show(block)} cannot take {setting.name}: {remedy}.")
    return term.with_bound(setting) if term.sparse else replace(term, tau=setting.value)


def _check_bounds(given: Mapping[str, Setting], terms: Sequence[Term]) -> None:
    sparse = [term for term in terms if term.sparse]
    for option in BOUNDS:
        if option in given and all(term.bound for term in sparse):
            fault = "every one here has its own" if sparse else "this spec has none"
            raise SpecError(
                f"the option {option} is for terms such as S(X) or S(.), and {fault}. Write the "
                "blocks that should take it like that.",
                given[option].span,
            )


def _check_named_apart(model: Model) -> None:
    for setting, name in named_beside(model):
        if name in model.blocks:
            raise SpecError(
                f"{setting.name} names {show(name)}, which is also a block of the model. Take it "
                "out of the formula.",
                setting.span,
            )
        if setting.name == "adjust" and name in names_in(model.options.groups):
            raise SpecError(
                "groups already takes out each group's mean, so adjust need not name them too.",
                setting.span,
            )


def _check_excluded(model: Model) -> None:
    if model._excluded and all(term.name for term in model._terms):
        raise SpecError(
            "'-' takes a block out of '.', and this spec has no '.'. Leave the block out, or "
            "put backticks around a name that holds a hyphen.",
            model._excluded[0].span,
        )
    seen = {name for each in model._formulas if None in each.names for name in each.names}
    seen.discard(Name(SUPER))  # the data may have a block of that name
    for name in model._excluded:
        if name in seen:
            raise SpecError(f"block {show(name.text)} is named twice; keep one.", name.span)
        seen.add(name)
