"""`lrplan scale` on made-up runs, whose valley has another shape than the one that is fitted."""

import importlib
import itertools
import math
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from training import RECIPE, train_words

from lrplan.analysis import LogError, LossCurve, advise_scale
from lrplan.analysis.sweeps.scale.sources import Gathered
from lrplan.analysis.sweeps.scale.table import read_table
from lrplan.analysis.sweeps.scale.trials import Trial, Trials
from lrplan.models import ModelConfig
from lrplan.records import Run
from lrplan.scheduler import wsd
from lrplan.train.jobs.job import train_job
from lrplan.train.sweep.axes import ScaleTarget
from lrplan.train.sweep.scaled import scale_up

TARGET = {"to_parameters": 1e9, "to_tokens": 2e10}
WORDS = ("--to-parameters", "1B", "--to-tokens", "20B")
COLUMNS = ("parameters", "tokens", "batch_tokens", "lr", "loss")
LRS = (5e-4, 1e-3, 2e-3, 4e-3, 8e-3, 1.6e-2)


def truth(parameters, tokens):
    """Neither exponent of size is the assumed one."""
    size, length = parameters / 1e8, tokens / 4e9
    return {
        "lr": 3e-3 * size**-0.3 * length**0.1,
        "batch_tokens": 2.5e5 * size**0.1 * length**0.4,
        "weight_decay": 0.1 * length**-0.3,
        "loss": 1.8 + 0.7 * size**-0.3 + 0.6 * length**-0.35,
    }


def runs(
    sizes=(3e7, 1e8, 2e8), lengths=(1e9, 3e9, 9e9), batches=(3e4, 1e5, 3e5, 1e6), lrs=LRS, decays=(None,)
):
    noise, rows = np.random.default_rng(0), []
    for size, tokens, batch, lr, decay in itertools.product(sizes, lengths, batches, lrs, decays):
        best = truth(size, tokens)
        off = math.log(batch / best["batch_tokens"])
        loss = best["loss"] + 0.015 * off**2 + 0.03 * (math.log(lr / best["lr"]) - 0.5 * off) ** 2
        loss += 0 if decay is None else 0.01 * math.log(max(decay, 0.005) / best["weight_decay"]) ** 2
        row = dict(
            zip(COLUMNS, (size, tokens, batch, lr, round(loss + noise.normal(0, 0.001), 5)), strict=True)
        )
        rows.append(row if decay is None else row | {"weight_decay": decay})
    return rows


def kinds(advice):
    return {note.kind for note in advice.notes}


def test_the_advice_finds_a_known_law_and_each_interval_holds_it():
    advice = advise_scale(runs(decays=(0, 0.03, 0.1, 0.3)), **TARGET)
    for name, value in truth(1e9, 2e10).items():
        low, high = advice.interval[name]
        assert low < value < high < 4 * low
        assert getattr(advice, name) == pytest.approx(value, rel=0.01 if name == "loss" else 0.2)
    low, high = advice.near_best["lr"]
    assert math.log(high / low) == pytest.approx(2 * math.sqrt(0.005 / 0.03), rel=0.25)
    assert advice.beyond == pytest.approx({"parameters": 5, "tokens": 20 / 9})
    assert (advice.needed, kinds(advice), len(advice.checks)) == ((), {"counted"}, 3)


@pytest.mark.parametrize("batches", [(3e4, 1e5, 3e5, 1e6), (1e5, 3e5)])
def test_a_fixed_batch_gets_its_own_learning_rate_and_loss(batches):
    advice, best = advise_scale(runs(batches=batches), **TARGET, to_batch_tokens=1e5), truth(1e9, 2e10)
    off = math.log(1e5 / best["batch_tokens"])
    assert advice.batch_tokens == 1e5
    assert advice.lr == pytest.approx(best["lr"] * math.exp(off / 2), rel=0.25)
    assert advice.loss == pytest.approx(best["loss"] + 0.015 * off**2, abs=0.03)


def test_the_test_on_the_largest_size_has_no_look_at_its_runs():
    rows = runs()
    odd = [r | {"lr": r["lr"] * 5, "loss": r["loss"] - 0.1} if r["parameters"] == 2e8 else r for r in rows]
    for plain, shifted in zip(*(advise_scale(each, **TARGET).checks for each in (rows, odd)), strict=True):
        assert plain["lr"] == shifted["lr"]
        assert plain["excess"] < 0.01 < 0.02 < shifted["excess"]
        assert shifted["loss_error"] == pytest.approx(plain["loss_error"] + 0.1)
    assert "test" in kinds(advise_scale(odd, **TARGET))


