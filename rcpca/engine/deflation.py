"""The deflations of Section 4, and the one loop over components."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rcpca._linalg import Array, column_squares, norm, slices
from rcpca.engine.blocks import NEGLIGIBLE, Block, Ellipsoid, FreeComponent
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.implicit import explicit, minus_outer, side_by_side

Finder = Callable[[DeflatedBlocks], Component]


def in_turn(
    deflated: DeflatedBlocks, finders: Iterable[Finder]
) -> Iterator[tuple[DeflatedBlocks, Component]]:
    """Let each finder take a component from what the earlier ones have left, and yield both."""
    component = None
    for find in finders:
        if component is not None:
            deflated = _STRATEGIES[deflated.settings.deflation](deflated, component)
            deflated = deflated.for_next_component()
        component = find(deflated)
        yield deflated, component


def _on_the_consensus(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (a)."""
    y, stacked = component.consensus.score, deflated.stacked
    all_mode_a = all(block.ellipsoid.whitener is None for block in deflated.blocks)
    if all_mode_a and isinstance(stacked, np.ndarray) and deflated.settings.design.response is None:
        return _mode_a_together(deflated, stacked, y)
    return _rejoined(deflated, _without(deflated, [y] * len(deflated.blocks)))


def _on_their_components(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (b)."""
    return _rejoined(deflated, _without_own_components(deflated, component))


def _on_their_loadings(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (c)."""
    each = zip(deflated.blocks, component.blocks, deflated.pulls(component.scores), strict=True)
    blocks = [
        block.within(block.ellipsoid.without_loading(z)) if answer.covariance else block
        for block, answer, z in each
    ]
    return _rejoined(deflated, blocks)


def _each_on_its_own(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """The fourth strategy. The superblock is then no longer the blocks side by side."""
    superblock = deflated.superblock
    if isinstance(superblock, FreeComponent):
        x = side_by_side([block.ellipsoid.x for block in deflated.blocks])
        superblock = Ellipsoid.whiten(x, 0.0, deflated.variances, deflated.magnitudes, floor=0.0)
    blocks = _without_own_components(deflated, component)
    return replace(
        deflated,
        blocks=blocks,
        stacked=side_by_side([block.ellipsoid.p for block in blocks]),
        superblock=superblock.without_component(component.consensus.score),
    )


def _superblock_alone(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Carroll's: the blocks stay as they are."""
    superblock = deflated.superblock.without_component(component.consensus.score)
    return replace(deflated, superblock=superblock)


_STRATEGIES = {
    "global": _on_the_consensus,
    "block": _on_their_components,
    "loading": _on_their_loadings,
    "own": _each_on_its_own,
    "super": _superblock_alone,
}


def _without_own_components(deflated: DeflatedBlocks, component: Component) -> list[Block]:
    return _without(deflated, [answer.score for answer in component.blocks])


def _without(deflated: DeflatedBlocks, components: list[Array]) -> list[Block]:
    """Regress each block on its one of the components. A response is never deflated."""
    blocks = list(deflated.blocks)
    for b in deflated.settings.design.predictors:
        blocks[b] = blocks[b].within(blocks[b].ellipsoid.without_component(components[b]))
    return blocks


def _rejoined(
    deflated: DeflatedBlocks, blocks: list[Block], stacked: Array | None = None
) -> DeflatedBlocks:
    return DeflatedBlocks.joined(
        blocks, deflated.settings, deflated.variances, deflated.magnitudes, stacked
    )


def _mode_a_together(deflated: DeflatedBlocks, stacked: Array, y: Array) -> DeflatedBlocks:
    """Deflate plain arrays in Mode A on y, all in one step.

    They have no metric to renew, and with many blocks a copy of each would be most of the fit.
    """
    t = y / norm(y)
    stacked = explicit(minus_outer(stacked, t, t @ stacked))
    ellipsoids = [block.ellipsoid for block in deflated.blocks]
    places, squares = slices(each.p.shape[1] for each in ellipsoids), column_squares(stacked)
    firsts, before = [b.start for b in places], np.concatenate([e.squares for e in ellipsoids])
    is_left = np.logical_or.reduceat(squares > NEGLIGIBLE**2 * before, firsts)
    norms, blocks = (np.sqrt(np.add.reduceat(squares, firsts)) * is_left).tolist(), []
    for block, each, place, size in zip(deflated.blocks, ellipsoids, places, norms, strict=True):
        view = stacked[:, place]
        if not size:
            view[:] = 0
        blocks.append(block.within(Ellipsoid(view, view, None, 1, each.squares, size, each.floor)))
    return _rejoined(deflated, blocks, stacked)
