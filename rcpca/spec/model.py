"""The Model: a validated spec that holds no data.

A *requested* model is the spec as the user wrote it. `resolve_model` makes a *resolved* model of
it for given data: the dot and `method` are expanded, every term has a mode, and any response
is the first block. What the package needs of a Model is read through the functions here, since
methods would be public.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from rcpca._text import quote_label
from rcpca.errors import RcpcaError, RcpcaWarning, SpecError, warn
from rcpca.spec import methods, support
from rcpca.spec.catalog import SELF_LINK_WEIGHT, Method
from rcpca.spec.equations import Problem, format_problem, format_stationary_equation
from rcpca.spec.expansion import (
    PLACEHOLDERS,
    describe_unused_tau,
    expand_terms,
    merge_repeated_terms,
    override_term,
)
from rcpca.spec.formulas import (
    DesignKind,
    Formula,
    NamedLink,
    add_self_links,
    check_formulas,
    classify_design,
    find_response,
    iter_links,
    list_names,
    restrict_formulas,
)
from rcpca.spec.options import (
    DATA_REFERENCE_OPTIONS,
    OPTION_NAMES,
    SPARSITY_OPTIONS,
    Options,
    Setting,
    parse_keyword,
)
from rcpca.spec.problem import build_problem
from rcpca.spec.terms import SUPER, Name, Term
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import Tau, Value, as_name_tuple, format_spec_value, unwrap_factor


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
        implied: dict[str, Any] = {}
        if get_design_kind(self) == "links":  # there is no consensus to deflate on
            implied["deflation"] = "block"
        if method := get_method(self):
            implied |= method.settings
        return Options(**(implied | given))

    @cached_property
    def blocks(self) -> tuple[str, ...]:
        """The blocks that the terms name, in order. A fitted model names them all."""
        return tuple(term.name.text for term in self._terms if term.name is not None)

    @property
    def response(self) -> str | None:
        """The block on the left of ``~``, unless that is the superblock."""
        name = find_response(self._formulas)
        return name.text if name else None

    @property
    def problem(self) -> str | None:
        """The optimisation problem of the first component, with its constraints, as one line.

        Block b has the J preprocessed columns ``Xb`` and the weights ``wb``. The superblock has
        ``X`` and ``w``, and a response ``Y`` and ``wY``. ``cb`` and ``cbk`` are the weights of
        links. It is None under a `scheme`, which has no criterion.
        """
        return format_problem(_describe_problem(self))

    @property
    def stationary_equation(self) -> str | None:
        """The equation that the first component satisfies: the method's signature.

        The notation is that of `rcpca.catalog` and of `problem`, with the metric
        ``Mb = tau I + (1 - tau) Xb'Xb / n``. It is None if a block is sparse.
        """
        return format_stationary_equation(_describe_problem(self))

    def update(self, **options: object) -> "Model":
        """Return a new Model with some options changed.

        Parameters
        ----------
        **options
            The new values, which mean what they do as keywords of `fit`. ``tau={"X1": 0.3}``
            replaces the modes of those blocks, which the spec must name.

        Returns
        -------
        Model
            The changed model. This one is left as it is.

        Examples
        --------
        >>> import rcpca
        >>> rcpca.parse("super ~ A(X1) + B(X2) | m=4").update(m=1, tau={"X2": 0.3})
        rcpca.parse('super ~ A(X1) + R(X2, tau=0.3) | m=1')
        """
        updated = override_options(self, options)
        warn_if_tau_is_unused(updated, options)
        return updated

    def __str__(self) -> str:
        text = "; ".join(f"{left} {' + '.join(right)}" for left, right in format_formulas(self))
        if self._settings:
            text += f" | {', '.join(map(str, self._settings))}"
        return text

    def __repr__(self) -> str:
        return f"rcpca.parse({str(self)!r})"


def build_model(
    terms: Iterable[Term],
    formulas: Iterable[Formula],
    excluded: Iterable[Name],
    settings: Iterable[Setting],
) -> Model:
    """Return the Model with these parts, or raise a SpecError if they are inconsistent.

    A block may be among the `terms` more than once.
    """
    given: dict[str, Setting] = {}
    for setting in settings:
        if setting.name in given:
            raise SpecError(f"option '{setting.name}' is given twice; keep one.", setting.span)
        given[setting.name] = setting
    formulas = tuple(formulas)
    check_formulas(formulas)
    terms_by_name = merge_repeated_terms(terms)
    model = Model(
        tuple(terms_by_name[name] for name in list_names(formulas) if name != Name(SUPER)),
        formulas,
        tuple(excluded),
        tuple(given[name] for name in OPTION_NAMES if name in given),
    )
    _check_excluded(model)
    if "method" in given:
        methods.check_method(given["method"], model._terms, formulas, given)
    check_supported(model)
    _check_sparsity_options(given, model._terms)
    _check_data_references(model)
    return model


def check_supported(model: Model, *extra_features: str) -> None:
    """Raise an error if two features conflict: the model's, or extra ones such as "certify"."""
    if error := _find_conflict(model, extra_features):
        raise error


