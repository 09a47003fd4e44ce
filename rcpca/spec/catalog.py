"""The known methods: the rows of the paper's Tables 1 and 3, their names, and other designs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from rcpca.spec.equations import Constraint, Linking, Problem, format_stationary_equation
from rcpca.spec.values import Value, format_spec_value

# In a method that links each block with itself, the weight of that link.
SELF_LINK_WEIGHT = 0.5


@dataclass(frozen=True)
class Method:
    """A named method, described by the spec that it stands for.

    Attributes
    ----------
    tau : the tau of every block but a response; None if each term chooses Mode A or B.
    fixed : the options that define the method.
    defaults : the options that go with it, which a spec may change.
    n_blocks : the number of blocks that it needs, if that is fixed.
    design : "super", "response", or "links" if every two blocks are linked.
    self_linked_name : the method's name if it also links each block with itself, else empty.
    """

    title: str
    reference: str
    tau: float | None
    fixed: Mapping[str, Value]
    defaults: Mapping[str, Value] = field(default_factory=dict)
    n_blocks: int | None = None
    design: str = "super"
    self_linked_name: str = ""

    @property
    def settings(self) -> dict[str, Value]:
        """Every option that the method sets."""
        return {**self.fixed, **self.defaults}

    @property
    def options_text(self) -> str:
        """Every option that the method sets, as spec text."""
        return ", ".join(
            f"{name}={format_spec_value(value)}" for name, value in self.settings.items()
        )

    @property
    def spec(self) -> str:
        """The method as a spec on all the blocks."""
        term = {None: ".", 1.0: "A(.)", 0.0: "B(.)"}[self.tau]
        formulas = {"super": "super ~ {}", "response": "A(Y) ~ {}", "links": "{} ~~ ."}
        # A dot cannot link a block with itself, so such a method keeps its name in the spec.
        method = f"method={self.self_linked_name}, " if self.self_linked_name else ""
        return f"{formulas[self.design].format(term)} | {method}{self.options_text}"

    @property
    def equation(self) -> str:
        """Its stationary equation. If the method does not fix m, that is left as a symbol."""
        linkings: dict[str, Linking] = {
            "super": "super",
            "response": "response",
            "links": "pairs_and_self" if self.self_linked_name else "pairs",
        }
        taus = [0.0, 1.0] if self.tau is None else [self.tau]
        fixed: Mapping[str, Any] = self.fixed
        problem = Problem(
            linkings[self.design],
            blocks=[(None, Constraint(tau)) for tau in taus],
            hub=Constraint(fixed.get("tau_super", 1.0)),
            m=fixed.get("m"),
            scheme=fixed.get("scheme"),
            signed=fixed.get("signed", False),
        )
        return str(format_stationary_equation(problem))

    @property
    def replacement(self) -> str:
        """Advice on how to write the method without its name, so that it can be changed."""
        if self.self_linked_name:
            return (
                f"drop the method, link each block with itself as in X1 ~~ {SELF_LINK_WEIGHT}*X1, "
                f"and give its options: {self.options_text}"
            )
        return f"drop the method and edit its spec: {self.spec}"

    def get_block_tau(self, is_response: bool) -> float:
        """Return a block's tau, in a method that fixes it. A response is in Mode A."""
        return 1.0 if is_response or self.tau else 0.0


_TAU = {"A": 1.0, "B": 0.0, "-": None}  # by mode; with "-", each term chooses A or B
# As in Carroll's method, the later components of Mode B blocks come from the undeflated blocks.
# Global deflation would put a common part into every block, on which such blocks agree perfectly.
_MODE_B_DEFAULTS: dict[str, Value] = {"deflation": "super"}
_PAPER = "Tenenhaus, Tenenhaus and Groenen"
_SMILDE = "Smilde, Westerhuis and de Jong (2003)"
_WESTERHUIS = "Westerhuis, Kourti and MacGregor (1998)"
_LOHMOLLER = "Lohmoller (1989)"


def _table_row(modes: str, rule: int | str, title: str = "", reference: str = "") -> Method:
    """Build a row of Table 1 or 3 from its modes (blocks, superblock) and its m or scheme."""
    block_mode = modes[0]
    super_mode = modes[1]
    fixed: dict[str, Value]
    if isinstance(rule, str):
        fixed = {"scheme": rule}
        family = f"PLS path modelling, {rule} scheme"
    else:
        fixed = {"m": float(rule)}
        family = f"R-CPCA, m = {rule}"
    fixed["tau_super"] = 1.0 if super_mode == "A" else 0.0
    title = title or f"{family}, Mode {block_mode} blocks, Mode {super_mode} superblock"
    defaults = _MODE_B_DEFAULTS if block_mode == "B" else {}
    return Method(title, reference or _PAPER, _TAU[block_mode], fixed, defaults)


