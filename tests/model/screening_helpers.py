"""What the screening tests share: each warning is raised, and has a remedy that works."""

import re
import warnings

import numpy as np

import rcpca
from tests.helpers import assert_mentions

N = 40
CLASSES = np.repeat(["north", "south"], N // 2)
SHUFFLED = np.random.default_rng(0).permutation(N)


def get_fit_warnings(spec, data):
    """Return the warnings of a fit, and check that each is also in its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = rcpca.fit(spec, data).summary().notes
    messages = [str(item.message) for item in caught]
    assert set(messages) <= set(notes)
    return messages


def assert_remedy_works(spec, data, *parts):
    """Check that there is one warning, and none with the terms that it suggests."""
    (message,) = get_fit_warnings(spec, data)
    assert_mentions(message, *parts)
    suggested = re.findall(r"\((\w+) = ([^()]*)\)", message)
    assert suggested
    for block, columns in suggested:
        spec = re.sub(rf"\b{block}\b( = [^()]*)?", f"{block} = {columns}", spec, count=1)
    assert get_fit_warnings(spec, data) == []