def is_supported(model: Model, feature: str) -> bool:
    """Return True if one more feature is compatible with all of the model's."""
    return _find_conflict(model, [feature]) is None


def _find_conflict(model: Model, extra_features: Iterable[str]) -> RcpcaError | None:
    """Return the error for the first pair of features that is not supported, if there is one."""
    given = _get_settings_by_name(model)
    features = support.list_features(model.options, given, model._terms, model._formulas)
    for name in extra_features:
        features[name] = support.Feature(name)
    return support.find_refusal(features)


def _get_settings_by_name(model: Model) -> dict[str, Setting]:
    return {setting.name: setting for setting in model._settings}


def override_options(model: Model, keywords: Mapping[str, object]) -> Model:
    """Return the model with the keywords in place of its own options.

    `keep` and `sparsity` replace each other, and also the terms' own bounds if every term has one.
    A mapping for `tau` replaces the modes of those blocks, which the model must name.
    """
    keywords = dict(keywords)
    terms = model._terms
    if isinstance(block_taus := keywords.get("tau"), Mapping):
        del keywords["tau"]
        terms = _override_block_taus(model, block_taus)
    replaced = set(keywords)
    if not replaced.isdisjoint(SPARSITY_OPTIONS):
        replaced.update(SPARSITY_OPTIONS)
        if all(term.bound for term in terms if term.sparse):
            terms = tuple(term.replace_bound(None) for term in terms)
    settings = [setting for setting in model._settings if setting.name not in replaced]
    settings += [parse_keyword(name, value) for name, value in keywords.items()]
    return build_model(terms, model._formulas, model._excluded, settings)


def _override_block_taus(model: Model, taus: Mapping[object, object]) -> tuple[Term, ...]:
    """Return the model's terms, with these taus in those of the blocks that they are for."""
    expanded, _ = _expand_without_data(model)
    terms = {term.name: term for term in model._terms}
    for block, tau in taus.items():
        term = override_term(expanded, str(block), parse_keyword("tau", tau))
        terms[term.name] = term
    return tuple(terms.values())


def name_all_blocks(model: Model, blocks: Sequence[str]) -> Model:
    """Return the model with the data's `blocks` for the dot, and with its method and options."""
    terms, formulas = _expand_with_data(model, blocks)
    return build_model(terms.values(), formulas, (), model._settings)


def _expand_with_data(
    model: Model, blocks: Sequence[str]
) -> tuple[dict[Name, Term], list[Formula]]:
    """Return the terms and formulas with the data's `blocks` for the dot."""
    # The dot does not include a table that is named by an option such as groups.
    referenced = {name for _, name in get_covariate_references(model)}
    referenced |= {unwrap_factor(name) or name for name in referenced - set(blocks)}
    blocks = [name for name in blocks if name not in referenced]
    return expand_terms(model._terms, model._formulas, model._excluded, blocks)


def _expand_without_data(model: Model) -> tuple[dict[Name, Term], list[Formula]]:
    """Return the terms and formulas with the named blocks and two placeholders for the dot."""
    blocks = [*model.blocks, *PLACEHOLDERS]
    return expand_terms(model._terms, model._formulas, model._excluded, blocks)


def exclude_block(model: Model, block: str) -> Model:
    """Return the model with a block of the data excluded from its dot, if it has a dot."""
    has_dot = any(term.name is None for term in model._terms)
    if not has_dot or block in model.blocks or Name(block) in model._excluded:
        return model
    return replace(model, _excluded=(*model._excluded, Name(block)))


def restrict_predictors(model: Model, blocks: Sequence[int]) -> Model:
    """Return a resolved model with its response, and only the predictors with these indices."""
    terms = tuple(model._terms[b] for b in (0, *blocks))
    formulas = restrict_formulas(model._formulas, [term.name for term in terms])
    return replace(model, _terms=terms, _formulas=tuple(formulas))


def resolve_model(
    model: Model, blocks: Sequence[str], block_overrides: Sequence[tuple[str, str, Value]] = ()
) -> Model:
    """Return the model with the data's `blocks` for the dot, a mode on each term, and no method.

    Each of the `block_overrides` is (block, option, value), and replaces that block's tau, keep or
    sparsity.
    """
    return _resolve_cached(id(model), model, tuple(blocks), tuple(block_overrides))