def test_an_interval_covers_what_the_test_on_the_largest_size_missed():
    odd = [row | {"loss": row["loss"] - 0.1 * (row["parameters"] == 2e8)} for row in runs()]
    plain, wide = (np.ptp(advise_scale(rows, **TARGET).interval["loss"]) for rows in (runs(), odd))
    assert plain < 0.2 < wide


def test_sizes_close_together_say_what_is_assumed_and_give_a_wider_interval():
    close, apart = (advise_scale(runs(sizes=(least, 1.25e8)), **TARGET) for least in (1e8, 1e7))
    assert kinds(close) - kinds(apart) == {"assumed"}
    assert np.ptp(close.interval["loss"]) > 3 * np.ptp(apart.interval["loss"])


def test_each_batch_has_its_price():
    advice, best = advise_scale(runs(), **TARGET), truth(1e9, 2e10)
    for row in advice.batch_costs:
        off = math.log(row["batch_tokens"] / best["batch_tokens"])
        assert row["steps"] == 2e10 // row["batch_tokens"]
        assert row["loss"] - advice.loss == pytest.approx(0.015 * off**2, rel=0.6, abs=0.005)
    # 5% of the tokens are worth 0.006 nats, which is a factor of 1.9 in the batch.
    assert advice.largest_batch == pytest.approx(1.9 * best["batch_tokens"], rel=0.25)


def ladder(embeddings=0, ratios=(5, 20, 80)):
    """With no settings. Under 6ND FLOPs, the best size is BEST x the square root of the budget."""
    noise, rows = np.random.default_rng(0), []
    for width, ratio in itertools.product((256, 384, 512, 768, 1024), ratios):
        size = 12 * width**3 // 64
        loss = 1.7 + 400 * size**-0.33 + 1100 * (ratio * size) ** -0.33 + noise.normal(0, 0.002)
        rows.append({"parameters": size + embeddings * width * 50_000, "tokens": ratio * size, "loss": loss})
        rows[-1] |= {"width": width, "vocab": 50_000} if embeddings else {}
    return rows


BEST = (400 / 1100) ** (1 / 0.66) / math.sqrt(6)


def test_a_budget_a_hundred_times_the_largest_gets_its_best_size():
    flops = 100 * max(6 * row["parameters"] * row["tokens"] for row in ladder())
    advice = advise_scale(ladder(), flops=flops)
    low, high = advice.near_best["parameters"]
    assert low < advice.parameters == pytest.approx(BEST * math.sqrt(flops), rel=0.25)
    assert 6 * advice.parameters * advice.tokens == pytest.approx(flops)
    assert math.log(high / low) == pytest.approx(2 * math.sqrt(0.01 / 0.33), rel=0.2)
    dearer = [row | {"flops": 12 * row["parameters"] * row["tokens"]} for row in ladder()]
    assert advise_scale(dearer, flops=2 * flops).parameters == advice.parameters


def test_runs_far_from_the_efficient_ratio_have_little_say_in_the_size():
    rows = ladder(ratios=(0.3, 5, 20, 80))
    starved = [row | {"loss": row["loss"] + 0.15 * (row["tokens"] < row["parameters"])} for row in rows]
    assert advise_scale(starved, flops=1e21).parameters == pytest.approx(BEST * math.sqrt(1e21), rel=0.15)


def test_a_mistyped_loss_in_a_ladder_is_named():
    rows = ladder()
    rows[7]["loss"] -= 0.3
    assert any(note.startswith("Row 8 is 0.") for note in advise_scale(rows, flops=1e21).notes)


def test_a_budget_keeps_the_one_ratio_that_a_ladder_has():
    advice = advise_scale(ladder(ratios=[50]), flops=1e21)
    assert (advice.tokens / advice.parameters, advice.near_best) == (pytest.approx(50, rel=0.02), {})


@pytest.mark.parametrize("embeddings", [1, 2])
def test_the_width_and_the_vocabulary_take_the_embedding_out_of_the_sizes(embeddings):
    size, rows = 12 * 2048**3 // 64, ladder(embeddings)
    advice = advise_scale(rows, to_parameters=size + embeddings * 2048 * 50_000, to_tokens=4e10)
    assert advice.loss == pytest.approx(1.7 + 400 * size**-0.33 + 1100 * 4e10**-0.33, abs=0.015)
    assert "The second fits" in advice.notes[-1]


