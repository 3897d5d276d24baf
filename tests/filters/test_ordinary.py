"""`auto` on ordinary problems from many fields, beside each one's textbook method at its best setting."""

import numpy as np
import pytest

from ordinary import PROBLEMS, unreliable_share

# The least gain in dB, and the model that should lead in the end.
EXPECTED = {
    "unmixing": (-1, "gaussian-process"),
    "echo path": (-1, "gaussian-process"),
    "power grid": (-1.5, "gaussian-process"),
    "tides": (-2, "still-gaussian-process"),
    "drifting weights": (-1.5, "gaussian-process"),
    "calcium": (3, "fresh-support"),
    "ranging": (2, "gaussian-process"),
    "peaks on a background": (20, "spike-and-slab plus smooth"),
    "sliding peaks": (-2, "moving-support"),
    "sliding on a background": (20, "moving-support plus smooth"),
    "dark level": (6, "spike-and-slab with offset"),
    "shared drift": (-1, "gaussian-process with offset"),
    "flicker": (4, "gaussian-process with gain"),
    "interpolated channels": (3, "spike-and-slab"),
    "louder": (5, "spike-and-slab"),
    "cut": (8, "spike-and-slab"),
}
LONG = {"echo path", "tides", "drifting weights"}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in LONG)) for n in EXPECTED])
def test_it_keeps_up_knows_its_error_and_says_which_model_leads(name):
    problem, (least_gain, leader) = PROBLEMS[name](np.random.default_rng(1)), EXPECTED[name]
    run = problem.run(tracker := problem.tracker())
    assert problem.gain(run) > least_gain
    assert abs(problem.bias(run)) < 4
    assert unreliable_share(run) <= 0.05
    models = tracker.state()["models"]
    assert models[0]["name"] == leader
    assert sum(each["weight"] for each in models) == pytest.approx(1)


def test_what_the_readings_leave_open_is_called_unreliable():
    problem = PROBLEMS["traffic"](np.random.default_rng(1))
    assert unreliable_share(run := problem.run()) == 1
    assert problem.gain(run) > -1


@pytest.mark.parametrize("name", ["rounding", "understated noise"])
def test_error_bars_widen_where_the_noise_is_not_as_assumed(name):
    problem = PROBLEMS[name](np.random.default_rng(1))
    assert abs(problem.bias(problem.run())) < 4
