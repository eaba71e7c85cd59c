"""`lrplan rank` on run folders and logs whose final losses are chosen here."""

import math
import shutil
from dataclasses import replace

import pytest
from pages import prose, row
from scipy import stats

from lrplan.analysis import LogError, LossCurve, rank
from lrplan.analysis.sweeps.endings import RECIPE
from lrplan.records import Parent, Run
from lrplan.records.divergence import Divergence, write_divergence
from lrplan.records.metrics import write_rows
from lrplan.train.settings.config import RECIPE_KEYS, TrainConfig

ADAMW, MUON = (3.10, 3.30, 3.21), (3.06, 3.25, 3.18)


@pytest.fixture
def write(tmp_path):
    """A finished run for each loss, with the seeds 0, 1 and so on. Its curve falls by 0.5 per ln(step)."""

    def runs(losses, first_seed=0, text="web", tokenizer="bpe", columns=None, **settings):
        for seed, loss in enumerate(losses, first_seed):
            config = TrainConfig.resolve({"preset": "tiny", "steps": 100, "seed": seed} | settings)
            held_out = [{"name": text, "fingerprint": f"1000:{text}"}]
            data = {"val_fingerprint": f"1000:{text}", "held_out": held_out, "tokenizer": tokenizer}
            data |= {"fingerprint": text, "seq_len": config.seq_len}
            path = tmp_path / f"run{len(list(tmp_path.iterdir()))}"
            path.mkdir()
            stored = {"config": config.to_stored(), "schedule": config.build_schedule(), "data": data}
            run = Run(path=path, model={}, family="", libraries={}, **stored)
            run.save()
            steps = range(10, config.steps + 1, 10)
            rows = [{"step": n, "lr": 1, "train_loss": 4, "val_loss": 6 - math.log(n) / 2} for n in steps]
            rows[-1] |= {"full_val_loss": loss} | (columns or {})
            write_rows(run.metrics_path, rows[:2] if loss in ("diverged", "stopped") else rows)
            if loss == "diverged":
                write_divergence(run, Divergence("a gradient is not finite", 21))
                run.set_status("failed", 20)
        return run

    return runs


def verdicts(ranking):
    return [(group.name, group.verdict) for group in ranking.groups]


def test_every_recipe_setting_can_set_a_group_apart():
    assert {*RECIPE_KEYS} - {*RECIPE} == {"lr", "seed", "steps", "eval_sequences"}


@pytest.mark.parametrize(
    ("first_seed", "test", "verdict"), [(0, stats.ttest_rel, "worse"), (3, stats.ttest_ind, "unclear")]
)
def test_two_groups_get_students_interval_paired_where_their_seeds_match(
    write, cli, tmp_path, first_seed, test, verdict
):
    write(ADAMW, first_seed, eval_every=7)
    write(MUON, optimizer="muon")
    best, other = cli("rank", tmp_path, "--json").json["groups"]
    assert (best["setting"], best["verdict"], best["difference"]) == ({"optimizer": "muon"}, "best", 0)
    assert (other["verdict"], other["runs"]) == (verdict, ["run0", "run1", "run2"])
    assert other["interval"] == pytest.approx(test(ADAMW, MUON).confidence_interval(0.9))
    assert other["compute"] == pytest.approx(math.exp(0.04 / 0.5))


def test_differences_that_agree_by_chance_do_not_narrow_the_interval(write, tmp_path):
    best, other = (3.00, 3.01, 3.02), (3.02, 3.02, 3.04)
    write(best)
    write(other, clip=2)
    assert stats.ttest_rel(other, best).pvalue < 0.1
    assert rank(tmp_path).groups[1].verdict == "unclear"


def test_many_groups_get_tukeys_interval(write, tmp_path):
    losses = [(3.000, 3.010, 3.020), (3.011, 3.022, 3.029), (3.022, 3.030, 3.040), (3.041, 3.050, 3.060)]
    for i, each in enumerate(losses):
        write(each, 3 * i, clip=i + 1)
    tukey = stats.tukey_hsd(*losses).confidence_interval(0.9)
    ranking = rank(tmp_path)
    assert ranking.groups[2].interval == pytest.approx((tukey.low[2, 0], tukey.high[2, 0]), abs=1e-3)
    assert [verdict for _, verdict in verdicts(ranking)] == ["best", "unclear", "unclear", "worse"]


def test_each_group_is_taken_at_its_own_best_lr_and_the_text_shows_edge_and_spread(write, cli, tmp_path):
    for lr, adamw, muon in ((1e-3, 0.5, 2), (2e-3, 0, 1), (4e-3, 0.5, -0.5)):
        write([loss + adamw for loss in ADAMW], lr=lr)
        write([loss + muon for loss in MUON], lr=lr, optimizer="muon")
    text = cli("rank", tmp_path).out
    assert text.startswith("The best is 'optimizer muon'.")
    assert row(text, "optimizer muon")[:7] == ["4e-3", "(edge)", "3", "2.6633", "2.5600", "to", "2.7500"]
    assert row(text, "optimizer adamw")[:3] == ["2e-3", "3", "3.2033"]


