"""Which changes in a plain objective can be seen without calling it."""

import argparse
import datetime
import functools
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree

from evojax_robust.engine.storage import appearance


def in_a_property(number):
    class Model:
        shift = property(lambda self: number)

        def __call__(self, x):
            return x + self.shift

    return Model()


def reading(value):
    return lambda x: (x, value)


MAKERS = {
    "a constant": lambda n: eval(f"lambda x: x + {n}"),
    "an operator": lambda n: eval(f"lambda x: x {'+-'[n]} x"),
    "a global": lambda n: eval("lambda x: helper(x)", {"helper": reading(n)}),
    "a library's function": lambda n: reading([np.sin, np.cos][n]),
    "an array": lambda n: reading({"data": [np.arange(3) + n]}),
    "a data frame": lambda n: reading(pd.DataFrame({"a": [n]})),
    "a namespace": lambda n: reading(
        argparse.Namespace(data=np.r_[np.zeros(999), n, np.zeros(999)])
    ),
    "a date": lambda n: reading(datetime.date(2000, 1, 1 + n)),
    "a bound method": lambda n: reading(np.full(2, n).dot),
    "a cache": lambda n: functools.cache(reading(n)),
    "a partial": lambda n: functools.partial(np.add, n),
    "a property": in_a_property,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_change_is_seen_and_a_copy_is_the_same(kind):
    first, again, other = (appearance.of(MAKERS[kind](n)) for n in (0, 0, 1))
    assert appearance.is_same(first, again)
    assert not appearance.is_same(first, other)


def test_what_cannot_be_seen_never_counts_as_the_same():
    seen = appearance.of(reading(cKDTree([[0.0]])))
    assert not appearance.is_same(seen, seen)


def test_logs_locks_and_random_numbers_are_no_change(tmp_path):
    calls, log, lock, random = [], tmp_path / "log", threading.Lock(), np.random.default_rng()

    def objective(x):
        with lock:
            calls.append(x)
            log.write_text(str(random.random()))

    before = appearance.of(objective)
    objective(np.zeros(2))
    assert appearance.is_same(before, appearance.of(objective))


def test_a_wrapper_around_the_old_function_is_a_change():
    def old(x):
        return x

    assert not appearance.is_same(appearance.of(old), appearance.of(lambda x: 2 * old(x)))