_TABLE_1 = [
    _table_row("AA", 1),
    _table_row("AB", 1),
    _table_row("BA", 1),
    _table_row("BB", 1),
    _table_row("AA", 2),
    _table_row("AB", 2),
    _table_row("BA", 2),
    _table_row("BB", 2),
    _table_row("AA", 4),
    _table_row("AB", 4),
]
_TABLE_3 = [
    _table_row("AB", 2, "Covariance criterion", "Carroll (1968b)"),
    _table_row("BB", 2, "Generalized canonical correlation analysis", "Carroll (1968a)"),
    _table_row(
        "-B",
        2,
        "Mixed correlation and covariance criterion",
        "Carroll (1968b)",
    ),
    _table_row("AB", 4, "Hierarchical PCA", _SMILDE),
    _table_row("AB", "centroid", reference="Wold (1982)"),
    _table_row("AB", "factorial", reference=_LOHMOLLER),
    _table_row("AA", "centroid", reference="Wold (1982)"),
    _table_row("AA", "factorial", reference=_LOHMOLLER),
    _table_row(
        "AB",
        "wold",
        "Wold's consensus PCA",
        "Wold, Hellberg, Lundstedt, Sjostrom and Wold (1987)",
    ),
]
TABLE_ROWS = {f"table1.{number}": row for number, row in enumerate(_TABLE_1, 1)}
TABLE_ROWS |= {f"table3.{number}": row for number, row in enumerate(_TABLE_3, 1)}


def _named_row(row: str, title: str, reference: str, **defaults: Value) -> Method:
    """Return a row of the tables under another title, with further default options."""
    return replace(
        TABLE_ROWS[row],
        title=title,
        reference=reference,
        defaults={**TABLE_ROWS[row].defaults, **defaults},
    )


# Where several names fit one model, a summary gives the first, so the narrowest come first.
SUPERBLOCK_METHODS = {
    "pca": replace(
        _named_row("table1.5", "Principal component analysis", "Pearson (1901)"), n_blocks=1
    ),
    # Only deflation within each block gives the later pairs of canonical variates.
    "cca": replace(
        _named_row(
            "table1.8", "Canonical correlation analysis", "Hotelling (1936)", deflation="block"
        ),
        n_blocks=2,
    ),
    "mfa": _named_row(
        "table1.5",
        "Multiple factor analysis",
        "Escofier and Pages (1994)",
        scale=True,
        block_scale="lambda1",
    ),
    "mcoa": _named_row(
        "table1.6",
        "Multiple co-inertia analysis",
        "Chessel and Hanafi (1996)",
        deflation="loading",
        scale=True,
        block_scale="inertia",
    ),
    "cpca": _named_row("table1.5", "Consensus PCA", _WESTERHUIS),
    "covariance": _named_row("table1.5", "Covariance criterion", "Carroll (1968b)"),
    "split_pca": _named_row("table1.5", "Split principal components", _LOHMOLLER),
    "maxbet_a": _named_row("table1.5", "MAXBET A, one dimension", "Hanafi and Kiers (2006)"),
    "cpca-2": _named_row("table1.6", "Consensus PCA, standardised consensus", _WESTERHUIS),
    "gcca": TABLE_ROWS["table3.2"],
    "maxvar": _named_row("table1.8", "MAXVAR", "Horst (1961b, 1965)"),
    "sumcor": _named_row("table1.4", "SUMCOR", "Horst (1961a, 1961b, 1965)"),
    "hpca": TABLE_ROWS["table3.4"],
    "hpca_w": _named_row("table3.6", "Hierarchical PCA-W", _SMILDE),
    "cpca_wold": TABLE_ROWS["table3.9"],
    "mixed": TABLE_ROWS["table3.3"],
    # Problems (36) and (38) are stated for any m, so these two leave it free.
    "redundancy_blocks": Method(
        "Redundancy analysis of the blocks on the superblock",
        f"{_PAPER}, problem (36)",
        1.0,
        {"tau_super": 0.0},
    ),
    "redundancy_super": Method(
        "Redundancy analysis of the superblock on the blocks",
        f"{_PAPER}, problem (38)",
        0.0,
        {"tau_super": 1.0},
        _MODE_B_DEFAULTS,
    ),
}

# The spellings of R's RGCCA, and the names that hierarchical PCA has in sensory analysis.
_ALIASES = {
    "ccswa": SUPERBLOCK_METHODS["hpca"],
    "comdim": SUPERBLOCK_METHODS["hpca"],
    "cpca-1": TABLE_ROWS["table1.2"],
    "cpca-4": SUPERBLOCK_METHODS["hpca"],
    "maxvar-a": SUPERBLOCK_METHODS["cpca-2"],
    "maxvar-b": SUPERBLOCK_METHODS["maxvar"],
    "mcia": SUPERBLOCK_METHODS["mcoa"],
}

_HORST: dict[str, Value] = {"m": 1.0, "signed": True}
_CENTROID: dict[str, Value] = {"m": 1.0}
_FACTORIAL: dict[str, Value] = {"m": 2.0}


def _all_pairs(
    name: str, mode: str, fixed: Mapping[str, Value], reference: str, self_links: bool = False
) -> Method:
    """Build a method that links every two blocks."""
    measure = {"A": "covariances", "B": "correlations"}[mode]
    if "signed" in fixed:
        summands = measure
    elif fixed["m"] == 1:
        summands = f"absolute {measure}"
    else:
        summands = f"squared {measure}"
    title = f"{name.upper()}, the sum of {summands}" + (" and variances" if self_links else "")
    self_linked_name = name if self_links else ""
    return Method(
        title,
        reference,
        _TAU[mode],
        fixed,
        design="links",
        self_linked_name=self_linked_name,
    )


