"""Which options go with each other, with which terms, and with which kind of design."""

from collections.abc import Mapping, Sequence

from rcpca._text import series, show
from rcpca.errors import Span, SpecError
from rcpca.spec.formulas import Formula, design_kind
from rcpca.spec.options import BOUNDS, NAMING, Options, Setting
from rcpca.spec.terms import Term
from rcpca.spec.values import names_in

# The default comes first.
_DEFLATIONS = {"response": ("global", "block"), "links": ("block", "loading")}
_DESIGNS = {"response": "a response", "links": "'~~' alone"}


def check_options(
    options: Options,
    given: Mapping[str, Setting],
    terms: Sequence[Term],
    formulas: Sequence[Formula],
) -> None:
    """Raise a SpecError at the first option that cannot work in this model."""
    if (kind := design_kind(formulas)) != "super":
        _check_without_superblock(kind, options, given)
    if options.scheme is not None:
        _check_scheme(options.scheme, given, terms, formulas)
    if options.signed and (options.m != 1 or options.scheme):
        raise SpecError(
            "signed=true is for m=1 alone, where it gives Horst's sum of covariances. Set m=1, or "
            "remove signed.",
            _span(given, "signed"),
        )
    _check_sparse(options, given, terms)
    _check_estimates(options, given, terms)
    _check_beside(options, given, terms)


def _check_without_superblock(kind: str, options: Options, given: Mapping[str, Setting]) -> None:
    for name in ("scheme", "tau_super"):
        if name in given:
            remedy = {
                "scheme": "Use m: 1 is the centroid scheme, 2 the factorial, and m=1 with "
                "signed=true Horst's.",
                "tau_super": "Remove it, and give each block its mode in its term.",
            }[name]
            raise SpecError(
                f"{name} belongs to 'super ~', and this spec has no superblock. {remedy}",
                given[name].span,
            )
    if options.deflation not in _DEFLATIONS[kind]:
        raise SpecError(
            f"with {_DESIGNS[kind]}, deflation must be {series(_DEFLATIONS[kind], 'or')}, not "
            f"{options.deflation}.",
            _span(given, "deflation"),
        )


def _check_scheme(
    scheme: str, given: Mapping[str, Setting], terms: Sequence[Term], formulas: Sequence[Formula]
) -> None:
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
    needs_criterion = [("a sparse block", term.span) for term in terms if term.sparse]
    needs_criterion += [("a link's weight", p.span) for p in formulas[0].right if p.weight != 1]
    for what, span in needs_criterion:
        raise SpecError(
            f"scheme={scheme} has no criterion, which {what} needs. Use m in its place.", span
        )


def _check_sparse(options: Options, given: Mapping[str, Setting], terms: Sequence[Term]) -> None:
    sparse, bounds = [term for term in terms if term.sparse], [b for b in BOUNDS if b in given]
    if len(bounds) > 1:
        raise SpecError(
            "keep and sparsity are two ways to bound a block; give one.", given[bounds[1]].span
        )
    if bounds and all(term.bound for term in sparse):
        fault = "every one here has its own" if sparse else "this spec has none"
        raise SpecError(
            f"the option {bounds[0]} is for terms such as S(X) or S(.), and {fault}. Write the "
            "blocks that should take it like that.",
            given[bounds[0]].span,
        )
    if sparse and options.deflation == "loading":
        raise SpecError(
            "deflation=loading mixes a block's variables, so later components would not be sparse. "
            "With S(...), use deflation=block.",
            _span(given, "deflation") or sparse[0].span,
        )


def _check_estimates(options: Options, given: Mapping[str, Setting], terms: Sequence[Term]) -> None:
    """The two estimates of tau are for variables, and for rows that count alike."""
    has_kernel = any(term.kernel for term in terms)
    taus = [(options.tau if t.tau is None else t.tau, bool(t.kernel), t.span) for t in terms]
    for tau, on_kernel, span in [*taus, (options.tau_super, has_kernel, _span(given, "tau_super"))]:
        if isinstance(tau, str) and (on_kernel or options.row_weights):
            what = "a kernel block" if on_kernel else "row_weights"
            raise SpecError(
                f"tau={tau} is not supported with {what}. Give a number, or choose one with "
                "rcpca.tune.",
                span,
            )


def _check_beside(options: Options, given: Mapping[str, Setting], terms: Sequence[Term]) -> None:
    if options.row_weights and options.na == "impute":
        raise SpecError(
            "na=impute is not supported with row_weights. Use na=drop, or fill the gaps first.",
            given["na"].span,
        )
    blocks = {term.name.text for term in terms if term.name}
    for setting in (given[option] for option in NAMING if option in given):
        for name in blocks.intersection(names_in(setting.value)):
            raise SpecError(
                f"{setting.name} names {show(name)}, which is also a block of the model. Take it "
                "out of the formula.",
                setting.span,
            )
    if options.groups in names_in(options.adjust):
        raise SpecError(
            "groups already takes out each group's mean, so adjust need not name them too.",
            given["adjust"].span,
        )


def _span(given: Mapping[str, Setting], option: str) -> Span | None:
    """Return where an option was set: by itself, or through the method."""
    setting = given.get(option) or given.get("method")
    return setting.span if setting else None