@pytest.mark.parametrize(
    ("grid", "more", "unknown"),
    [
        ({"sizes": [1e8]}, {}, "lr"),
        ({"lengths": [3e9]}, {}, "lr"),
        ({"sizes": [1e8], "lengths": [3e9], "batches": [2e5]}, {}, "lr"),
        ({"lrs": [5e-4, 1e-3], "batches": [2e5]}, {}, "lr"),
        ({"batches": [2e5]}, {}, "batch_tokens"),
        ({"batches": [2e5], "decays": [0.1, 0.5]}, {}, "weight_decay"),
    ],
)
def test_what_is_not_determined_is_as_tried_until_the_named_runs_are_added(grid, more, unknown):
    rows = runs(**grid)
    advice = advise_scale(rows, **TARGET, **more)
    assert advice.interval[unknown] is None
    assert getattr(advice, unknown) == advice.held[unknown] in {row[unknown] for row in rows}
    for _ in range(4):  # a wider grid may find its best at the edge again
        for each in (each for each in advice.needed if each.settles == unknown):
            assert each.parameters * each.tokens <= 3e17
            rows += runs(
                [each.parameters], [each.tokens], each.batch_tokens, each.lr, each.weight_decay or [None]
            )
        if (advice := advise_scale(rows, **TARGET, **more)).interval[unknown]:
            return
    pytest.fail(f"{unknown} is still unknown")


def test_a_batch_that_was_never_tried_gets_no_forecast():
    advice = advise_scale(runs(batches=[2e5]), **TARGET, to_batch_tokens=8e5)
    assert (advice.loss, advice.interval["lr"], advice.needed[0].settles) == (None, None, "batch_tokens")


def test_sizes_without_the_embedding_stay_as_they_are():
    rows = [
        row | {"width": round((row["parameters"] / 12 * 64) ** (1 / 3)), "vocab": 8000} for row in ladder()
    ]
    told, plain = (advise_scale(each, flops=1e21) for each in (rows, ladder()))
    assert (told.parameters, told.loss) == (plain.parameters, plain.loss)
    assert "The first fits" in told.notes[-1]


def test_a_ladder_answers_only_for_its_own_tokens_per_parameter():
    rows = [row for size in (5e7, 1e8, 2e8) for row in runs([size], [20 * size])]
    assert advise_scale(rows, **TARGET).lr == pytest.approx(truth(1e9, 2e10)["lr"], rel=0.25)
    other = advise_scale(rows, to_parameters=1e9, to_tokens=1e11)
    assert (set(other.held), other.loss) == ({"lr", "batch_tokens"}, None)


def test_a_batch_that_grows_with_the_size_is_continued_and_not_called_best():
    rows = [row for size in (3e7, 1e8, 2e8) for row in runs([size], batches=[20 * math.sqrt(size)])]
    advice = advise_scale(rows, **TARGET)
    assert (advice.interval["batch_tokens"], advice.held["batch_tokens"]) == (
        None,
        pytest.approx(632_456, rel=0.01),
    )
    assert advice.lr == pytest.approx(truth(1e9, 2e10)["lr"], rel=0.25)


@pytest.mark.parametrize("loss", [math.nan, 7.0])
def test_the_advice_keeps_away_from_runs_that_diverged(loss):
    rows = [row | {"loss": loss} if row["lr"] >= 4e-3 else row for row in runs()]
    advice = advise_scale(rows, to_parameters=2e8, to_tokens=1e11)
    assert 1.5e-3 < advice.lr <= 2e-3 < advice.interval["lr"][1] <= 4.001e-3
    assert "edge" in kinds(advice)
    assert advice.near_best["lr"][1] <= 2.001e-3


def test_a_divergence_counts_by_its_batch_and_its_warmup():
    def edge(batch, warmup):
        rows = [row | {"warmup": 1000} for row in runs(batches=[3e5], lrs=LRS[:4])]
        rows.append(rows[-1] | {"lr": 8e-3, "loss": math.nan, "warmup": warmup})
        return advise_scale(rows, to_parameters=2e8, to_tokens=2e10, to_batch_tokens=batch).diverges_at

    assert [edge(3e5, 500), edge(7.5e4, 1000), edge(1.2e6, 1000)] == pytest.approx([8e-3, 4e-3, 8e-3])
    assert edge(3e5, 100) is None


