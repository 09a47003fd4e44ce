"""Ignoring warnings in one thread."""

import threading
import warnings

import pytest

import rcpca
from rcpca._warnings import ignore_warnings
from rcpca.errors import warn


def test_overlapping_threads_lose_no_warning_and_leave_no_filter():
    def hold(entered, released):
        with ignore_warnings():
            entered.set()
            released.wait()

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        running = []
        for _ in range(2):
            entered = threading.Event()
            released = threading.Event()
            thread = threading.Thread(target=hold, args=(entered, released), daemon=True)
            thread.start()
            entered.wait()
            running.append((thread, released))
        for thread, released in running:  # the first to enter is the first to leave
            warn("during", rcpca.DataWarning)
            released.set()
            thread.join()
        warn("after", rcpca.DataWarning)
        assert warnings.filters == filters
    assert [str(warning.message) for warning in seen] == ["during", "during", "after"]


def test_only_the_category_and_the_chosen_texts_are_ignored():
    with ignore_warnings(rcpca.DataWarning, lambda message: message == "ignored"):
        warn("ignored", rcpca.DataWarning)
        with pytest.raises(rcpca.DataWarning):
            warn("other", rcpca.DataWarning)
        with pytest.raises(rcpca.ConvergenceWarning):
            warn("ignored", rcpca.ConvergenceWarning)
