"""The axis of a spectrum, such as its wavelengths, as the labels of its columns give it."""

import re
from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from rcpca._linalg import Array, Indices, Mask

# A hyphen after a letter or a digit, as in "band-900", is not a minus sign.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)")

# A step of this many times an adjacent step is a jump. One absent column gives a ratio of 2.
_MIN_JUMP_RATIO = 1.75

# Steps of two units of the last digit come from rounding if there are more than this many, and more
# than this proportion of all the steps.
_MAX_DOUBLED_STEPS = 3
_MAX_DOUBLED_PROPORTION = 0.05

# An axis is irregular if it has more jumps than this, in more than this proportion of its steps.
_MAX_JUMPS = 2
_MAX_JUMP_PROPORTION = 0.2


@lru_cache(maxsize=8)  # every fold has the same labels
def parse_axis(labels: tuple[Hashable, ...]) -> Array | None:
    """Return the number in each label, or None unless the labels differ in just that one number.

    The labels may be numbers, or text such as "X900" or "4000.5 cm-1". Do not modify the result.
    """
    if all(isinstance(label, int | float) for label in labels):
        axis = np.array(labels, dtype=float)
    else:
        # Text is at the even positions of a split label, and numbers are at the odd ones.
        split_labels = [_NUMBER.split(str(label)) for label in labels]
        if len(set(map(len, split_labels))) > 1:
            return None
        parts = list(zip(*split_labels, strict=True))
        varying = [k for k, part in enumerate(parts) if len(set(part)) > 1]
        if len(varying) != 1 or varying[0] % 2 == 0:
            return None
        axis = np.array([float(number.replace(",", ".")) for number in parts[varying[0]]])
    is_valid = np.isfinite(axis).all() and len(np.unique(axis)) == len(axis)
    return axis if is_valid else None


def sort_axis(axis: Array) -> Indices:
    """Return the order of the columns along the axis: descending if most are, else ascending."""
    order = np.argsort(axis)
    is_descending = 2 * np.count_nonzero(np.diff(order) == -1) > len(order) - 1
    return order[::-1] if is_descending else order


def find_jumps(axis: Array) -> Mask:
    """Return which steps of a sorted axis are much longer than an adjacent step.

    Steps that change gradually, as after converting wavenumbers to wavelengths, are not jumps.
    """
    steps = np.abs(np.diff(axis))
    padded = np.concatenate([[np.inf], steps, [np.inf]])
    is_jump: Mask = steps / _MIN_JUMP_RATIO > np.minimum(padded[:-2], padded[2:])
    if not is_jump.any():
        return is_jump
    # Labels that are 1.3 apart, and are rounded to integers, have steps of both 1 and 2.
    last_digit = 10 ** np.round(np.log10(steps.min()))
    is_doubled = is_jump & np.isclose(steps / last_digit, 2, rtol=1e-2)
    if is_doubled.sum() > max(_MAX_DOUBLED_STEPS, _MAX_DOUBLED_PROPORTION * len(steps)):
        is_jump &= ~is_doubled
    return is_jump


def is_irregular(is_jump: Mask) -> bool:
    """Return True if an axis has so many jumps that it has no evenly spaced segments."""
    return bool(is_jump.sum() > max(_MAX_JUMPS, _MAX_JUMP_PROPORTION * len(is_jump)))
