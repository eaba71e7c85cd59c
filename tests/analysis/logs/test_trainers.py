"""The real output of other trainers, and lines in the layouts of those that need a GPU."""

import csv
import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
from pages import prose

from lrplan.analysis import LogError, read_curve
from lrplan.scheduler import cosine, wsd

REAL = Path(__file__).parents[2] / "fixtures" / "logs"
EVALUATED = list(range(20, 201, 20))
LRS = 1e-3 * wsd(2000, warmup=100).factors()
FLAGS = ("--steps", 2000, "--lr", 1e-3, "--warmup", 100)


def text_of(name):
    return gzip.decompress((REAL / f"{name}.gz").read_bytes()).decode()


def validation_in(table):
    return [float(row["val_loss"]) for row in csv.DictReader(text_of(table).splitlines()) if row["val_loss"]]


def loss(step, more=0.0):
    return round(2.5 + 8 / (step + 1) ** 0.5 + more, 4)


def val(step):
    return loss(step, 0.05)


@pytest.fixture
def save(tmp_path):
    def write(lines, name="job.log"):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        return tmp_path / name

    return write


def assert_validation(curve, first=200):
    steps = list(range(first, 2001, 200))
    assert (curve.steps.tolist(), curve.losses.tolist()) == (steps, [val(n) for n in steps])
    assert "restart" not in " ".join(curve.notes)


@pytest.mark.parametrize("kind", ["bar", "no bar", "buffered"])
def test_the_console_of_transformers_gives_the_curve_of_its_trainer_state(save, kind):
    lines = text_of("transformers-no-bar.log" if kind == "no bar" else "transformers.log").splitlines()
    if kind == "buffered":  # standard output reaches the file after the bars on standard error
        lines.sort(key=lambda line: "{'" in line)
    curve, state = read_curve(save(lines)), json.loads(text_of("trainer_state.json"))["log_history"]
    for key, steps, values in (("eval_loss", curve.steps, curve.losses), ("loss", *curve.training[2:4])):
        assert steps.tolist() == [row["step"] for row in state if key in row]
        np.testing.assert_allclose(values, [row[key] for row in state if key in row], atol=6e-4)
    np.testing.assert_allclose(curve.lrs, np.interp(range(200), [0, 30, 200], [0, 0.03, 0]), atol=1e-5)
    assert (curve.planned_steps, curve.parameters) == (200, 2500)