def test_a_failure_below_the_best_learning_rate_marks_no_edge():
    rows = [row | {"loss": math.nan} if row["lr"] == 5e-4 else row for row in runs()]
    advice = advise_scale(rows, **TARGET)
    assert (advice.diverges_at, advice.lr) == (None, pytest.approx(truth(1e9, 2e10)["lr"], rel=0.2))


def one_at_a_time(optimizer, lrs=(4e-3, 1.6e-2), diverges=1, swept=(1.3e8, 3e8)):
    """About a baseline that is the best at every size. A momentum of 0.99 diverges."""
    rows, base = [], {"lr": 8e-3, "weight_decay": 0.1, "batch_tokens": 2**19}
    tried = {"lr": lrs, "weight_decay": (0.05, 0.2), "batch_tokens": [2**20], "momentum": (0.9, 0.99)}
    changes = [{key: value} for key, values in tried.items() for value in values]
    for size, ratio in itertools.product((1.3e8, 3e8), (20, 40, 80)):
        for change in [{}, *changes] if size in swept else [{}]:
            row = {key: change.get(key, value) for key, value in base.items()}
            loss = 1.8 + 400 * size**-0.33 + 1100 * (ratio * size) ** -0.33 + 0.01 * ("momentum" in change)
            loss += 0.02 * sum(math.log(row[key] / base[key]) ** 2 for key in base)
            row["loss"] = 7.5 if row["lr"] >= diverges or change.get("momentum") == 0.99 else loss
            rows.append(row | {"parameters": size, "tokens": ratio * size, "changed": str(change)})
    return [row | {"optimizer": optimizer, "warmup": 100} for row in rows]


@pytest.mark.parametrize(
    "rows",
    [
        one_at_a_time("adamw"),
        one_at_a_time("muon"),
        one_at_a_time("muon", diverges=1.6e-2),
        one_at_a_time("muon", diverges=1.6e-2, swept=[1.3e8]),
        one_at_a_time("muon", lrs=(1.6e-2, 3.2e-2), diverges=3.2e-2),
    ],
    ids=["AdamW", "Muon", "a cliff", "one size swept", "the best is the lowest"],
)
def test_settings_that_were_the_best_at_every_size_are_kept(rows):
    advice = advise_scale(rows, to_parameters=1.2e9, to_tokens=2.4e10)
    assert (advice.lr, advice.weight_decay) == pytest.approx((8e-3, 0.1), rel=0.2)


def test_a_failure_at_the_best_learning_rate_counts_if_the_warmup_may_have_caused_it():
    rows = [row | {"warmup": None} for row in one_at_a_time("muon")]
    assert advise_scale(rows, to_parameters=3e8, to_tokens=6e9).diverges_at == pytest.approx(8e-3)


def test_the_settings_of_our_own_runs_follow_the_width_though_the_mlp_is_rounded(store, tmp_path):
    trials = []
    for width, lr in itertools.product((16, 32, 64), np.geomspace(1e-3, 0.064, 7)):
        folder = tmp_path / str(width)
        job = train_job(store, folder, RECIPE | {"width": width})
        if not folder.exists():
            folder.mkdir()
            job.run.save()
        loss = 3 + 5 / width + 0.02 * math.log(lr * width / 0.256) ** 2
        trials.append(Trial(job.model.body_parameters, 960, 96, lr, loss, 0.1, str(folder)))
    advice, _ = scale_up(Gathered(Trials.of(trials), ()), ScaleTarget(to_width=256, to_tokens=960))
    assert advice.lr == pytest.approx(0.256 / 256, rel=0.25)


def test_logs_give_the_answer_of_their_table_and_an_unfinished_one_is_named():
    rows = runs(lengths=(1e9, 3e9), batches=[1e6], lrs=(2e-3, 4e-3, 8e-3, 1.6e-2))

    def curve(row, until=1.0, **facts):
        steps = round(row["tokens"] / 1e6)
        at = np.linspace(0.1, until, 10) * steps
        facts = {"parameters": int(row["parameters"]), "tokens_per_step": 1e6, "name": "log"} | facts
        return LossCurve(row["lr"] * wsd(steps).factors(), at.round(), row["loss"] + 1 - at / steps, **facts)

    advice = advise_scale([*map(curve, rows), curve(rows[0], 0.5)], **TARGET)
    table = advise_scale(rows, **TARGET)
    assert (advice.lr, advice.loss) == pytest.approx((table.lr, table.loss))
    assert "left_out" in kinds(advice) - kinds(table)
    with pytest.raises(LogError, match="does not state its parameters"):
        advise_scale(curve(rows[0], parameters=None), **TARGET)