# Resolving takes 10% of a small fit's time. Equal models can differ in their spans, which error
# messages show, so the model's identity is part of the key.
@lru_cache(maxsize=32)
def _resolve_cached(
    _model_id: int,
    model: Model,
    blocks: Sequence[str],
    block_overrides: Sequence[tuple[str, str, Value]],
) -> Model:
    terms, formulas = _expand_with_data(model, blocks)
    settings = _get_settings_by_name(model)
    for block, option, value in block_overrides:
        terms[Name(block)] = override_term(terms, block, Setting(option, value))
    if block_overrides and "method" in settings:
        methods.check_method(settings["method"], list(terms.values()), formulas, settings)

    if method := get_method(model):
        methods.check_method_design(settings.pop("method"), method, formulas)
        method_settings = {name: Setting(name, value) for name, value in method.settings.items()}
        settings = method_settings | settings
        if method.self_linked_name:
            formulas = add_self_links(formulas, SELF_LINK_WEIGHT)

    # The model's tau and sparsity bound move into the terms that have none of their own.
    default_bound = settings.pop("keep", None) or settings.pop("sparsity", None)
    settings.pop("tau", None)
    resolved_terms = []
    for term in terms.values():
        bound = term.bound or default_bound
        if term.sparse and not bound:
            raise SpecError(
                "S(...) needs to know how sparse: write S(X, keep=20) or S(X, sparsity=0.3), or "
                "give one of the two as an option.",
                term.span,
            )
        resolved_terms.append(replace(term.replace_bound(bound), tau=_get_term_tau(model, term)))
    return build_model(resolved_terms, formulas, (), settings.values())


def _get_term_tau(model: Model, term: Term) -> Tau:
    """Return a term's own tau, or else the method's, or else the option tau."""
    if term.tau is not None:
        return term.tau
    method = get_method(model)
    if method is None or method.tau is None:
        return model.options.tau
    return method.get_block_tau(term.name is not None and term.name.text == model.response)


def _describe_problem(model: Model) -> Problem:
    """Return what the equations of a requested or a resolved model depend on."""
    terms, formulas = _expand_without_data(model)
    taus = [_get_term_tau(model, term) for term in terms.values()]
    return build_problem(terms, taus, formulas, model.options, get_method(model))


def get_terms(model: Model) -> tuple[Term, ...]:
    """Return one term for each block, and one for any dot."""
    return model._terms


def get_kernel_terms(model: Model) -> dict[str, Term]:
    """Return the terms K(...) of a resolved model, by their blocks."""
    return {term.name.text: term for term in model._terms if term.kernel and term.name}


def get_transforms(model: Model) -> dict[str, tuple[TransformCall, ...]]:
    """Return the transforms of each block that has any, except for blocks in factor(...)."""
    transformed = [term for term in model._terms if term.calls and not term.is_factor]
    return {term.name.text: term.calls for term in transformed if term.name}


def find_deferred_missing_blocks(model: Model) -> list[str]:
    """Return the blocks whose missing values are known only after their transforms."""
    blocks = []
    for name, calls in get_transforms(model).items():
        if any(call.declaration.changes_missing for call in calls):
            blocks.append(name)
    return blocks


def get_formulas(model: Model) -> tuple[Formula, ...]:
    """Return the formulas, which link the blocks."""
    return model._formulas


def get_links(model: Model) -> list[NamedLink]:
    """Return the links of a resolved model."""
    return list(iter_links(model._formulas))


def get_design_kind(model: Model) -> DesignKind:
    """Return whether the model has a superblock, a response, or links alone."""
    return classify_design(model._formulas)


def get_method(model: Model) -> Method | None:
    """Return the catalog's entry for the option `method`, if the spec has that option."""
    setting = _get_settings_by_name(model).get("method")
    if setting is None:
        return None
    return methods.look_up_method(str(setting.value), get_design_kind(model))


def get_excluded_blocks(model: Model) -> tuple[Name, ...]:
    """Return the blocks that are taken out of the dot."""
    return model._excluded


def get_explicit_options(model: Model) -> tuple[Setting, ...]:
    """Return the options that the spec itself gives a value."""
    return model._settings


def get_taus(model: Model) -> list[Tau]:
    """Return each term's tau as the spec has it: a number, or the name of an estimate."""
    return [model.options.tau if term.tau is None else term.tau for term in model._terms]


