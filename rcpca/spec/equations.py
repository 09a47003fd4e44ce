"""Write a model's optimisation problem and its stationary equation as text.

Block b has the columns Xb, the weights wb and the component yb = Xb wb. The superblock has X, w
and y, and a response has Y and wY. For a kernel block, Xb Xb' is the centred kernel matrix. Under
row weights, each row is multiplied by the root of its weight. The other symbols are:

    ~           is proportional to
    Kb, K       Xb Xb' and X X'
    Pb, PY      the projections on the columns of Xb and of Y
    Mb, M, MY   the metrics of problem (2), such as Mb = tau I + (1 - tau) Xb'Xb / n
    cb, cbk     the weight of block b's link with the hub, or with block k. It is 0 without a link,
                and cbb is twice the weight of a block's link with itself
    Wb, Yb, Sb  for simultaneous components, the matrices of all of a block's weights and scores,
                and the symmetric matrix of Lagrange multipliers
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from rcpca._text import join_labels
from rcpca.spec.values import Tau, Value, format_spec_value

# Which links there are: each block with the superblock, each predictor with the response, every two
# blocks, those and each block with itself at weight 1/2, or any others.
Linking: TypeAlias = Literal["super", "response", "pairs", "pairs_and_self", "other"]


class Constraint(NamedTuple):
    """The constraint on a block's weights. `keep` and `sparsity` are a sparse block's bound."""

    tau: Tau
    keep: Value | None = None
    sparsity: Value | None = None


@dataclass(frozen=True)
class Problem:
    """What a model's equations depend on.

    Attributes
    ----------
    blocks : the name and the constraint of each block but the hub. The dot's name is None.
    hub : the constraint of the superblock or the response, where `linking` names one of those.
    m : None leaves it as a symbol.
    weighted : whether some link's weight is not 1.
    sparse : whether some block is S(...).
    simultaneous : whether several components are extracted at once.
    """

    linking: Linking
    blocks: Sequence[tuple[str | None, Constraint]]
    hub: Constraint
    m: float | None = 2.0
    scheme: str | None = None
    signed: bool = False
    weighted: bool = False
    sparse: bool = False
    simultaneous: bool = False

    @property
    def taus(self) -> set[Tau]:
        """The distinct taus of the blocks, without the hub's."""
        return {constraint.tau for _, constraint in self.blocks}

    @property
    def has_hub(self) -> bool:
        """Whether every link is with the superblock or the response."""
        return self.linking in ("super", "response")


def format_problem(problem: Problem) -> str | None:
    """Return the criterion and the constraints as one line; None for a scheme, which has none."""
    if problem.scheme:
        return None
    constraints = _format_block_constraints(problem)
    if problem.linking == "super":
        constraints.append(_format_constraint(problem.hub, "X", "w"))
    elif problem.linking == "response":
        constraints.append(_format_constraint(problem.hub, "Y", "wY"))
    return f"maximise {_format_criterion(problem)} subject to {'; '.join(constraints)}"


def _format_criterion(problem: Problem) -> str:
    if problem.has_hub:
        hub = "X w" if problem.linking == "super" else "Y wY"
        covariance = f"cov(Xb wb, {hub})"
        return _join("sum", "cb" if problem.weighted else "", _power(covariance, problem.m))

    if problem.simultaneous:
        covariance = "cov(Xb Wb, Xk Wk)"
        term = f"trace({covariance})" if problem.signed else f"|{covariance}|^2"
    else:
        covariance = "cov(Xb wb, Xk wk)"
        sign_is_irrelevant = problem.m is not None and problem.m % 2 == 0
        if not (problem.signed or sign_is_irrelevant):
            covariance = f"|{covariance}|"
        term = _power(covariance, problem.m)
    summations = {
        "pairs": "sum_(b<k)",
        "pairs_and_self": "1/2 sum_(b,k)",
        "other": "1/2 sum_(b,k) cbk",
    }
    return f"{summations[problem.linking]} {term}"


def _format_block_constraints(problem: Problem) -> list[str]:
    """Return each distinct constraint on the blocks, with the names of the blocks that have it."""
    names_by_text: dict[str, list[str | None]] = {}
    for name, constraint in problem.blocks:
        if problem.simultaneous:
            text = _format_orthonormality(constraint.tau)
        else:
            text = _format_constraint(constraint, "Xb", "wb")
        names_by_text.setdefault(text, []).append(name)
    if len(names_by_text) == 1:
        return list(names_by_text)

    named = []
    remaining = []
    for text, names in names_by_text.items():
        if None in names:
            remaining.append(f"{text} for the other blocks")
        else:
            named.append(f"{text} for {join_labels(names)}")
    return named + remaining


def _format_constraint(constraint: Constraint, columns: str, weights: str) -> str:
    """Return w'Mw = 1 of problem (2) in terms of the norm and the variance, and any bound."""
    tau = constraint.tau
    variance = f"var({columns} {weights})"
    if isinstance(tau, str):
        return f"tau |{weights}|^2 + (1-tau) {variance} = 1 with tau={tau}"
    if tau == 0:
        return f"{variance} = 1"
    if tau < 1:
        return f"{tau:.12g} |{weights}|^2 + {1 - tau:.12g} {variance} = 1"
    text = f"|{weights}| = 1"
    if constraint.keep is not None:
        text += f" and |{weights}|_0 <= {format_spec_value(constraint.keep)}"
    if constraint.sparsity is not None:
        text += f" and |{weights}|_1 <= {format_spec_value(constraint.sparsity)} sqrt(J)"
    return text