ROWS = runs(sizes=(3e7, 2.15e8), lengths=(1e9, 4e9), batches=[2e5], lrs=LRS[1:])
ROWS[4]["loss"] = math.nan
CLEAN = ",".join(COLUMNS) + "\n" + "".join(",".join(f"{v:.12g}" for v in row.values()) + "\n" for row in ROWS)


def scale(cli, folder, text, *words, encoding="utf-8"):
    (folder / "runs.csv").write_text(text, encoding=encoding)
    return cli("scale", folder / "runs.csv", *(words or WORDS), "--json")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ",").replace("215000000", "215.000.000"),
        CLEAN.replace(",", "\t").upper().replace("200000\t", "200,000\t"),
        CLEAN.replace("215000000", "215M").replace("4000000000", "4 b").replace("1000000000", '"1,000M"'),
        "My sweep, in March\n\n" + CLEAN.replace("\n", "\r\n,,,,\r\n").replace("nan", "diverged"),
        CLEAN.replace(",tokens,batch_tokens,lr", ",Tokens (B),Batch Tokens,Learning rate").replace(
            "000000000", ""
        ),
        "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.splitlines()),
        CLEAN.replace("2000", "２０００") + "Total,,,0.1,60\n",
        "\n".join([CLEAN.splitlines()[0], *reversed(CLEAN.splitlines()[1:])]),
    ],
    ids=["German", "tabs", "units", "title", "names", "Markdown", "wide digits and a total", "reversed"],
)
def test_a_table_as_people_save_it_gives_the_same_answer(cli, tmp_path, text):
    clean = scale(cli, tmp_path, CLEAN).json
    assert clean["lr"] == advise_scale(ROWS, **TARGET).lr > 0
    assert scale(cli, tmp_path, text, encoding="utf-16").json == clean


@pytest.mark.parametrize(
    ("row", "parameters"),
    [
        ("1,074B;8500000000;524288;5E-04;2,5689", 1.074e9),
        ("1,074M;8500000000;524288;5E-04;2.5689", 1.074e9),
        ("1.074M;8.500.000.000;524.288;1E-03;2,569", 1.074e9),
        ("1,074B;8500000000;524288;0.0005;2,5689", None),
    ],
)
def test_a_number_is_read_by_the_conventions_of_its_table(tmp_path, row, parameters):
    (path := tmp_path / "runs.csv").write_text(f"{';'.join(COLUMNS)}\n{row}\n")
    if parameters:
        assert read_table(path)[0][0][:3] == pytest.approx((parameters, 8.5e9, 524288))
    else:
        with pytest.raises(LogError, match="'1,074' in line 2 can be read in two ways"):
            read_table(path)


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (CLEAN.replace("batch_tokens", "batch_size"), (), "no column batch_tokens"),
        (CLEAN.replace("215000000", "large"), (), "line 12: parameters is 'large'"),
        (CLEAN.replace("4000000000", "4"), (), "line 7: 4 tokens are less than one batch"),
        (CLEAN.replace("200000,", "200,000,"), (), "line 2 has 6 cells"),
        (CLEAN.replace("0.002,", "-1,"), (), "line 3: lr is -1"),
        (CLEAN.splitlines()[0], (), "no row with a loss"),
        (CLEAN, WORDS[:2], "exactly one of --to-tokens, --gpu-hours"),
        (CLEAN, (*WORDS, "--to-preset", "124m"), "exactly one of --to-parameters"),
        (CLEAN, (*WORDS, "--parameters", "5M"), "are for logs"),
    ],
    ids=range(9),
)
def test_a_mistake_is_named(cli, tmp_path, text, words, message):
    result = scale(cli, tmp_path, text, *words)
    assert (result.code, message in result.err) == (2, True), result.err


def test_a_budget_gives_the_tokens_and_the_command_trains_on_them(cli, tmp_path):
    answer = scale(cli, tmp_path, CLEAN, *WORDS[:2], "--gpu-hours", 100, "--tokens-per-s", 5e4).json
    flags = dict(itertools.pairwise(shlex.split(answer["command"])))
    steps, batch, length = (int(flags[name]) for name in ("--steps", "--batch-size", "--seq-len"))
    assert answer["tokens"] == 1.8e10 == pytest.approx(steps * batch * length, rel=1e-4)
    assert (float(flags["--lr"]), batch * length) == (answer["lr"], pytest.approx(2e5, rel=0.01))
    shape = ModelConfig(**{name: int(flags[f"--{name}"]) for name in ("layers", "width", "heads")})
    assert shape.body_parameters == pytest.approx(1e9, rel=0.08)