def _deflate_loadings(method: Method) -> Method:
    """Return a method with deflation=loading, which makes each block's weights orthogonal."""
    return replace(method, defaults={"deflation": "loading"})


_VAN_DE_GEER = "Van de Geer (1984)"
_HANAFI_KIERS = "Hanafi and Kiers (2006)"

# The names are those of R's RGCCA.
ALL_PAIRS_METHODS = {
    "cca": replace(
        _all_pairs("cca", "B", _HORST, "Hotelling (1936)"),
        title=SUPERBLOCK_METHODS["cca"].title,
        n_blocks=2,
    ),
    "ifa": replace(
        _all_pairs("ifa", "A", _HORST, "Tucker (1958)"),
        title="Inter-battery factor analysis",
        n_blocks=2,
    ),
    "sumcov": _all_pairs("sumcov", "A", _HORST, _VAN_DE_GEER),
    "sumcov-1": _all_pairs("sumcov-1", "A", _HORST, _VAN_DE_GEER, self_links=True),
    "sumcov-2": _all_pairs("sumcov-2", "A", _HORST, _VAN_DE_GEER),
    "sabscov-1": _all_pairs(
        "sabscov-1", "A", _CENTROID, "Tenenhaus and Tenenhaus (2011)", self_links=True
    ),
    "sabscov-2": _all_pairs("sabscov-2", "A", _CENTROID, "Kramer (2007)"),
    "ssqcov": _all_pairs("ssqcov", "A", _FACTORIAL, _HANAFI_KIERS),
    "ssqcov-1": _all_pairs("ssqcov-1", "A", _FACTORIAL, _HANAFI_KIERS, self_links=True),
    "ssqcov-2": _all_pairs("ssqcov-2", "A", _FACTORIAL, _HANAFI_KIERS),
    "sumcor": _all_pairs("sumcor", "B", _HORST, "Horst (1961)"),
    "sabscor": _all_pairs("sabscor", "B", _CENTROID, "Hanafi (2007)"),
    "ssqcor": _all_pairs("ssqcor", "B", _FACTORIAL, "Kettenring (1971)"),
    "maxdiff": _deflate_loadings(_all_pairs("maxdiff", "A", _HORST, _VAN_DE_GEER)),
    "maxdiff-b": _deflate_loadings(_all_pairs("maxdiff-b", "A", _FACTORIAL, _HANAFI_KIERS)),
    "maxbet": _deflate_loadings(_all_pairs("maxbet", "A", _HORST, _VAN_DE_GEER, self_links=True)),
    "maxbet-b": _deflate_loadings(
        _all_pairs("maxbet-b", "A", _FACTORIAL, _HANAFI_KIERS, self_links=True)
    ),
}


def _response_method(title: str, reference: str, mode: str) -> Method:
    """Build a method with a response."""
    return Method(title, reference, _TAU[mode], _FACTORIAL, design="response")


RESPONSE_METHODS = {
    "mbpls": _response_method("Multiblock PLS", _WESTERHUIS, "A"),
    "pls": _response_method("PLS regression", "Wold, Martens and Wold (1983)", "A"),
    "mbpcaiv": _response_method(
        "Multiblock redundancy analysis", "Bougeard, Qannari and Rose (2011)", "B"
    ),
}

# A name that has two forms, such as cca, is listed in its form for 'super ~'.
METHODS = TABLE_ROWS | SUPERBLOCK_METHODS | _ALIASES
for _name, _method in (ALL_PAIRS_METHODS | RESPONSE_METHODS).items():
    METHODS.setdefault(_name, _method)


def catalog() -> pd.DataFrame:
    """Return the methods that `method=NAME` accepts.

    Returns
    -------
    DataFrame
        Indexed by name, with the columns `spec`, `title`, `reference` and `equation`. The spec
        spells the method out. Those of the five methods that link each block with itself also
        contain ``method=``, since ``.`` cannot express such links. The equation is the stationary
        equation of the superblock component y, where ``~`` means "proportional to", ``K = X X'``,
        ``Kb = Xb Xb'``, and ``Pb`` projects on the columns of block b. Where every two blocks
        are linked, it is that of a block's component ``yb``. ``Y`` is the response.

    References
    ----------
    Tenenhaus, M., Tenenhaus, A. and Groenen, P. J. F. Regularized Consensus PCA.

    Examples
    --------
    >>> import rcpca
    >>> print(rcpca.catalog().loc["hpca", "spec"])
    super ~ A(.) | m=4, tau_super=0
    """
    columns = ["spec", "title", "reference", "equation"]
    rows = [
        (method.spec, method.title, method.reference, method.equation)
        for method in METHODS.values()
    ]
    return pd.DataFrame(rows, index=pd.Index(list(METHODS), name="name"), columns=columns)
