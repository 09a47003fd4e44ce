"""What the engine is asked to do, and the two ways in which it can refuse."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The numbers of a model. Under a `scheme`, `m` is not used.

    `gap`, where given, asks for a bound within that share of each component's criterion.
    `quick` is for resampling: the same starts, but rougher eigenvalues and no proof.
    """

    taus: tuple[float, ...]
    tau_super: float
    m: float
    scheme: str | None
    ncomp: int
    deflation: str
    plain: bool
    starts: int
    seed: int
    tol: float
    max_iter: int
    gap: float | None = None
    quick: bool = False

    @property
    def factorises_superblock(self) -> bool:
        """Whether the superblock's M is needed. It is not in Mode A, nor where (25) holds."""
        if self.tau_super == 0:
            return self.deflation == "own" and self.ncomp > 1
        return self.tau_super < 1


class SaturatedBlockError(Exception):
    """A Mode B block has rank n - 1, so it fits any superblock component perfectly."""

    def __init__(self, block: int) -> None:
        self.block = block


class TooManyComponentsError(Exception):
    """Deflation leaves nothing after `most` components."""

    def __init__(self, most: int) -> None:
        self.most = most
