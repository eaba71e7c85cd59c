import runpy
from pathlib import Path

import numpy as np
import pytest

from lrplan.analysis.forecast.loss_model import Histories
from lrplan.analysis.planning.history import History
from lrplan.analysis.planning.transfer import MEASURED, evidence_ratio, support
from lrplan.scheduler import Schedule, constant, cosine, linear, wsd

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "score_transfer.py"))


def test_a_new_length_alone_spans_the_two_exponents():
    ratios = MEASURED.ratios(linear(10**5), linear(16 * 10**5), (0, 0.25))
    assert ratios == pytest.approx((0.5, 1), rel=3e-3)


@pytest.mark.parametrize("target", [linear(900, 10), constant(100), cosine(5000, 0, 0.1)])
def test_the_range_back_is_the_inverse_of_the_range_there(target):
    low, high = support(1, wsd(900), target).lrs
    assert low < high
    assert support(1, target, wsd(900)).lrs == pytest.approx((1 / high, 1 / low))


def test_halving_every_factor_doubles_the_base_lr_with_no_doubt():
    halved = Schedule.from_factors(wsd(900).factors() / 2)
    assert support(1, wsd(900), halved).lrs == pytest.approx((2, 2))


def test_the_range_holds_the_small_model_that_the_bound_overshoots():
    (_, source, lr), *others = SCRIPT["OWN_SWEEP"]
    for _, target, best in others:
        low, high = MEASURED.ratios(source, target, MEASURED.exponents(256))
        assert low < best / lr < high


def test_the_evidence_ratio_is_that_of_the_minima_of_the_costs():
    source, target = wsd(2000, 50), linear(6000, 50)
    evidence = History(source, 2e-3, 2000).with_facts(weight_decay=0.5).evidence

    def best(schedule):
        scales = np.geomspace(0.1, 30, 400)
        runs = [Histories.of(2e-3 * k * schedule.factors(), np.array([schedule.steps])) for k in scales]
        return scales[evidence.costs(Histories.stack(runs)).argmin()]

    assert evidence_ratio(evidence, source, target) == pytest.approx(best(target) / best(source), rel=0.025)


def test_the_shipped_constants_are_the_fitted_ones(public_logs):
    fitted = SCRIPT["fit"](list(SCRIPT["cases_by_model"](public_logs).values()))
    assert np.hstack(fitted) == pytest.approx(np.hstack(MEASURED), abs=0.011)