def test_only_equal_tokens_compare(write, tmp_path):
    write(ADAMW)
    write(MUON, batch_size=8, steps=200)
    write([2.0], steps=400)
    ranking = rank(tmp_path)
    assert verdicts(ranking) == [("batch_size 8", "best"), ("batch_size 16", "worse")]
    assert "205k tokens" in ranking.measure and "another length" in ranking.notes[0]


def test_a_diverged_seed_counts_against_its_group_and_an_unfinished_run_is_named(write, cli, tmp_path):
    write([*ADAMW, "stopped"])
    write([2.0, 2.0, "diverged"], optimizer="muon")
    result = cli("rank", tmp_path, "--json").json
    assert [(g["verdict"], g["loss"] is None) for g in result["groups"]] == [("best", False), ("worse", True)]
    assert "'run3'" in result["notes"][0] and "'run6'" in result["notes"][1]
    assert "1 diverged" in cli("rank", tmp_path).out
    write([3.0, 3.0, 3.0], optimizer="muon", lr=1e-3)
    assert rank(tmp_path).groups[0].lr == 1e-3


def test_a_trunk_that_diverged_counts_against_the_runs_that_were_to_branch_from_it(write, tmp_path):
    write([2.0, "diverged"], cooldown=0.1, fork_steps=(60,))
    write([2.0], cooldown=0.4)
    write(ADAMW[:2], cooldown=0.4, lr=1e-3)
    assert rank(tmp_path).groups[0].lr == 1e-3


def test_a_run_that_is_given_twice_or_copied_counts_once(write, tmp_path):
    write(ADAMW)
    run = write(MUON, optimizer="muon")
    before = rank(tmp_path).groups[1].interval
    shutil.copytree(run.path, tmp_path / "copy")
    assert rank([tmp_path, run.path, run.metrics_path]).groups[1].interval == before


def test_runs_that_differ_only_in_their_code_are_told_apart_by_their_folders(write, tmp_path):
    for folder, losses in (("old", ADAMW), ("new", MUON)):
        (tmp_path / folder).mkdir()
        for seed, loss in enumerate(losses):
            write([loss], seed).path.rename(tmp_path / folder / f"run-seed{seed}")
    assert verdicts(rank([tmp_path / "old", tmp_path / "new"])) == [("new/run", "best"), ("old/run", "worse")]
    assert rank(tmp_path / "old").answer == "There is one setting. It ends at 3.2033, with an LR of 4e-3."


def test_branches_with_other_orders_of_the_data_are_seeds_of_one_setting(write, tmp_path):
    for order, loss in enumerate(ADAMW):
        run = write([loss])
        parent = Parent(path="parent", id="0", step=50, method="finish")
        replace(run, parent=parent, data=run.data | {"stages": [{"seed": 0}, {"seed": order}]}).save()
    (group,) = rank(tmp_path).groups
    assert list(group.seeds.values()) == list(ADAMW)


def test_losses_on_different_text_never_compare(write, tmp_path):
    write(ADAMW, text="web", columns={"val_loss/code": 9.0, "full_val_loss/code": 5.0})
    code = write([1.0], text="code")
    ranking = rank(tmp_path)
    assert ranking.measure.startswith("val_loss/code ")
    assert [(group.name, group.loss) for group in ranking.groups] == [("data code", 1), ("data web", 5)]
    with pytest.raises(LogError, match=r"share no val_loss that.*they share: 'val_loss/code'"):
        rank(tmp_path, "val_loss")
    with pytest.raises(LogError, match="same --validate"):
        rank([code.path, write([1.0], text="books").path])


def test_other_tokenizers_compare_only_on_a_task_and_a_higher_accuracy_is_better(write, tmp_path):
    write([3.0, 3.1], columns={"accuracy/quiz_val": 0.4})
    write([4.0, 4.1], columns={"accuracy/quiz_val": 0.6}, tokenizer="gpt2", width=64)
    with pytest.raises(LogError, match="different tokenizers"):
        rank(tmp_path)
    best, other = rank(tmp_path, "accuracy/quiz_val").groups
    assert (best.loss, other.interval, other.verdict, other.compute) == (0.6, None, "unclear", None)


def test_with_one_seed_the_output_says_what_the_interval_rests_on(write, cli, tmp_path):
    write([3.0])
    write([3.01], clip=2)
    write([6.0], clip=3)
    assert [verdict for _, verdict in verdicts(rank(tmp_path))] == ["best", "unclear", "worse"]
    assert "With one seed, an interval rests on a guess" in prose(cli("rank", tmp_path).out)


