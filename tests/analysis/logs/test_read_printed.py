"""Lines in the layouts that other trainers print."""

import numpy as np
import pytest

from lrplan.analysis import LogError, read_curve
from lrplan.scheduler import cosine, wsd

LRS = 6e-4 * wsd(steps=400, warmup=40, cooldown=0.25).factors()
EVERY_50 = np.arange(50, 401, 50)


def loss(updates):
    return np.round(3 + 8 / (1 + updates) ** 0.5, 4)


def llm_c():
    yield "| max_sequence_length T | 1024 |\n| learning rate (LR) | 6.000000e-04 |"
    yield f"val loss {loss(0):f}"
    for n in range(1, 401):
        yield (
            f"step {n:4d}/400 | loss 9.000000 (+nanz)| norm 1.5 (+nanz)| lr {LRS[n - 1]:.2e} | 250.00 ms | "
            "40.1% bf16 MFU | 170000 tok/s"
        )
        if n % 50 == 0:
            yield f"val loss {loss(n):f}"


def llm_c_main_log():
    for s in range(401):
        if s % 50 == 0:
            yield f"s:{s} tel:{loss(s):.4f}"
        if s < 400:
            yield f"s:{s} trl:9.0000 lr:{LRS[s]:.6f} norm:1.50"


def build_nanogpt():
    for s in range(401):
        if s % 50 == 0:
            yield f"validation loss: {loss(s):.4f}"
        if s < 400:
            yield f"step {s:5d} | loss: 9.0 | lr {LRS[s]:.4e} | norm: 1.5 | dt: 250.00ms | tok/sec: 170000.00"


def megatron():
    yield "  lr .............................................. 0.0006\n  loss_scale ...... None"
    for n in range(10, 401, 10):
        yield (
            f" [2025-01-01 10:00:00] iteration {n:8d}/     400 | consumed samples: {n * 512:12d} | elapsed "
            f"time per iteration (ms): 250.0 | learning rate: {np.append(LRS, 0)[n]:.6E} | "
            "global batch size: 512 | lm loss: 9.000000E+00 | loss scale: 65536.0 | grad norm: 1.5 | "
            "number of nan iterations: 0 |"
        )
        if n % 50 == 0:
            yield "-" * 80
            yield f" validation loss at iteration {n} | lm loss value: {loss(n):.6E} | lm loss PPL: 2.5E+01 |"
    yield " validation loss at iteration 400 on test set | lm loss value: 7.0E+00 | lm loss PPL: 1.0E+03 |"


def nanogpt():
    yield "tokens per iteration will be: 491,520"
    for s in range(401):
        if s % 50 == 0:
            yield f"step {s}: train loss 9.0000, val loss {loss(s):.4f}"
        if s % 10 == 0:
            yield f"iter {s}: loss 9.0000, time 250.00ms, mfu 38.00%"


def torchtitan():
    for n in (1, *range(20, 401, 20), *EVERY_50):
        head = f"[rank0]:[titan] 2025-01-01 10:{n // 240:02d}:{n / 4 % 60:06.3f} - root - INFO - ".replace(
            ".", ","
        )
        yield n, f"{head}\x1b[31mstep: {n:2}  \x1b[32mloss:  9.0000  \x1b[36mmemory: 1.2GiB(1.5%)  tps: 5,000"
        if n % 50 == 0:
            yield n, f"{head}\x1b[33mvalidate step: {n:2}  \x1b[32mloss: {loss(n):7.4f}  tps: 9,000\x1b[39m"


@pytest.fixture
def printed(tmp_path):
    def read(lines, end="\n", **options):
        (tmp_path / "slurm-1.out").write_text("\n".join(lines) + end)
        return read_curve(tmp_path / "slurm-1.out", **options)

    return read


def assert_validation_losses(curve):
    assert curve.steps[curve.steps > 0].tolist() == EVERY_50.tolist()
    np.testing.assert_allclose(curve.losses, loss(curve.steps))


