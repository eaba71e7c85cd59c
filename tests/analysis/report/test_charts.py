import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.analysis import LossCurve
from lrplan.analysis.report.charts import line
from lrplan.analysis.report.runs import RunEntry, as_csv


@given(st.lists(st.integers(-999, 999), min_size=1, max_size=300), st.integers(2, 40))
def test_a_thinned_line_keeps_its_ends_and_its_extremes_and_invents_nothing(values, points):
    thin = line(range(len(values)), values, points)
    assert len(thin["x"]) <= points + 3
    assert thin["y"] == [values[x] for x in thin["x"]]
    assert (thin["x"][0], thin["x"][-1]) == (0, len(values) - 1)
    assert (min(thin["y"]), max(thin["y"])) == (min(values), max(values))


def test_a_loss_that_is_no_number_is_a_gap():
    assert line([1, 2, 3], [3.0, np.nan, np.inf])["y"] == [3.0, None, None]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@A1", " =1", "\t=1", "\r=1"])
def test_a_name_that_a_spreadsheet_would_run_is_marked_as_text(name):
    curve = LossCurve(lrs=[1e-3] * 2, steps=[1, 2], losses=[4, 3], name=name, column=name)
    (row,) = csv.DictReader(io.StringIO(as_csv([RunEntry(curve, name)]), newline=""))
    assert (row["run"], row["column"], row["last_loss"]) == (f"'{name}", f"'{name}", "3.0")


@pytest.mark.parametrize(
    ("losses", "diverged"),
    [([8, 6, 4], False), ([4, 4, 8], False), ([4, 8, 8], True), ([4, 3, np.nan], True)],
)
def test_a_run_has_diverged_only_if_it_ends_high_and_stays_there(losses, diverged):
    entry = RunEntry(LossCurve(lrs=[1e-3] * 3, steps=[1, 2, 3], losses=losses), "run")
    assert (entry.health.kind == "diverged") == diverged


def test_a_line_is_rounded_once_and_as_the_list_of_runs_is():
    """Rounding to six digits first would raise the first, and JavaScript would raise the second, a tie."""
    assert line([1, 2], [2.9269496, 2.03125])["y"] == [2.9269, 2.0312]
