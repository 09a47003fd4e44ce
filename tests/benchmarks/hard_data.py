"""Blocks with a known number of shared factors, in the settings that mislead a naive test."""

from dataclasses import dataclass

import numpy as np

NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "t3": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape) / np.sqrt(np.e * (np.e - 1)),
}


@dataclass(frozen=True)
class Setting:
    """Noise has variance 1. Each variable loads plus or minus `shared` on each shared factor.

    `specific` is the loading on a factor of each block's own. `row_scale_std` is the standard
    deviation of the logarithm of a row's noise, which is the same in every block. With `batches`,
    each batch shifts every variable. `absent` is the share of the rows that each block lacks.
    """

    n: int = 60
    sizes: tuple = (20, 20, 20)
    shared: float = 0.7
    specific: float = 0.0
    noise: str = "normal"
    row_scale_std: float = 0.0
    batches: int = 0
    absent: float = 0.0

    @property
    def strata(self):
        return np.arange(self.n) % self.batches if self.batches else None

    def blocks(self, rng, n_shared, n_unrelated=0):
        """The last `n_unrelated` blocks, which are extra, have no part in the shared factors."""
        factors = rng.normal(size=(self.n, n_shared))
        row_noise = np.exp(self.row_scale_std * rng.normal(size=(self.n, 1)))
        blocks = []
        for b, size in enumerate([*self.sizes, *self.sizes[:n_unrelated]]):
            x = row_noise * NOISES[self.noise](rng, (self.n, size))
            x += self.specific * np.outer(rng.normal(size=self.n), rng.choice([-1, 1], size))
            if b < len(self.sizes):
                x += self.shared * factors @ rng.choice([-1, 1], (n_shared, size))
            if self.batches:
                x += rng.normal(size=(self.batches, size))[self.strata]
            lacking = round(self.absent * self.n)
            x[np.arange(b * lacking, (b + 1) * lacking) % self.n] = np.nan
            blocks.append(x)
        return blocks


SETTINGS = {
    "60 x (20, 20, 20)": Setting(),
    "Narrow: 100 x (4, 5, 6)": Setting(100, (4, 5, 6), shared=1.0),
    "Wide: 40 x (200, 100, 50)": Setting(40, (200, 100, 50)),
    "Two wide blocks: 40 x (200, 100)": Setting(40, (200, 100)),
    "Many: 30 x 12 blocks of 6": Setting(30, (6,) * 12),
    "Heavy tails: t with 3 degrees": Setting(noise="t3"),
    "Skewed: lognormal": Setting(noise="lognormal"),
    "Rows of unequal noise, 0.25": Setting(row_scale_std=0.25),
    "Rows of unequal noise, 0.5": Setting(row_scale_std=0.5),
    "Own factors weaker, 0.35": Setting(specific=0.35),
    "Own factors equal, 0.7": Setting(specific=0.7),
    "Own factors stronger, 1.2": Setting(specific=1.2),
    "Wide, t, unequal rows and own factors": Setting(
        40, (200, 100, 50), specific=1.2, noise="t3", row_scale_std=0.25
    ),
    "Four batches, as strata": Setting(batches=4),
    "Each block lacks 20% of the rows": Setting(absent=0.2),
}