@pytest.mark.parametrize("trainer", [llm_c, llm_c_main_log, build_nanogpt, megatron])
def test_the_loss_and_the_lr_of_each_trainer_land_on_the_right_steps(printed, trainer):
    curve = printed(trainer())
    assert_validation_losses(curve)
    np.testing.assert_allclose(curve.lrs, LRS, atol=6e-7)  # a tenth of the change in one step of the cooldown
    assert curve.seconds_per_step == (None if trainer is llm_c_main_log else 0.25)


@pytest.mark.parametrize("lines", [list(nanogpt()), [line for _, line in sorted(set(torchtitan()))]])
def test_a_trainer_that_prints_no_lr_needs_its_schedule(printed, lines):
    with pytest.raises(LogError, match="holds no learning rates"):
        printed(lines)
    curve = printed(lines, lrs=LRS)
    assert_validation_losses(curve)
    assert curve.seconds_per_step == pytest.approx(0.25)


def test_the_training_loss_can_be_asked_for_and_is_not_the_loss_scale(printed):
    assert set(printed(megatron(), loss="lm loss").losses) == {9.0}


def test_lines_of_names_and_values_are_read_whoever_printed_them(printed):
    lines = [
        f"INFO epoch=0 global_step={n}, train_loss={loss(n)}, lr={LRS[n - 1]}" for n in range(10, 401, 10)
    ]
    curve = printed(['{"lr": 0.0006}', "WARNING step 3 of the setup failed", *lines], end="")
    np.testing.assert_allclose(curve.lrs, LRS)
    np.testing.assert_allclose(curve.losses, loss(np.arange(10, 401, 10)))


def test_a_printed_line_cut_off_anywhere_never_gives_a_wrong_number(printed):
    lines = [f"step {n} | loss {loss(n):.4f} | lr {LRS[n - 1]:.3e}" for n in range(10, 301, 10)]
    for cut in range(1, len(lines[-1])):
        curve = printed([*lines[:-1], lines[-1][:-cut]], end="")
        np.testing.assert_allclose(curve.losses, loss(curve.steps))
        np.testing.assert_allclose(curve.lrs, LRS[: len(curve.lrs)], atol=6e-7)


def test_the_validation_loss_that_opens_a_resumed_job_is_not_put_at_another_step(printed):
    lines = list(llm_c())
    checkpoint = lines.index(f"val loss {loss(100):f}")
    assert_validation_losses(printed(lines[: checkpoint + 30] + lines[checkpoint:]))
    assert printed(lines[checkpoint:], warmup=40).steps.tolist() == EVERY_50[2:].tolist()


def test_a_pipeline_stage_that_has_no_loss_is_skipped(printed):
    lines = [f"step: {n}  loss: {value:8.5f}" for n in EVERY_50 for value in (loss(n), -1)]
    np.testing.assert_allclose(printed(lines, lrs=LRS).losses, loss(EVERY_50))


def test_a_side_loss_and_a_peak_lr_on_the_same_line_are_not_taken(printed):
    steps = np.arange(10, 401, 10)
    curve = printed(
        f"iter {n} | max lr 1 | lr {LRS[n - 1]} | mtp_1 loss: 9 | lm loss: {loss(n)}" for n in steps
    )
    np.testing.assert_allclose(curve.losses, loss(steps))
    np.testing.assert_allclose(curve.lrs, LRS)


def test_a_step_that_counts_within_each_epoch_is_refused_and_a_fresh_start_is_not(printed):
    def epoch(before):
        return [f"step {n} loss {loss(before + n)} lr {LRS[before + n - 1]}" for n in range(10, 201, 10)]

    with pytest.raises(LogError, match=r"starts again.*within an epoch.*--step-column"):
        printed(epoch(0) + epoch(200))
    np.testing.assert_allclose(printed(epoch(0) + epoch(0)).lrs, LRS[:200])


