import io
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.optim.lr_scheduler import ChainedScheduler, ExponentialLR, LambdaLR, SequentialLR

from lrplan.scheduler import ScheduleError, ScheduleLR, cosine, extend, linear, wsd

R = wsd(steps=10, warmup=2, cooldown=0.4)
LONGER = extend(R, 30).schedule


def build(kind, schedule, lrs=(1e-3,)):
    groups = [{"params": [torch.zeros((), dtype=torch.float64, requires_grad=True)], "lr": lr} for lr in lrs]
    return kind(torch.optim.SGD(groups), schedule)


def train(scheduler, updates):
    """The rates of each update, read from how far a gradient of 1 moved each group's weight."""
    weights, used = [group["params"][0] for group in scheduler.optimizer.param_groups], []
    for _ in range(updates):
        for weight in weights:
            weight.data.zero_()
            weight.grad = torch.ones_like(weight)
        scheduler.optimizer.step()
        scheduler.step()
        used.append([-weight.item() for weight in weights])
    return np.squeeze(used).tolist()


def checkpoint(scheduler, updates):
    train(scheduler, updates)
    file = io.BytesIO()
    torch.save({"optimizer": scheduler.optimizer.state_dict(), "scheduler": scheduler.state_dict()}, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def restore(scheduler, saved, order=("optimizer", "scheduler")):
    for name in order:
        (scheduler if name == "scheduler" else scheduler.optimizer).load_state_dict(saved[name])
    return scheduler


def transformers_wsd(optimizer, _schedule):
    from transformers.optimization import get_wsd_schedule

    return get_wsd_schedule(optimizer, num_warmup_steps=2, num_stable_steps=4, num_decay_steps=4)


either_order = pytest.mark.parametrize("order", [("optimizer", "scheduler"), ("scheduler", "optimizer")])


@pytest.mark.parametrize("kind", [LambdaLR, ScheduleLR])
def test_the_optimiser_uses_the_factors_of_the_schedule(kind):
    assert train(build(kind, R), 10) == (1e-3 * R.factors()).tolist()


@pytest.mark.filterwarnings("error")
def test_a_state_that_version_0_1_0_wrote_loads():
    state = {"base_lrs": [1e-3], "last_epoch": 8, "_step_count": 9, "_last_lr": [5e-4], "lr_lambdas": [{}]}
    scheduler = build(ScheduleLR, R)
    scheduler.load_state_dict(state | {"_is_initial": False, "_get_lr_called_within_step": False})
    assert train(scheduler, 2) == [5e-4, 2.5e-4]


@either_order
def test_a_resume_goes_on_at_the_right_rate(order):
    scheduler = restore(build(ScheduleLR, R), checkpoint(build(ScheduleLR, R), 8), order)
    assert (scheduler.base_lrs, scheduler.get_last_lr()) == ([1e-3], [5e-4])
    assert train(scheduler, 2) == [5e-4, 2.5e-4]


@either_order
@pytest.mark.parametrize("saver", [LambdaLR, ScheduleLR, transformers_wsd])
@pytest.mark.parametrize("step", [6, 10])
def test_an_extension_is_in_force_from_the_first_update(saver, step, order):
    longer = extend(R, 30, start=step).schedule
    scheduler = restore(build(ScheduleLR, longer), checkpoint(build(saver, R), step), order)
    assert train(scheduler, 30 - step) == (1e-3 * longer.factors()[step:]).tolist()


@pytest.mark.parametrize("saver", [LambdaLR, ScheduleLR, transformers_wsd])
def test_with_the_stock_class_an_extension_is_in_force_from_the_second_update(saver):
    scheduler = restore(build(LambdaLR, LONGER), checkpoint(build(saver, R), 6))
    assert train(scheduler, 24) == [1e-3, *(1e-3 * LONGER.factors()[7:])]


def test_a_numpy_base_rate_still_loads_with_weights_only():
    saved = checkpoint(build(ScheduleLR, R, [np.float64(1e-3)]), 8)
    assert type(saved["optimizer"]["param_groups"][0]["lr"]) is float


def test_parameter_groups_keep_their_ratio_through_a_resume_and_an_extension():
    lrs = (1e-3, 5e-3)
    resumed = restore(build(ScheduleLR, R, lrs), checkpoint(build(ScheduleLR, R, lrs), 3))
    extended = restore(build(ScheduleLR, LONGER, lrs), checkpoint(resumed, 3))
    assert train(extended, 24) == np.outer(LONGER.factors()[6:], lrs).tolist()


def test_a_rate_held_in_a_tensor_is_set_in_place():
    lr = torch.tensor(1e-3, dtype=torch.float64)
    scheduler = build(ScheduleLR, LONGER, [lr])
    scheduler.load_state_dict(checkpoint(build(ScheduleLR, R), 6)["scheduler"])
    assert scheduler.optimizer.param_groups[0]["lr"] is lr
    assert lr.item() == 1e-3 * LONGER(6)


def test_stepping_past_the_end_warns_once():
    scheduler = build(ScheduleLR, R)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(scheduler, 10)
        assert not caught
        assert train(scheduler, 3) == [0, 0, 0]
    assert ["past the end of its 10 steps" in str(warning.message) for warning in caught] == [True]


def test_a_state_that_does_not_fit_is_refused():
    saved = checkpoint(build(ScheduleLR, R, (1e-3, 5e-3)), 1)
    with pytest.raises(ScheduleError, match="2 parameter groups and the optimiser has 1"):
        build(ScheduleLR, R).load_state_dict(saved["scheduler"])
    with pytest.raises(ScheduleError, match="no last_epoch"):
        build(ScheduleLR, R).load_state_dict(saved["optimizer"])


def caught(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in seen]


@either_order
def test_a_state_saved_at_another_base_rate_holds_with_one_warning_that_names_both(order):
    saved, scheduler = checkpoint(build(ScheduleLR, R, [1.0]), 8), build(ScheduleLR, R, [0.5])
    (warning,) = caught(lambda: restore(scheduler, saved, order))
    assert "saved at the base learning rate 1.0" in warning and "built at 0.5" in warning
    assert train(scheduler, 2) == [0.5, 0.25]
    assert caught(lambda: restore(build(ScheduleLR, R, [1.0]), saved, order)) == []


def combined(kind, layout):
    optimizer = torch.optim.SGD([torch.zeros((), dtype=torch.float64, requires_grad=True)], lr=1e-3)
    parts = [kind(optimizer, R) if part == "R" else ExponentialLR(optimizer, 0.9) for part in layout[1:]]
    return (
        ChainedScheduler(parts)
        if layout[0] == "*"
        else SequentialLR(optimizer, parts, [4, 8][: len(parts) - 1])
    )


@either_order
@pytest.mark.parametrize("saver", [LambdaLR, ScheduleLR])
@pytest.mark.parametrize("layout", ["+eR", "+Re", "+eRe", "+RR", "+ReR"])
def test_a_part_of_a_sequence_resumes_at_every_step_as_an_unbroken_stock_run(layout, saver, order):
    unbroken = train(combined(LambdaLR, layout), 12)
    for step in range(11):
        resumed = restore(combined(ScheduleLR, layout), checkpoint(combined(saver, layout), step), order)
        assert train(resumed, 12 - step) == pytest.approx(unbroken[step:], rel=1e-12)


@either_order
def test_a_part_of_a_chain_resumes_as_an_unbroken_stock_run(order):
    resumed = restore(combined(ScheduleLR, "*Re"), checkpoint(combined(ScheduleLR, "*Re"), 3), order)
    assert train(resumed, 6) == train(combined(LambdaLR, "*Re"), 9)[3:]


def test_an_added_group_follows_the_schedule_from_its_own_rate_and_resumes():
    scheduler = build(ScheduleLR, R)
    train(scheduler, 6)
    weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
    scheduler.optimizer.add_param_group({"params": [weight], "lr": 0.1})
    assert train(scheduler, 2) == [[1e-3, 0.1], [7.5e-4, pytest.approx(0.075)]]
    resumed = restore(build(ScheduleLR, R, (1e-3, 0.1)), checkpoint(scheduler, 0))
    assert train(resumed, 2) == [[5e-4, 0.05], [2.5e-4, 0.025]]


@pytest.mark.parametrize("saver", [LambdaLR, ScheduleLR, transformers_wsd])
@pytest.mark.parametrize("step", [8, 10])
def test_a_state_from_past_the_plans_start_warns(saver, step):
    saved = checkpoint(build(saver, R), step)
    plan = extend(R, 30, "same").schedule
    (warning,) = caught(lambda: restore(build(ScheduleLR, plan), saved))
    assert f"state of step {step} was not trained under" in warning and f"--from-step {step}" in warning


def test_a_contradiction_long_before_the_state_is_seen():
    saved = checkpoint(build(ScheduleLR, wsd(1000, 100)), 500)
    (warning,) = caught(lambda: restore(build(ScheduleLR, wsd(1000, 10)), saved))
    assert "at step 15 its factor on the base learning rate was 0.159, and the schedule's is 1." in warning


@pytest.mark.parametrize("saver", [LambdaLR, ScheduleLR])
@pytest.mark.parametrize("first", [wsd(40, 5, 0.5), cosine(40, 5), linear(40, 5)], ids=repr)
def test_no_resume_and_no_extension_from_its_own_start_warns(saver, first):
    scheduler = build(saver, first)
    for step in range(1, 41):
        saved = checkpoint(scheduler, 1)
        for schedule in (first, extend(first, 90, "same", start=step, lr_multiplier=0.3).schedule):
            assert caught(partial(restore, build(ScheduleLR, schedule), saved)) == []


def test_a_state_that_passed_through_the_stock_class_keeps_its_history():
    stock = restore(build(LambdaLR, R), checkpoint(build(ScheduleLR, R), 3))
    saved = checkpoint(stock, 7)
    assert caught(lambda: restore(build(ScheduleLR, R), saved)) == []
    assert len(caught(lambda: restore(build(ScheduleLR, LONGER), saved))) == 1


def test_a_fresh_state_has_no_key_that_a_stock_state_lacks():
    """torch.distributed.checkpoint looks for each of them in the checkpoint."""
    assert build(ScheduleLR, R).state_dict().keys() == build(LambdaLR, R).state_dict().keys()