def test_hours_on_a_ladder_without_learning_rates_give_a_command_that_runs(cli, store, tmp_path):
    rows = ("{},{},{},16,2048\n".format(*row.values()) for row in ladder())
    text = "parameters,tokens,loss,seq_len,batch_tokens\n" + "".join(rows)
    answer = scale(cli, tmp_path, text, "--gpu-hours", 10).json
    assert "H100" in answer["notes"][0]
    low, high = answer["near_best"]["parameters"]
    assert math.log(high / low) == pytest.approx(2 * math.sqrt(0.01 / 0.33), rel=0.2)
    assert 0.2 < 6 * answer["parameters"] * answer["tokens"] / (10 * 3600 * 989e12) < 0.5  # of its peak
    words = shlex.split(answer["command"].replace("STORE", str(store)).replace("SCHEDULE", "wsd"))
    assert cli(*words[1:], "--dry-run", "--allow-repeat").code == 0


def test_flags_give_the_sizes_that_logs_do_not_state(cli, tmp_path):
    logs = [tmp_path / f"{name}.csv" for name in "ab"]
    for log, last in zip(logs, (3.2, 3.0), strict=True):
        rows = (f"{s},{1e-3 * min(1, 5 - s / 200)},{last + 1 - s / 1000}\n" for s in range(10, 1001, 10))
        log.write_text("step,lr,val_loss\n" + "".join(rows))
    words = ("scale", *logs, "--to-parameters", "60M", "--to-tokens", "1B", "--tokens-per-step", "1M")
    words += ("--warmup", 0)
    assert "Give --parameters" in cli(*words).err
    assert cli(*words, "--parameters", "30M,60M", "--json").json["loss"] == pytest.approx(3.0, abs=0.02)


def test_from_a_sweep_to_a_run_and_its_pictures(cli, store, tmp_path):
    small, grid = tmp_path / "small", {"width": None, "widths": "8,16", "lr": None, "lrs": "0.003,0.03,1"}
    assert (
        cli("sweep", *train_words(store, small, layers=1, eval_every=2, betas="0.8,0.9", **grid)[1:]).code
        == 0
    )
    result = cli("scale", small, "--to-width", 32, "--to-tokens", 960, "--plot", tmp_path / "a.svg")
    assert re.search("96 +unknown: the best tried", result.out)
    assert "Target, 90% interval" in (tmp_path / "a.svg").read_text()
    assert cli("report", small, "--out", tmp_path / "a.html").code == 0
    assert '<img src="data:image/png;base64,iVBOR' in (tmp_path / "a.html").read_text()
    (command,) = (line for line in result.out.splitlines() if "lrplan train" in line)
    assert cli(*shlex.split(command)[1:]).code == 0
    (large,) = map(Run.open, tmp_path.glob("scaled-*"))
    assert (large.model["width"], large.config["betas"], large.tokens_at(large.schedule.steps)) == (
        32,
        [0.8, 0.9],
        960,
    )

    hours = cli("scale", small, "--to-width", 16, "--gpu-hours", 1e-5, "--json").json
    assert hours["parameters"] == 16 * (4 * 16 + 3 * 256 + 2) + 16
    paces = [row["tokens_per_s"] for run in small.glob("*width16*") for row in Run.open(run).metrics()]
    assert min(paces) <= (hours["tokens"] + 1) / 0.036 <= max(paces) + 30

    cost = Run.open(next(small.glob("*width16*"))).shape.flops_per_token(large.config["seq_len"])
    assert advise_scale(small, to_parameters=hours["parameters"], flops=5000 * cost).tokens == 5000

    budget = cli("scale", small, "--flops", 1e15, "--json").json
    assert "The store has only" in budget["notes"][0]
    assert cli(*shlex.split(budget["command"])[1:], "--dry-run").code == 0


def test_step_laws_largest_model_is_predicted_from_the_two_smaller(public_logs, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    score = importlib.import_module("score_scale")
    small, grids = score.split(public_logs / "step-law" / "sweeps.csv", 3e8)
    answers = [(grid, score.ask(small, grid)) for grid in grids]
    assert np.mean([score.excess(grid, each) for grid, each in answers]) <= 0.004
    assert np.mean([abs(each.loss - grid[:, 4].min()) for grid, each in answers]) <= 0.01