def test_other_trainers_logs_are_grouped_by_name_without_seed_and_lr(cli, tmp_path):
    for name, losses in (("adamw_lr1e-3", ADAMW), ("muon_lr0.02", MUON), ("muon_lr0.04", (4, 4, 4))):
        for seed, loss in enumerate(losses):
            lines = [f"{step},0.001,{loss + 1 - step / 100}\n" for step in range(10, 101, 10)]
            (tmp_path / f"{name}_seed{seed}.csv").write_text("".join(["step,lr,val_loss\n", *lines]))
    best, other = cli("rank", tmp_path, "--warmup", 0, "--json").json["groups"]
    assert (best["setting"], best["lr"], other["setting"]) == ({"name": "muon"}, 0.02, {"name": "adamw"})
    assert other["difference"] == pytest.approx(0.04)
    text = cli("rank", *tmp_path.glob("*seed0.csv"), "--warmup", 0).out
    assert "count as seeds if their names differ only" in prose(text)


def test_a_stated_config_groups_logs_whatever_their_names():
    def log(name, loss, **config):
        return LossCurve([1e-3] * 9, [9], [loss], name=name, column="val_loss", config=config)

    logs = [log(f"calm-sky-{i}", x, dropout=0, seed=i, out_dir=f"a{i}") for i, x in enumerate(ADAMW)]
    logs += [
        log(f"red-fox-{i}", x, dropout=0.1, max_lr=0.02, seed=i, out_dir=f"b{i}") for i, x in enumerate(MUON)
    ]
    assert verdicts(rank(logs)) == [("dropout 0.1", "best"), ("dropout 0", "worse")]


@pytest.mark.parametrize(
    ("names", "key"),
    [
        (("gpt-s512", "gpt-s1024"), None),
        (("lr1e-3-min_lr1e-5", "lr1e-3-min_lr1e-4"), None),
        (("calm-sky", "red-fox"), "per_device_train_batch_size"),
        (("calm-sky", "red-fox"), "embedding.lr"),
    ],
)
def test_a_setting_that_looks_like_a_seed_an_lr_or_bookkeeping_sets_logs_apart(names, key):
    configs = [{"lr": 1e-3, key: value} if key else {} for value in (2.0, 4.0)]
    logs = [
        LossCurve([1e-3] * 9, [9], [3.0], name=name, column="val_loss", config=config)
        for name, config in zip(names, configs, strict=True)
    ]
    assert len(rank(logs).groups) == 2


def test_a_log_on_other_data_than_most_is_left_out_and_named():
    logs = [
        LossCurve([1e-3] * 9, [9], [loss], name=name, column="val_loss", setup={"dataset": data})
        for name, loss, data in (("adamw", 3.1, "web"), ("muon", 3.0, "web"), ("easy", 1.0, "code"))
    ]
    ranking = rank(logs)
    assert [group.name for group in ranking.groups] == ["muon", "adamw"] and "'easy'" in ranking.notes[0]
    with pytest.raises(LogError, match="same text"):
        rank(logs[1:])


def test_compute_rests_on_the_curve_of_the_loss_that_is_compared(write, tmp_path):
    for loss, clip in ((3.0, 1), (3.1, 2)):
        run = write([3.0], clip=clip, columns={"full_val_loss/code": loss})
        rows = [each | {"val_loss/code": 9 - math.log(each["step"])} for each in run.metrics()]
        write_rows(run.metrics_path, rows)
    assert rank(tmp_path, "val_loss/code").groups[1].compute == pytest.approx(math.exp(0.1))


def test_the_papers_cooldowns_are_ranked_by_their_configs_at_their_longest_length(public_logs):
    files = [*public_logs.glob("paper/ann124-0.[16]_*lr0.001_*decay_linear*.json")]
    ranking = rank([*files, *public_logs.glob("paper/stable-124m*lr0.001_*.json")])
    assert [group.setting["wsd_fract_decay"] for group in ranking.groups] == [0.6, 0.1, 0]
    assert ranking.measure == "full_val_loss after 5.12B tokens"


@pytest.mark.parametrize("as_chart", [False, True])
def test_logs_without_learning_rates_are_ranked(cli, tmp_path, as_chart):
    ends = {
        f"{name}-seed{n}": end
        for name, ends in (("adamw", ADAMW), ("muon", MUON))
        for n, end in enumerate(ends)
    }
    for names in [list(ends)] if as_chart else ([name] for name in ends):
        header = ["step", *(f"{name} - val_loss" if as_chart else "val_loss" for name in names)]
        rows = [[step, *(ends[name] + math.log(100 / step) for name in names)] for step in range(10, 101, 10)]
        (tmp_path / f"{names[0]}.csv").write_text(
            "".join(",".join(map(str, r)) + "\n" for r in [header, *rows])
        )
    best, other = cli("rank", *tmp_path.iterdir(), "--json").json["groups"]
    assert (best["setting"], best["lr"]) == ({"name": "muon"}, None)
    assert other["difference"] == pytest.approx((sum(ADAMW) - sum(MUON)) / 3)
