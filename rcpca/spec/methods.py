"""Holding a spec against the catalog: what contradicts a method, and which method a spec is."""

from collections.abc import Mapping, Sequence

from rcpca.errors import SpecError
from rcpca.spec.catalog import METHODS, NAMED, ROWS, Method
from rcpca.spec.options import Options, Setting
from rcpca.spec.terms import Term, mode_of
from rcpca.spec.values import Tau


def check(name: str, terms: Sequence[Term], given: Mapping[str, Setting]) -> None:
    """Raise a SpecError at the first mode or option that contradicts the method."""
    method = METHODS[name]
    remedy = f"Remove it, or drop the method and edit its spec: {method.spec}"
    for setting in given.values():
        if setting.name in method.fixed:
            agrees = setting.value == method.fixed[setting.name]
        elif setting.name == "tau":
            agrees = _allows(method, setting.value)
        else:
            agrees = setting.name != "scheme"
        if not agrees:
            raise SpecError(f"{setting} contradicts method={name}. {remedy}", setting.span)
    modes = "A or B" if method.tau is None else mode_of(method.tau)
    for term in terms:
        if term.tau is not None and not _allows(method, term.tau):
            raise SpecError(
                f"this mode contradicts method={name}, whose blocks are in Mode {modes}. {remedy}",
                term.span,
            )


def identify(taus: Sequence[Tau], options: Options) -> list[str]:
    """Return the names in the catalog of a spelled-out model, the most telling first."""

    def matches(method: Method) -> bool:
        settings = {"scheme": None, **method.settings}
        if options.ncomp == 1 or settings.get("deflation") == "super":
            settings.pop("deflation", None)
        return (
            all(getattr(options, name) == value for name, value in settings.items())
            and set(taus) == ({0.0, 1.0} if method.tau is None else {method.tau})
            and method.blocks in (None, len(taus))
        )

    return [name for name, method in (NAMED | ROWS).items() if matches(method)]


def _allows(method: Method, tau: Tau) -> bool:
    return tau in (0, 1) if method.tau is None else tau == method.tau