def get_scalings(model: Model) -> list[tuple[bool | str, str]]:
    """Return each term's `scale` and `block_scale`: its own, or else the model's."""
    scalings = []
    for term in model._terms:
        scale = term.get_option("scale")
        if scale is None:
            scale = model.options.scale
        scalings.append((scale, term.get_option("block_scale") or model.options.block_scale))
    return scalings


def get_covariate_references(model: Model) -> list[tuple[Setting, str]]:
    """Return (setting, name) for each name in the options groups, adjust, row_weights, subject."""
    references = []
    for setting in model._settings:
        if setting.name in DATA_REFERENCE_OPTIONS:
            references += [(setting, name) for name in as_name_tuple(setting.value)]
    return references


def is_multilevel(model: Model) -> bool:
    """Return True if the rows are centred within their subjects."""
    return model.options.subject in as_name_tuple(model.options.groups)


def get_tau_super(model: Model) -> Tau:
    """Return the superblock's tau; 0 without a superblock, as the consensus has variance 1."""
    return model.options.tau_super if get_design_kind(model) == "super" else 0.0


def has_explicit_option(model: Model, option: str) -> bool:
    """Return True if the spec itself gives an option a value."""
    return any(setting.name == option for setting in model._settings)


def format_formulas(model: Model) -> list[tuple[str, list[str]]]:
    """Return the text of each formula up to its tilde, and of each term on its right.

    A term is written in full where it first appears, and by its name alone after that.
    """
    unwritten = {term.name: term for term in model._terms}

    def format_term(name: Name | None) -> str:
        if name not in unwritten:
            return str(name or ".")
        text = str(unwritten.pop(name))
        if name is None:
            text += "".join(f" - {block}" for block in model._excluded)
        return text

    texts = []
    for formula in model._formulas:
        left = f"{format_term(formula.left)} {'~' if formula.directed else '~~'}"
        right = []
        for operand in formula.right:
            weight = "" if operand.weight == 1 else f"{format_spec_value(operand.weight)}*"
            right.append(weight + format_term(operand.name))
        texts.append((left, right))
    return texts


def check_tau_applies(model: Model) -> None:
    """Raise a SpecError if the option tau would have no effect, because every term has a mode."""
    if not _takes_tau(model):
        raise SpecError(
            "tau is for terms without a mode, and every term here has one. Write the blocks that "
            "should take it as X1, as '.', or as (name = columns)."
        )


def warn_if_tau_is_unused(model: Model, keywords: Mapping[str, object]) -> None:
    """Warn if the keywords that were applied to the model have a single tau that no term takes."""
    if "tau" in keywords and not isinstance(keywords["tau"], Mapping) and not _takes_tau(model):
        warn(describe_unused_tau(model._terms, model.options.tau), RcpcaWarning)


def _takes_tau(model: Model) -> bool:
    """Return True if some block has no mode, either in its own term or in the dot's."""
    terms, _ = _expand_without_data(model)
    return any(term.tau is None for term in terms.values())


def _check_sparsity_options(given: Mapping[str, Setting], terms: Sequence[Term]) -> None:
    """Raise a SpecError if the model has the option keep or sparsity, and no term to take it."""
    sparse = [term for term in terms if term.sparse]
    for option in SPARSITY_OPTIONS:
        if option in given and all(term.bound for term in sparse):
            cause = "every one here has its own" if sparse else "this spec has none"
            raise SpecError(
                f"the option {option} is for terms such as S(X) or S(.), and {cause}. Write the "
                "blocks that should take it like that.",
                given[option].span,
            )


def _check_data_references(model: Model) -> None:
    """Raise a SpecError if an option such as groups names a block, or adjust repeats groups."""
    for setting, name in get_covariate_references(model):
        if name in model.blocks:
            raise SpecError(
                f"{setting.name} names {quote_label(name)}, which is also a block of the model. "
                "Take it out of the formula.",
                setting.span,
            )
        if setting.name == "adjust" and name in as_name_tuple(model.options.groups):
            raise SpecError(
                "groups already takes out each group's mean, so adjust need not name them too.",
                setting.span,
            )


def _check_excluded(model: Model) -> None:
    """Raise a SpecError for ``- block`` without a dot, or for a block also named beside the dot."""
    if model._excluded and all(term.name for term in model._terms):
        raise SpecError(
            "'-' takes a block out of '.', and this spec has no '.'. Leave the block out, or "
            "put backticks around a name that holds a hyphen.",
            model._excluded[0].span,
        )
    seen = set(list_names([formula for formula in model._formulas if None in formula.names]))
    seen.discard(Name(SUPER))  # the data may have a block of that name
    for name in model._excluded:
        if name in seen:
            raise SpecError(f"block {quote_label(name.text)} is named twice; keep one.", name.span)
        seen.add(name)
