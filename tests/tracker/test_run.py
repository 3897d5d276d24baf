import numpy as np
import pandas as pd
import pytest

from sparsestream import SparseStreamError, Tracker, pattern_plan
from support import field


def test_a_run_is_its_steps_stacked(capsys):
    case = field(steps=8)
    ys, rows = ([frame[name] for frame in case.frames] for name in ("y", "rows"))
    whole, tracker = (
        case.tracker().run(ys, rows=rows, truth=case.truth, progress=True),
        case.tracker(outputs=["x", "std"]),
    )
    steps = [tracker.step(**frame, truth=truth) for frame, truth in zip(case.frames, case.truth, strict=True)]
    np.testing.assert_array_equal([whole.x, whole.std], [[each.x for each in steps], [each.std for each in steps]])
    assert whole.metrics["mse"].tolist() == [each.metrics["mse"] for each in steps]
    assert "100%" in capsys.readouterr().err


def test_it_takes_generators_and_endless_plans():
    whole = Tracker((8, 8), "hadamard", outputs=["x"]).run((np.ones(9) for _ in range(3)), rows=pattern_plan((8, 8), 9))
    assert (whole.x.shape, whole.std, np.isnan(whole.metrics["mse"]).all()) == ((3, 8, 8), None, True)
    assert Tracker(2, "select").run([]).x.shape == (0, 2)


@pytest.mark.parametrize(
    ("rows", "message"), [([[0]], "each of the 2 frames"), (iter([[0]]), "only 1"), ([[0], [7]], "frame 1: rows")]
)
def test_a_refusal_says_where(rows, message):
    with pytest.raises(SparseStreamError, match=message):
        Tracker(2, "select").run([[1], [2]], rows=rows)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [np.matrix, pd.DataFrame])
def test_a_table_of_any_kind_is_read_by_its_rows(kind):
    table = np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_array_equal(Tracker(3, "select").run(kind(table)).x, Tracker(3, "select").run(table).x)
