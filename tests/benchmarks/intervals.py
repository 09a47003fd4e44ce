"""Do the bootstrap's intervals of weights and contributions cover?

python -m tests.benchmarks.intervals

Name any of the parts at the end of this file to run those alone. The true values are those of a fit
to rows that have exactly the population's covariance matrix.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import stats

import rcpca
from tests.benchmarks.calibration import repeated
from tests.benchmarks.hard_data import NOISES
from tests.benchmarks.workloads import QUICK, row, run_parts

N_REPLICATES = 19 if QUICK else 79


@dataclass(frozen=True)
class Population:
    """Blocks A, B and C, and a response y, under noise of variance 1.

    The first `related` variables of each block load on a normal factor, by 0.7 to 1.3 times
    `loading`. With two factors the last variables load on the second, and the first is stronger.
    """

    n: int
    widths: tuple = (4, 6, 10)
    related: tuple = (3, 3, 3)
    loading: float = 1.0
    noise: str = "normal"
    n_factors: int = 1

    @property
    def loadings(self):
        """Factors x variables."""
        parts = []
        for width, k in zip(self.widths, self.related, strict=True):
            part = np.zeros((2, width))
            values = self.loading * np.linspace(0.7, 1.3, k)
            if self.n_factors == 2:
                part[1, -k:] = values
            part[:, :k] = np.outer([1.6 if self.n_factors == 2 else 1, 0], values)
            parts.append(part)
        return np.hstack([*parts, [[1.5], [0]]])

    def split(self, x):
        return dict(zip("ABCy", np.split(x, np.cumsum(self.widths), axis=1), strict=True))

    def sample(self, rng):
        noise = NOISES[self.noise](rng, (self.n, self.loadings.shape[1]))
        return self.split(rng.normal(size=(self.n, 2)) @ self.loadings + noise)

    def exact_rows(self):
        root = np.vstack([self.loadings, np.eye(self.loadings.shape[1])])
        return self.split(np.vstack([root, -root]) * np.sqrt(len(root)))


WIDE = Population(40, (200, 50, 20), (20, 20, 6))
POPULATIONS = {
    "Narrow": Population(100),
    "Narrow, 20 rows": Population(20),
    "Narrow, weak": Population(60, loading=0.55),
    "Narrow, lognormal": Population(60, noise="lognormal"),
    "Wide": WIDE,
    "Wide, 15 rows": replace(WIDE, n=15),
    "Wide, weak": replace(WIDE, loading=0.55),
    "Wide, lognormal": replace(WIDE, noise="lognormal"),
    "Very wide": replace(WIDE, widths=(1000, 50, 20)),
}

SCALED = "scale=true, block_scale=inertia"
MODE_A = f"super ~ A + B + C | {SCALED}"
MODELS = {
    "Mode A": MODE_A,
    "A response": f"y ~ A + B + C | {SCALED}",
    "`method=mfa`": "super ~ A + B + C | method=mfa",
    "`m=1`": f"{MODE_A}, m=1",
    "`m=4`": f"{MODE_A}, m=4",
    "Mode B superblock": f"{MODE_A}, tau_super=0",
    "Second component": f"{MODE_A}, ncomp=2",
    "Links": f"A ~~ B; B ~~ C; A ~~ C | {SCALED}",
    "Sparse, with a response": "y ~ S(A, keep={k}) + S(B, keep={k}) + C | scale=true",
    "`tau=0.5`": "super ~ A + B + C | scale=true, tau=0.5, tau_super=0.5",
    "`tau=0.5`, with a response": "y ~ A + B + C | scale=true, tau=0.5",
    "`scheme=factorial`": f"{MODE_A}, scheme=factorial",
    "Mode B": "super ~ A + B + C | tau=0, tau_super=0",
}


@cache
def fit_population(spec, population):
    return rcpca.fit(spec, population.exact_rows())


def covers(table, truth):
    return (table["lower"].to_numpy() <= truth + 1e-9) & (truth - 1e-9 <= table["upper"].to_numpy())


def coverage(seed, spec, population):
    """Return what COLUMNS names, for the last component. Each block counts equally."""
    truth = fit_population(spec, population)
    result = rcpca.fit(spec, population.sample(np.random.default_rng(seed)))
    boot = rcpca.bootstrap(result, N_REPLICATES, seed=seed)
    comp = truth.contributions.columns[-1]
    true_loadings = truth.loadings["super"][comp]
    sign = np.sign(true_loadings @ result.loadings["super"][comp])
    by_block = []
    for block in "ABC":
        weights, super_weights = (
            table.xs((block, comp), level=("block", "component"))
            for table in (boot.weights, boot.super_weights)
        )
        true_weights = sign * truth.weights[block][comp].to_numpy()
        true_super_weights = sign * truth.weights["super"].loc[block, comp].to_numpy()
        is_related = true_loadings[block].abs().to_numpy() > 1e-3
        by_block.append(
            [
                covers(weights, true_weights)[is_related].mean(),
                covers(super_weights, true_super_weights)[is_related].mean(),
                np.mean(weights["p_value"][~is_related] <= 0.05),
            ]
        )
    of_weights, of_super_weights, type_i_error = np.mean(by_block, axis=0)
    contributions = boot.contributions.xs(comp, level="component")
    of_contributions = covers(contributions, truth.contributions[comp].to_numpy()).mean()
    width = np.mean(contributions["upper"] - contributions["lower"])
    is_flagged = any("contributions are not reliable" in note for note in boot.summary().notes)
    return [of_weights, of_super_weights, of_contributions, width, is_flagged, type_i_error]


COLUMNS = ["Weights", "Super weights", "Contributions", "Their width", "Flagged", "Type I error"]


def make_trial(model, data):
    population = POPULATIONS[data]
    if "ncomp=2" in MODELS[model]:
        population = replace(population, n_factors=2)
    spec = MODELS[model].format(k=population.related[0])
    return partial(coverage, spec=spec, population=population)


def tabulate(pairs):
    row("Model", "Data", *COLUMNS)
    for model, data in pairs[: 2 if QUICK else None]:
        outcomes = repeated(make_trial(model, data), 60).mean(axis=0)
        row(model, data, *(f"{100 * outcome:.0f}" for outcome in outcomes))


def populations():
    with_response = ("Narrow, 20 rows", "Wide", "Wide, weak", "Wide, lognormal", "Very wide")
    pairs = [("Mode A", data) for data in POPULATIONS]
    tabulate(pairs + [("A response", data) for data in with_response])


def models():
    pairs = [(model, data) for model in list(MODELS)[2:-1] for data in ("Narrow, weak", "Wide")]
    tabulate(pairs + [("Mode B", data) for data in list(POPULATIONS)[:4]])


def rare_variable(seed, n_carriers):
    """Whether the interval for the loading of an unrelated indicator excludes 0.

    First as the package computes it, and then without the replicates in which it is constant.
    """
    rng = np.random.default_rng(seed)
    y = rng.normal(size=60)
    x = (np.arange(60) < n_carriers) * 1.0
    resamples = rng.integers(60, size=(399, 60))
    varies = x[resamples].any(axis=1)
    x, y = (stats.zscore(values[resamples[varies]], axis=1) for values in (x, y))
    correlations = np.mean(x * y, axis=1)
    with_zeros = np.append(correlations, np.zeros(np.sum(~varies)))
    limits = (np.quantile(r, [0.025, 0.975], method="weibull") for r in (with_zeros, correlations))
    return [lower * upper > 0 for lower, upper in limits]


def rare_variables():
    row("Rows that differ, of 60", "Type I error", "Without the constant replicates")
    for n_carriers in (1, 2, 3, 5):
        outcomes = repeated(partial(rare_variable, n_carriers=n_carriers), 400).mean(axis=0)
        row(str(n_carriers), *(f"{100 * outcome:.0f}" for outcome in outcomes))


if __name__ == "__main__":
    run_parts(populations, models, rare_variables)
