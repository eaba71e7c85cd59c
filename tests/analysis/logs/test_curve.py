import pickle

import numpy as np
import pytest

from lrplan.analysis import LogError, LossCurve

GOOD = {"lrs": [1e-3] * 10, "steps": [0, 5, 10], "losses": [9.0, 4.0, 3.0]}


def test_a_curve_keeps_its_own_read_only_copies():
    lrs = np.full(10, 1e-3)
    curve = LossCurve(**GOOD | {"lrs": lrs})
    lrs[:] = 0
    assert curve.peak_lr == 1e-3
    with pytest.raises(ValueError, match="read-only"):
        curve.losses[0] = 1


def test_a_diverged_run_is_a_curve_and_can_be_pickled():
    curve = pickle.loads(pickle.dumps(LossCurve(**GOOD | {"losses": [9.0, np.inf, np.nan]}, name="lost")))
    assert curve.name == "lost" and np.isfinite(curve.losses).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lrs": [1e-3] * 3}, "step 10, but lrs has only 3 learning rates"),
        ({"lrs": [1e-3, -1.0] * 5}, r"lrs\[1\] is -1.0"),
        ({"lrs": [0.0] * 10}, "Every learning rate in lrs is 0"),
        ({"lrs": 1e-3}, r"lrs has the shape \(\)"),
        ({"steps": [0, 5]}, "2 steps but 3 losses"),
        ({"steps": [0, 5, 5]}, r"steps\[2\] is 5.0.*rising"),
        ({"steps": [0, 2.5, 5]}, r"steps\[1\] is 2.5"),
        ({"losses": ["a", "b", "c"]}, "losses must be a list of numbers"),
    ],
)
def test_a_bad_curve_is_refused_with_the_value(change, message):
    with pytest.raises(LogError, match=message):
        LossCurve(**GOOD | change)
