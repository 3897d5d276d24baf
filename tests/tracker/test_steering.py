import itertools

import numpy as np
import pytest
from scipy import sparse

from imaging import kspace, moving_disc, signed
from sparsestream import SparseStreamError, Tracker, line_plan, pattern_plan, sinusoid_patterns, sinusoid_plan
from support import normal, walk

RANDOM = np.random.default_rng(0)
FILM = moving_disc(steps=36)
NODES = (np.geomspace(0.02, 1, 20) * normal(RANDOM, (200, 20))).cumsum(axis=0)
POOL = sparse.random_array((200, 96), density=0.15, rng=RANDOM, data_sampler=RANDOM.standard_normal).toarray()


def in_turn(rows, count):
    return ((t * count + np.arange(count)) % rows for t in itertools.count())


# The operator, the truth, how rows are read, the noise, and the best fixed plan.
INSTRUMENTS = {
    "sensors": ("select", NODES, lambda x, rows: x[rows], 0.001, lambda: in_turn(20, 4)),
    "patterns": ("hadamard", FILM, lambda x, rows: signed(x)[rows], 0.3, lambda: pattern_plan((32, 32), 100)),
    "lines": ("fourier", FILM, lambda x, rows: kspace(x)[rows], 0.01, lambda: line_plan(32, 6)),
    "sinusoids": (
        {"kind": "sinusoid", "phases": 3},
        FILM,
        lambda x, rows: np.tensordot(sinusoid_patterns(x.shape, rows, 3), x),
        0.1,
        lambda: sinusoid_plan((32, 32), 50),
    ),
    "a matrix's rows": (POOL, walk(steps=60).truth, lambda x, rows: POOL[rows] @ x, 0.05, lambda: in_turn(200, 20)),
}


def closed_loop(kind, is_steered):
    operator, truth, read, noise, make_plan = INSTRUMENTS[kind]
    rows, random, errors = next(fixed := make_plan()), np.random.default_rng(1), []
    tracker = Tracker(truth.shape[1:], operator, plan=len(rows))
    for x in truth:
        y = read(x, rows)
        estimate = tracker.step(y + noise * normal(random, y.shape), rows=rows)
        assert len(set(estimate.next_rows.tolist())) == len(rows)
        rows = estimate.next_rows if is_steered else next(fixed)
        errors.append(np.sum(np.abs(estimate.x - x) ** 2))
    return sum(errors[len(errors) // 3 :])


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_the_filters_choice_is_not_behind_the_fixed_plan(kind):
    assert closed_loop(kind, True) < closed_loop(kind, False)


@pytest.mark.parametrize(("shape", "operator", "share"), [((20,), "select", 0.3), ((8, 8), "hadamard", 0.05)])
def test_no_row_waits_for_ever_though_only_one_entry_moves(shape, operator, share):
    size, random = np.prod(shape), np.random.default_rng(0)
    tracker, rows, last, longest = Tracker(shape, operator, plan=8), np.arange(8), np.zeros(size), 0
    for t in range(400):
        x = np.ones(shape) + np.eye(1, size).reshape(shape) * (operator == "select") * normal(random, 1) + np.sin(t)
        rows = tracker.step((signed(x) if operator == "hadamard" else x)[rows], rows=rows).next_rows
        last[rows], longest = t, max(longest, t - last.min())
    assert longest <= size / (share * 8) + 1


def test_the_advice_may_be_ignored_and_a_row_with_no_reading_stays_due():
    tracker = Tracker(6, "select", plan=2)
    assert len(tracker.step([]).next_rows) == 2
    for _ in range(10):
        estimate = tracker.step([1, 2, np.nan, 4, 5], rows=range(5))
    assert estimate.next_rows.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("operator", "options", "words"),
    [
        ("select", {"plan": 2, "algorithm": "kalman"}, "kalman cannot choose its rows"),
        ("select", {"plan": 5}, "at most the operator's 4 rows"),
        ("dense", {"plan": 1}, "the session has no matrix"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(operator, options, words):
    with pytest.raises(SparseStreamError, match=words):
        Tracker(4, operator, **options)