def _format_orthonormality(tau: Tau) -> str:
    """Return the constraint on the matrix Wb, which has a block's weights for all components."""
    if isinstance(tau, str):
        return f"tau Wb'Wb + (1-tau) var(Xb Wb) = I with tau={tau}"
    if tau == 0:
        return "var(Xb Wb) = I"
    if tau == 1:
        return "Wb'Wb = I"
    return f"{tau:.12g} Wb'Wb + {1 - tau:.12g} var(Xb Wb) = I"


class _BlockMap(NamedTuple):
    """The map Xb Mb^-1 Xb' of (19), and the norm of (20), as templates for a vector's text."""

    image: str
    norm: str


# In Mode B both omit a power of n, which is the same for every block.
_MODE_A = _BlockMap("Kb {}", "|Xb'{}|")
_MODE_B = _BlockMap("Pb {}", "|Pb {}|")
_ANY_MODE = _BlockMap("Xb Mb^-1 Xb'{}", "|Mb^(-1/2) Xb'{}|")


def format_stationary_equation(problem: Problem) -> str | None:
    """Return the equation that the first component satisfies; None if a block is sparse."""
    if problem.sparse:
        return None
    if problem.linking == "super":
        return f"y ~ {_format_superblock_update(problem)}"
    block_map = _choose_block_map(problem)
    if problem.linking == "response":
        updates: dict[Tau, str] = {1.0: "Y Y'y", 0.0: "PY y"}
        response_component = updates.get(problem.hub.tau, "Y MY^-1 Y'y")
        return f"y ~ {_format_block_sum(problem, block_map, response_component)}"
    left = "Yb Sb =" if problem.simultaneous else "yb ~"
    operator = block_map.image.format("").rstrip()
    return f"{left} {operator} {_format_inner_component(problem)}"


def _choose_block_map(problem: Problem) -> _BlockMap:
    """Return the simplest form of (19) that is valid for all the blocks."""
    if problem.taus == {1}:
        return _MODE_A
    if problem.taus == {0}:
        return _MODE_B
    return _ANY_MODE


def _format_superblock_update(problem: Problem) -> str:
    """Return the right side of (17), simplified as in Tables 1 and 3."""
    tau_super = problem.hub.tau
    if tau_super not in (0, 1):
        return f"X M^-1 X' {_format_block_sum(problem, _ANY_MODE, 'y')}"
    if problem.m == 2 and not problem.scheme and not problem.weighted:
        if problem.taus == {1}:  # the Kb add up to K, and K K has the eigenvectors of K
            return "K y"
        if problem.taus == {0, 1} and tau_super == 0:
            return "(sum_B n Pb + sum_A Kb) y"
    block_sum = _format_block_sum(problem, _choose_block_map(problem), "y")
    return block_sum if tau_super == 0 else f"K {block_sum}"  # (25) or (17)


def _format_block_sum(problem: Problem, block_map: _BlockMap, vector: str) -> str:
    """Return the sum over the blocks in (17), or in a scheme of Table 3, applied to a vector."""
    image = block_map.image.format(vector)
    norm = block_map.norm.format(vector)
    if problem.scheme == "centroid":
        term = f"{image} / |{image}|"
    elif problem.scheme == "factorial":
        term = image if block_map is _MODE_B else f"{norm}^2 {image} / |{image}|^2"
    elif problem.scheme == "wold":
        term = f"{image} / {norm}^2"
    elif problem.m is None:
        term = f"{norm}^(m-2) {image}"
    elif problem.m < 2:
        term = f"{image} / {_power(norm, 2 - problem.m)}"
    else:
        term = _join(_power(norm, problem.m - 2), image)
    return _join("sum", "cb" if problem.weighted else "", term)


def _format_inner_component(problem: Problem) -> str:
    """Return the gradient of a criterion over links with respect to yb, up to a factor."""
    summations = {"pairs": "sum_(k!=b)", "pairs_and_self": "sum_k", "other": "sum_k cbk"}
    if problem.simultaneous:
        term = "Yk" if problem.signed else "Yk (Yk'Yb)"
    elif problem.signed:
        term = "yk"
    elif problem.m is not None and problem.m % 2 == 0:
        term = _join(_power("(yb'yk)", problem.m - 1), "yk")
    else:
        exponent = None if problem.m is None else problem.m - 1
        term = _join("sign(yb'yk)", _power("|yb'yk|", exponent), "yk")
    return f"{summations[problem.linking]} {term}"


def _power(base: str, exponent: float | None) -> str:
    """Return a power as text, which is empty for the exponent 0."""
    if exponent == 0:
        return ""
    return base if exponent == 1 else f"{base}^{exponent:.12g}"


def _join(*factors: str) -> str:
    """Return the product of the factors that are not empty."""
    return " ".join(filter(None, factors))