@pytest.mark.parametrize(
    ("lrs", "second"),
    [
        ("muon lr {:.4e} | adam lr {:.4e}", "lr 2"),
        ("muon_lr: {:.4e} adam_lr: {:.4e}", "adam_lr"),
        ("lr {:.4e} | lr {:.4e}", "lr 2"),
    ],
)
def test_a_second_learning_rate_is_named_and_can_be_chosen(tmp_path, lrs, second):
    def write(ratio):
        rows = enumerate(LRS, 1)
        lines = (f"step {n} | loss {loss(n)} | {lrs.format(ratio * lr, lr)}\n" for n, lr in rows)
        (path := tmp_path / "train.log").write_text("".join(lines))
        return path

    assert not any("several" in note for note in read_curve(write(1)).notes)
    first, chosen = read_curve(write(50)), read_curve(write(50), lr=second)
    assert (first.peak_lr, chosen.peak_lr) == pytest.approx((0.03, 6e-4))
    assert any(f"--lr-column can choose another: {second!r} (0.0006)." in note for note in first.notes)
    assert not any("several" in note for note in chosen.notes)


COSINE = 5e-4 * cosine(2000, warmup=50, final=0.1).factors()
EVERY_10 = list(range(10, 2001, 10))


@pytest.mark.parametrize(
    ("line", "epochs"),
    [
        ("Epoch:[{epoch}/{epochs}]({count}/{length}), loss: {loss}, lr: {lr:.8f}", 1),
        ("Epoch:[{epoch}/{epochs}]({count}/{length}) loss:{loss} lr:{lr:.12f} epoch_Time:3.0min:", 4),
        ("Epoch [{epoch}/{epochs}], Step [{count}/{length}], Loss: {loss}, LR: {lr:e}", 4),
        ("| epoch {epoch}/{epochs} | {count:5d}/{length:5d} batches | lr {lr:e} | loss {loss}", 2),
        ("10/23 12:00:01 - INFO - Iter(train) [{count:5d}/{length}]  lr: {lr:e}  loss: {loss}", 1),
    ],
)
def test_a_count_of_batches_is_the_step_and_goes_on_over_epochs(printed, line, epochs):
    length = 2000 // epochs
    places = ((n, *divmod(n - 1, length)) for n in EVERY_10)
    curve = printed(
        line.format(epoch=e + 1, epochs=epochs, count=i + 1, length=length, loss=loss(n), lr=COSINE[n - 1])
        for n, e, i in places
    )
    assert (curve.steps.tolist(), curve.planned_steps) == (EVERY_10, 2000)
    np.testing.assert_allclose(curve.lrs, COSINE, atol=1e-8)


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        ("accumulation_steps = 4", "Epoch:[1/1]({}/8000)", {}),
        ("", "Epoch:[1/1]({}/8000)", {"accumulation": 4}),
        ("gradient_accumulation_steps: 4\nmax_steps: 2000", "[{}/8000]", {}),
        ("", "step {}/8000", {"accumulation": 4}),
    ],
)
def test_a_count_of_batches_is_divided_by_the_accumulation(printed, header, line, options):
    lines = (f"{line.format(4 * n)} loss: {loss(n)}, lr: {COSINE[n - 1]}" for n in EVERY_10)
    curve = printed([header, *lines], **options)
    assert (curve.steps.tolist(), curve.planned_steps) == (EVERY_10, 2000)
    np.testing.assert_allclose(curve.lrs, COSINE)


def test_a_bare_count_that_may_be_one_of_batches_is_asked_about(printed):
    lines = [f"{n}/2000 [00:10<00:10, loss={loss(n)}]" for n in EVERY_10[:50]]
    stated = "Gradient Accumulation steps = 4"
    for header, lrs in ((stated, COSINE), ("", COSINE[:500])):
        with pytest.raises(LogError, match="--accumulation"):
            printed([header, *lines], lrs=lrs)
    assert printed([stated, "Total optimization steps = 2000", *lines], lrs=COSINE).steps[-1] == 500
    assert printed([stated, *lines], lrs=COSINE, accumulation=1).steps[-1] == 500