def test_the_console_of_a_running_transformers_job_needs_its_bar(save):
    lines = text_of("transformers.log").splitlines()
    assert read_curve(save(lines[: len(lines) * 3 // 4])).steps.tolist() == EVALUATED[:7]
    with pytest.raises(LogError, match=r"no line that names a step.*trainer_state\.json"):
        read_curve(save(text_of("transformers-no-bar.log").splitlines()[:50]))


def test_a_bar_that_is_drawn_only_before_each_row_gives_its_step(save):
    lines = [
        line
        for n in range(50, 2001, 50)
        for line in (
            f" {n // 20}%|###| {n}/2000 [00:10<00:10,  5.00it/s]",
            str({"loss": loss(n), "grad_norm": 1.0, "learning_rate": float(LRS[n - 1]), "epoch": n / 1000}),
        )
    ]
    curve = read_curve(save(lines))
    assert (curve.steps.tolist(), curve.losses[-1]) == (list(range(50, 2001, 50)), 2.6788)


def test_lightnings_table_counts_from_0_and_gives_the_lrs_of_its_scheduler():
    curve = read_curve(REAL / "lightning.csv.gz")
    assert (curve.steps.tolist(), curve.losses.tolist()) == (EVALUATED, validation_in("lightning.csv"))
    np.testing.assert_allclose(curve.lrs, [0.03 * min((n + 1) / 30, 1, (200 - n) / 40) for n in range(200)])
    assert (curve.name, curve.training.column) == ("lightning", "train_loss_step")


def test_lightnings_bar_counts_batches_over_epochs_and_needs_the_accumulation():
    with pytest.raises(LogError, match="--accumulation"):
        read_curve(REAL / "lightning.log.gz", lrs=np.ones(400))
    curve = read_curve(REAL / "lightning.log.gz", lrs=np.ones(200), accumulation=2)
    assert curve.steps.tolist() == EVALUATED
    np.testing.assert_allclose(curve.losses, validation_in("lightning.csv"), atol=6e-3)


def test_litgpts_table_counts_micro_batches_and_needs_the_accumulation(cli):
    path = REAL / "litgpt.csv.gz"
    assert "--accumulation" in cli("plan", path, "--to-steps", 400).err
    assert "--accumulation 2" in " ".join(
        cli("plan", path, "--to-steps", 400, "--accumulation", 2).out.split()
    )
    curve = read_curve(path, accumulation=2)
    assert (curve.steps.tolist(), curve.tokens_per_step) == (EVALUATED, 64)
    np.testing.assert_allclose(curve.lrs, 1e-3 * cosine(200, 30, 0.1).factors(), atol=2e-5)


def test_litgpt_prints_its_validation_at_a_count_of_micro_batches(cli):
    path = REAL / "litgpt.log.gz"
    curve = read_curve(path, lrs=np.ones(200))
    assert curve.steps.tolist() == EVALUATED
    np.testing.assert_allclose(curve.losses, validation_in("litgpt.csv"), atol=6e-5)
    assert (curve.planned_steps, curve.tokens_per_step, curve.parameters) == (200, 64, 5360)
    assert read_curve(path, loss="loss train", lrs=np.ones(200)).steps.tolist() == list(range(5, 201, 5))
    assert "states --steps 200 --warmup 30" in cli("plan", path, "--to-steps", 400).err
    result = cli("plan", path, "--to-steps", 400, "--lr", 1e-3, "--schedule", "cosine")
    assert result.code == 0 and "at step 30; cosine decay from 1e-3 to 0 at step 200" in prose(result.out)


def test_olmo_core_prints_records_of_several_lines_and_each_evaluation_before_its_record():
    curve = read_curve(REAL / "olmo-core.log.gz")
    printed = re.findall(r"c4-validation/CE loss=(\S+)", text_of("olmo-core.log"))
    assert (curve.steps.tolist(), curve.losses.tolist()) == (EVALUATED, list(map(float, printed)))
    assert curve.training.steps.tolist() == [1, *range(10, 201, 10)]
    np.testing.assert_allclose(curve.lrs, 0.01 * cosine(200, 30, 0.1).factors(), atol=2e-4)
    assert (curve.parameters, curve.tokens_per_step, curve.weight_decay) == (15408, 128, 0.1)
    assert curve.grad_norms.values[-1] == 2.353


def nanochat(lrs=LRS / 1e-3):
    yield "Number of parameters: 560,988,160"
    yield "Total batch size 524,288 => gradient accumulation steps: 4"
    for n in range(0, 2000, 50):
        if n % 200 == 0:
            yield f"Step {n:05d} | Validation bpb: {loss(n) / 3:.4f}"
        yield (
            f"step {n:05d}/02000 ({n / 20:.2f}%) | loss: {loss(n):.6f} | lrm: {lrs[n]:.2f} | dt: 100.00ms | "
            "tok/sec: 1,084,000 | mfu: 48.12 | total time: 1.20m"
        )


def later_stages():
    for n in range(0, 300, 10):
        yield f"step {n:05d} ({n / 3:.2f}%) | loss: {1.2 + 0.6 / (n + 10):.6f} | lrm: 1.00 | dt: 100.00ms"
    for n in range(0, 700, 50):
        yield f"Step {n:05d} | Validation loss: {0.9 + 1 / (n + 20):.6f}"
        yield f"Step {n:05d}/00700 | Training loss: {0.8 + 1 / (n + 20):.6f}| lrm: {1 - n / 700:.6f}"


def test_nanochats_multiplier_is_a_factor_on_the_given_lr(save, cli):
    true = wsd(2000, warmup=0, cooldown=0.4).factors()
    path = save(nanochat(true))
    with pytest.raises(LogError, match=r"'lrm', which is a multiplier.*--lr"):
        read_curve(path)
    curve = read_curve(path, base_lr=3e-4)
    np.testing.assert_allclose(curve.lrs, 3e-4 * true[: len(curve.lrs)], atol=2e-6)
    assert (curve.parameters, curve.tokens_per_step, curve.planned_steps) == (560_988_160, 524_288, 2000)
    for more in ((), ("--steps", 2000, "--warmup", 0), ("--lr-column", "lrm")):
        plans = cli("plan", path, "--to-steps", 4000, "--lr", 3e-4, *more, "--json").json["plans"]
        assert plans[0]["start"] == 1200


def test_bits_per_byte_can_be_chosen_and_keeps_its_unit(save):
    path = save(nanochat())
    assert "'validation bpb'" in " ".join(read_curve(path, lrs=LRS).notes)
    curve = read_curve(path, loss="Validation bpb", lrs=LRS)
    assert (len(curve.steps), curve.losses[-1], curve.unit) == (10, 0.8962, "bits per byte")
    assert "is in bits per byte" in " ".join(curve.notes)


def test_a_file_of_three_stages_is_refused_until_one_is_chosen(save, cli):
    path = save([*nanochat(), *later_stages()])
    with pytest.raises(LogError, match=r"3 stages.*--stage"):
        read_curve(path, base_lr=1e-3)
    curve = read_curve(path, base_lr=1e-3, stage=1)
    assert (len(curve.steps), curve.losses[-1]) == (40, 2.6811)
    assert re.search("stage 1 of 3.*2: steps 0 to 290.*3: steps", " ".join(curve.notes))
    second, third = (read_curve(path, base_lr=1e-3, stage=n) for n in (2, 3))
    assert (second.steps[-1], second.planned_steps, second.parameters) == (290, None, None)
    assert (third.column, third.steps[-1], third.planned_steps) == ("validation loss", 650, 700)
    assert "--stage 3" in cli("plan", path, "--to-steps", 1400, "--lr", 1e-3, "--stage", 3).out
    with pytest.raises(LogError, match="has 3 stages, so there is no stage 4"):
        read_curve(path, stage=4)


def modded_nanogpt():
    yield from ("    val_loss_every = 200 # steps", "    val_loss = 0", "    weight_decay : float = 0.1")
    yield "# this reaches val_loss 3.28 at step 1300"
    yield """print0(f"step:{step+1}/{steps} train_loss:{loss.item():.4f} time:{ms:.0f}ms")"""
    yield "def __init__(self, params, lr=0.02, weight_decay=0.01, steps=5):"
    for n in range(0, 2001, 200):
        yield f"step:{n}/2000 val_loss:{val(n)} train_time:{100 * n}ms step_avg:100.00ms"
        yield f"step:{n + 1}/2000 train_time:{100 * n}ms step_avg:100.00ms" * (n < 2000)


@pytest.mark.parametrize(
    "tail", ["", "after_quantising val_loss:2.9000", "int8 roundtrip at step:2000 val_loss:2.9000"]
)
def test_source_code_above_a_log_and_a_summary_below_it_are_no_rows(save, tail):
    curve = read_curve(save([*modded_nanogpt(), tail]), lrs=LRS)
    assert_validation(curve, first=0)
    assert len(curve.notes) == 1
    assert (curve.weight_decay, curve.seconds_per_step) == (0.1, 0.1)


def fairseq(as_json):
    for n in range(50, 2001, 50):
        stats = {"loss": loss(n), "ppl": 9.1, "bsz": 60 + n % 7, "num_updates": n, "lr": float(LRS[n - 1])}
        head = "2020-01-01 00:00:00 | INFO | "
        if as_json:
            row = {"epoch": 1, "update": n / 4000} | {key: str(value) for key, value in stats.items()}
            yield f"{head}train_inner | {json.dumps(row)}"
        else:
            pairs = ", ".join(f"{key}={value}" for key, value in stats.items())
            yield f"{head}train_inner | epoch 001:  {n:5d} / 4000 {pairs}"
        if n % 200 == 0 and as_json:
            row = {"epoch": 1, "valid_loss": str(val(n)), "valid_num_updates": str(n), "valid_best_loss": "1"}
            yield f"{head}valid | {json.dumps(row)}"
        elif n % 200 == 0:
            yield f"{head}valid | epoch 001 | valid on 'valid' subset | loss {val(n)} | num_updates {n}"


@pytest.mark.parametrize("as_json", [True, False])
def test_fairseq_prints_losses_in_bits_after_a_prefix(save, as_json):
    curve = read_curve(save(fairseq(as_json)))
    assert_validation(curve)
    np.testing.assert_allclose(curve.lrs, LRS, atol=1e-9)
    assert (curve.unit, len(curve.training.steps)) == ("bits", 40)


def test_torchtitans_structured_log_names_each_value_by_its_event(save):
    events = [(n, "train.loss", loss(n)) for n in range(50, 2001, 50)]
    events += [
        (n, *pair) for n in range(200, 2001, 200) for pair in (("eval.loss", val(n)), ("eval.ppl", 15))
    ]
    rows = [
        json.dumps({"rank": 0, "step": n, "event_name": name, "value": v}) for n, name, v in sorted(events)
    ]
    curve = read_curve(save(rows), lrs=LRS)
    assert_validation(curve)
    assert curve.column == "eval.loss"


@pytest.mark.parametrize(
    ("header", "stated"),
    [
        (
            "tokens per iteration will be: 491,520\nnumber of parameters: 123.65M\nweight_decay = 1e-1\n"
            "max_iters = 600000\neval_iters = 200\nOverriding: max_iters = 5000",
            (5000, 491_520, 123_650_000, 0.1),
        ),
        (
            "| sequence length T | 1024 |\n| total_batch_size | 524288 |\n| weight_decay | 1.000000e-01 |\n"
            "| max_steps | -1 |\n| num_parameters | 124475904 |",
            (None, 524_288, 124_475_904, 0.1),
        ),
        (
            "  end_weight_decay ...... 0.2\n  global_batch_size ...... 512\n  seq_length ...... 2048\n"
            "  train_iters ...... 9000\n  weight_decay ...... 0.1\n"
            "Total number of parameters in billions: 1.31",
            (9000, 512 * 2048, 1_310_000_000, 0.1),
        ),
        (
            "INFO - Model llama3 8B size: 8,030,261,248 total parameters\nINFO - Trainer is initialized with "
            "local batch size 1, global batch size 8, sequence length 8192, total steps 3000 (warmup 200)",
            (3000, 65_536, 8_030_261_248, None),
        ),
        ("weight_decay: 0.1\nweight_decay: 0.2\nmax_steps: 100\nTotal batch size = 32", (None,) * 4),
    ],
    ids=["nanoGPT", "llm.c", "Megatron", "torchtitan", "contradictory"],
)
def test_what_a_header_states_is_used(save, header, stated):
    curve = read_curve(save([header, *(f"step {n} loss {loss(n)}" for n in range(50, 2001, 50))]), lrs=LRS)
    assert (curve.planned_steps, curve.tokens_per_step, curve.parameters, curve.weight_decay) == stated


def test_a_resumed_megatron_log_is_asked_once_for_all_that_it_needs(save, cli):
    lrs = 1e-3 * cosine(2001, warmup=100).factors()
    path = save(
        f" iteration {n:8d}/    2000 | consumed samples: {64 * n} | learning rate: {lrs[n]:.6E} | "
        f"lm loss: {loss(n):.6E} |"
        for n in range(310, 2001, 10)
    )
    refusal = cli("plan", path, "--to-steps", 4000)
    assert refusal.code == 2 and all(flag in refusal.err for flag in ("--lr,", "--warmup", "--steps 2000"))
    assert cli("plan", path, "--to-steps", 4000, *FLAGS[2:], "--schedule", "cosine").code == 0


@pytest.mark.parametrize(
    "line",
    [
        "[eval] iter {n}: train {train} val {val} lr {lr}",
        "step {n}: loss train {train}, val {val}, lr {lr} | acc train 0.31, val 0.29",
        "step\u00a0{n} | val\u00a0loss\u00a0{val} | lr\u00a0{lr}",
        "Epoch [1/1], Step [{n}/2000], Val Loss: {val}, LR: [{lr}]",
        "[step={n}/2000,epoch=0]\n    optim/learning_rate_group0={lr}\n    eval/pile/CrossEntropyLoss={val}",
        "Evaluating at step {n}\nloss: {val}\nlearning rate: {lr}",
        "{n} | loss {train} | lr {lr}\nstep {n}: val loss {val}",
        "step {n}: val loss {val}, lr {lr}\n#{n}0 loss 9.0 lr 0.5",
        'INFO:root:{{"step": {n}, "train": {{"loss": {train}}}, "val": {{"loss": {val}}}, "lr": {lr}}}',
        "it {n} val_loss=tensor({val}, device='cuda:0') lr=np.float64({lr})",
        "step {n:,} | kl loss 0.1 | val loss {val} | 250 ms/step | samples per step 64 | lr {lr}",
    ],
)
def test_lines_that_people_write_themselves_are_read(save, line):
    rows = (line.format(n=n, train=loss(n), val=val(n), lr=LRS[n - 1]) for n in range(200, 2001, 200))
    curve = read_curve(save(rows), warmup=100)
    assert_validation(curve)
    assert curve.training is None or curve.training.values[-1] == 2.6788
    np.testing.assert_allclose(curve.lrs[100:], LRS[100:], atol=1e-9)


def test_flags_name_the_words_of_a_printed_log(save):
    path = save(f"batch {n} | objective: {val(n)} | eta {LRS[n - 1]}" for n in range(200, 2001, 200))
    assert_validation(read_curve(path, loss="objective", lr="eta", step="batch", warmup=100))
