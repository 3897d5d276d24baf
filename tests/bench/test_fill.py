import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from sparsestream import SparseStreamError, Tracker, fill
from support import assert_close, field

TRUTH = pd.DataFrame(field(n=4, steps=80).truth, pd.date_range("2026-03-28", periods=80, freq="h", tz="Europe/Oslo"))
TRUTH.columns = ["hall", "cellar", "attic", "hall"]
TABLE = TRUTH.mask(np.random.default_rng(0).random(TRUTH.shape) < 0.4)


def test_the_gaps_are_filled_better_than_by_lines_and_all_else_is_as_it_was():
    given = TABLE.assign(note="text", flag=True, count=7, dead=np.nan)
    before = given.copy()
    filled, std = fill(given, std=True)
    pd.testing.assert_frame_equal(given, before)
    pd.testing.assert_frame_equal(filled.iloc[:, 4:], given.iloc[:, 4:])
    pd.testing.assert_frame_equal(filled.iloc[:, :4].mask(TABLE.isna().to_numpy()), TABLE, check_exact=True)
    misses = [np.abs(each.iloc[:, :4].to_numpy() - TRUTH.to_numpy()) for each in (filled, TABLE.interpolate().bfill())]
    assert np.sum(misses[0] ** 2) < 0.5 * np.sum(misses[1] ** 2)
    assert list(std.columns) == [*TABLE.columns, "count"]
    assert np.mean((misses[0] < 2 * std.iloc[:, :4].to_numpy())[TABLE.isna()]) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shuffled", "spans", "periods", "numbers", "seconds"])
def test_every_index_of_times_gives_the_same(kind):
    uneven = TABLE.drop(TABLE.index[30:45]).tz_convert(None)
    spans = uneven.index - uneven.index[0]
    other = {
        "shuffled": uneven.sample(frac=1, random_state=0),
        "spans": uneven.set_axis(spans),
        "periods": uneven.to_period("h"),
        "numbers": uneven.set_axis(spans / pd.Timedelta("1h")),
        "seconds": uneven.set_axis(uneven.index.as_unit("s")),
    }[kind]
    filled = fill(other)
    assert filled.index.equals(other.index)
    assert_close(filled.sort_index().to_numpy(), fill(uneven).to_numpy())
    assert not np.allclose(fill(uneven), fill(uneven.reset_index(drop=True)))


def test_a_series_and_nullable_numbers_keep_their_kind():
    filled = fill(pd.Series([1, 2, None, 4, 5], dtype="Int64", name="visits"))
    assert (filled.name, filled.dtype, round(filled[2])) == ("visits", "Float64", 3)
    assert fill(TABLE.astype("float32")).dtypes.tolist() == [np.float32] * 4


def test_causal_filling_is_what_a_run_over_the_rows_gives():
    is_gap = TABLE.isna().to_numpy() & TABLE.ffill().notna().to_numpy()
    filled = fill(TABLE, causal=True)
    assert_close(filled.to_numpy()[is_gap], Tracker(4, "select").run(TABLE).x[is_gap])
    assert (filled.isna().to_numpy() == TABLE.ffill().isna().to_numpy()).all()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (np.ones((3, 2)), "a pandas DataFrame"),
        (pd.DataFrame({"a": [1, np.inf]}), "'a' at 1: expected a finite"),
        (pd.DataFrame({"a": ["1", None]}), "to_numeric"),
        (pd.DataFrame({"a": [1, None]}, pd.to_datetime(["2026-01-01", None])), "NaT in row 1"),
    ],
)
def test_a_table_that_cannot_be_filled_is_refused(table, words):
    with pytest.raises(SparseStreamError, match=words):
        fill(table)


def test_pandas_is_optional():
    probe = "import sys; from sparsestream import *; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0