def test_the_first_of_a_list_of_learning_rates_is_read(printed):
    lines = (f"step {n} | loss {loss(n)} | lr: [{COSINE[n - 1]}, 0.02]" for n in EVERY_10)
    np.testing.assert_allclose(printed(lines).lrs, COSINE)


def test_a_progress_bar_between_named_steps_gives_the_learning_rates(printed):
    lines = (
        f"{n}/2000 [00:10<00:10, lr={COSINE[n - 1]}]" + f"\nstep {n}: loss {loss(n)}" * (n % 100 == 0)
        for n in EVERY_10
    )
    np.testing.assert_allclose(printed(lines).lrs, COSINE)


def test_a_bare_count_beside_named_steps_is_not_a_step(printed):
    lines = (f"step {n} loss {loss(n)} lr {COSINE[n - 1]}\n[3/4] loss 9.0" for n in EVERY_10)
    assert printed(lines).losses.tolist() == [loss(n) for n in EVERY_10]


@pytest.mark.parametrize(
    "line",
    [
        ':::MLLOG {{"key": "train_loss", "value": {}, "metadata": {{"samples_count": {samples}, "lr": {}}}}}',
        "INFO {{'name': 'train/loss', 'value': {}, 'lr': {}, 'step': {n}}}",
        "samples_seen={samples} loss={} lr={}",
    ],
)
def test_a_key_names_its_value_and_samples_count_the_steps(printed, line):
    lines = [line.format(loss(n), COSINE[n - 1], n=n, samples=16 * n) for n in EVERY_10]
    curve = printed([':::MLLOG {"key": "global_batch_size", "value": 16, "metadata": {}}', *lines])
    assert (curve.steps.tolist(), curve.losses[-1]) == (EVERY_10, loss(2000))
    np.testing.assert_allclose(curve.lrs, COSINE)


@pytest.mark.parametrize("header", ["  lr_warmup_iters ...... 0", "warmup_steps=0, warmup_ratio=0.0"])
def test_a_warmup_that_is_stated_to_be_0_is_read_unless_another_setting_gives_one(printed, header):
    lrs = 2e-4 * cosine(2000, warmup=0, final=0.1).factors()
    lines = [f"iteration {n}/ 2000 | learning rate: {lrs[n - 1]:E} | lm loss: {loss(n)}" for n in EVERY_10]
    np.testing.assert_allclose(printed([header, *lines]).lrs, lrs, rtol=1e-5)
    for other in ("lr_warmup_fraction ... 0.002", "lr_warmup_samples ... 64"):
        with pytest.raises(LogError, match="--warmup"):
            printed([header, other, *lines])


@pytest.mark.parametrize(
    "step",
    [
        lambda n: f'"num_updates": "{n:g}"',
        lambda n: f"iter {n:.1e}/1e6",
        lambda n: f"iter {n / 1e6}M",
        lambda n: f"step {n:,}".replace(",", "\u202f"),
    ],
)
def test_a_step_may_have_an_exponent_or_a_unit(printed, step):
    steps = list(range(100_000, 1_000_001, 100_000))
    curve = printed((f"{step(n)}, val_loss: {loss(n)}" for n in steps), lrs=np.ones(10**6))
    assert curve.steps.tolist() == steps


def test_beside_a_decimal_comma_a_point_groups_the_digits_of_a_step(printed):
    lines = (f"step {n:_} | loss {loss(n):.3f}".replace(".", ",").replace("_", ".") for n in EVERY_10)
    curve = printed(lines, lrs=COSINE)
    assert (curve.steps.tolist(), curve.losses[-1]) == (EVERY_10, 3.179)
