import shlex
import shutil

import pytest
import training
from hypothesis import given, settings
from hypothesis import strategies as st
from training import (
    assert_identical,
    checkpoint,
    flip_a_bit,
    once_before_update,
    printed_command,
    saved_steps,
    snapshot,
    status,
)

from lrplan.data import prepare
from lrplan.records import Run
from lrplan.train.engine.learner import Learner
from lrplan.train.sweep.plan import Sweep

RECIPE = training.RECIPE | {"lr": None, "cooldown": None, "lrs": "0.01", "cooldowns": "0.2,0.4"}


def words(store, out, **flags):
    return ["sweep", *training.as_words(**{"data": store, "out": out} | RECIPE | flags)]


def folder(out, cooldown, steps=10, lr=0.01, seed=0):
    return out / f"wsd{cooldown}-steps{steps}-lr{lr}-seed{seed}"


@pytest.fixture
def sweep(cli, store, tmp_path):
    return lambda *more, **flags: cli(*words(store, tmp_path / "sweep", **flags), *more)


def poison(monkeypatch, lr, update, decay=None):
    """Make the gradient of one update NaN in runs that reach it at the learning rate `lr`."""
    sound = Learner.update

    def updating(self, batch, now):
        if now == lr and self.good_updates() + 1 == update and decay in (None, self.config.weight_decay):
            self.model.blocks[0].register_forward_hook(lambda _, inputs, out: (out[0] * float("nan"), out[1]))
        return sound(self, batch, now)

    monkeypatch.setattr(Learner, "update", updating)


def test_three_lrs_by_three_cooldowns_cost_4_8_runs_and_end_with_a_command_that_works(
    sweep, cli, updates, tmp_path
):
    grid = {"lrs": "0.001,0.03,0.3", "cooldowns": "0.1,0.2,0.4"}
    result = sweep(**grid)
    assert result.code == 0, result.err
    assert len(updates) == 48
    assert "9 runs takes 48 updates. Separate runs would take 90 updates." in result.err.splitlines()[0]
    assert result.out.startswith("The best learning rate is ")
    assert "best LR" in result.out and "by the bound" in result.out
    assert result.out.endswith(cli("rank", tmp_path / "sweep").out)

    again = sweep("--json", **grid).json
    assert len(updates) == 48 and again["updates_left"] == 0
    best, winner = again["recommended"], min(again["runs"], key=lambda run: run["loss"])
    assert best["cooldown"] == winner["cooldown"] and best["fitted"] and 0.001 < best["lr"] < 0.3
    assert best["command"] in result.out
    trained = Run.open(cli(*shlex.split(best["command"])[1:], "--json").json["run"])
    assert trained.schedule == Run.open(winner["run"]).schedule
    assert (trained.lr, trained.model) == (best["lr"], Run.open(winner["run"]).model)


def test_every_branch_is_bit_for_bit_the_setting_trained_alone(sweep, train, tmp_path):
    runs = sweep("--json", steps=None, horizons="10,15", cooldowns="0,0.4,1", seeds="1", shape="1-sqrt").json
    assert sorted(run["from_step"] for run in runs["runs"]) == [0, 2, 2, 6, 9, 9]
    for number, run in enumerate(runs["runs"]):
        alone = tmp_path / str(number)
        train(alone, steps=run["steps"], cooldown=run["cooldown"], seed=1, shape="1-sqrt")
        branch = Run.open(run["run"])
        assert_identical(branch.path, alone)
        assert run["loss"] == training.rows(alone)[-1]["full_val_loss"]
        assert branch.schedule == Run.open(alone).schedule
        assert set(saved_steps(alone)) <= set(saved_steps(branch.path))


@settings(max_examples=25)
@given(
    st.sets(st.integers(10, 60), min_size=1, max_size=3),
    st.sets(st.sampled_from([0, 0.1, 0.25, 0.5, 0.8, 1]), min_size=1, max_size=3),
    st.sampled_from(["wsd", "inv_sqrt"]),
)
def test_a_branch_leaves_a_kept_checkpoint_of_a_run_with_the_same_lrs(store, horizons, cooldowns, schedule):
    grid = {"horizons": list(horizons), "cooldowns": list(cooldowns), "schedule": schedule, "warmup": 2}
    jobs = Sweep(store, store.parent / "never-made", grid | {"preset": "tiny", "seq_len": 8}).jobs()
    assert [job.run.parent is None for job in jobs] == [True] + [False] * (len(jobs) - 1)
    for number, job in enumerate(jobs[1:], start=1):
        (parent,) = [other for other in jobs[:number] if other.run.id == job.run.parent.id]
        step = job.run.parent.step
        assert parent.retention.is_kept(step) and step < job.config.steps
        assert all(parent.run.schedule(s) == job.run.schedule(s) for s in range(step))


def test_a_dry_run_lists_the_work_and_writes_nothing(sweep, tmp_path):
    grid = {"lrs": "1e-3,2e-3,4e-3", "cooldowns": "0.1,0.2,0.4"}
    work = sweep("--dry-run", "--json", **grid).json
    assert (work["updates"], work["updates_alone"], work["runs_worth"]) == (48, 90, 4.8)
    assert [run["from_step"] for run in work["runs"]] == [0, 8, 6] * 3
    assert "  wsd0.4-steps10-lr0.004-seed0" in sweep("--dry-run", **grid).out
    assert not (tmp_path / "sweep").exists()


def test_a_dry_run_refuses_a_disk_that_holds_each_run_but_not_all(sweep, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=sweep("--dry-run", "--json").json["disk_bytes"] - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert sweep("--dry-run", cooldowns="0.2").code == 0
    result = sweep("--dry-run")
    assert result.code == 2 and "Make room" in result.err


def test_the_recommended_lr_lies_between_the_neighbours_of_the_best_run_in_a_lopsided_grid(sweep):
    result = sweep("--json", lrs="1e-5,1e-4,1e-3,0.01,0.02,0.04,0.08", cooldowns="0.2").json
    runs = sorted(result["runs"], key=lambda run: run["lr"])
    best = runs.index(min(runs, key=lambda run: run["loss"]))
    assert result["recommended"]["fitted"]
    assert runs[best - 1]["lr"] < result["recommended"]["lr"] < runs[best + 1]["lr"]


def test_the_recommended_command_keeps_the_run_flags_and_works_after_the_grid_has_grown(sweep, cli):
    flags = ("--json", "--activation-checkpointing", "--no-compile", "--keep-steps", "3,4")
    for horizons in ("5", "5,6"):
        command = sweep(*flags, steps=None, horizons=horizons, cooldowns="0.4", seeds="3").json["recommended"]
        result = cli(*shlex.split(command["command"])[1:], "--json")
        assert result.code == 0, result.err
    config = Run.open(result.json["run"]).config
    wanted = {"steps": 6, "seed": 3, "activation_checkpointing": True, "compile": False, "keep_steps": [3, 4]}
    assert {key: config[key] for key in wanted} == wanted


def test_runs_on_two_validation_sets_are_not_compared_in_silence(sweep, store, tmp_path):
    corpus, data = training.write_corpus(tmp_path, shutil), tmp_path / "growing"
    prepare([corpus], data, tokenizer=store, val_fraction=0.2, max_tokens=5000)
    assert "do not compare" not in sweep(data=data, cooldowns="0.2").err
    prepare([corpus], data)
    assert "do not compare" in sweep("--dry-run", data=data).err


def test_a_stopped_and_moved_sweep_goes_on_and_repeats_no_update(sweep, cli, store, train, tmp_path, updates):
    assert "2 of 2 runs unfinished" in sweep(max_time=1e-9).out
    assert len(updates) == 1
    assert sweep("--json", stop_at=7, checkpoint_every=1, keep_last=1).json["updates_left"] == 6
    moved = shutil.move(tmp_path / "sweep", tmp_path / "moved")
    assert cli(*words(store, moved)).code == 0
    assert len(updates) == 14
    train(tmp_path / "alone")
    assert_identical(folder(moved, 0.4), tmp_path / "alone")


def test_a_grid_that_grows_branches_from_the_checkpoints_it_has(sweep, train, tmp_path, updates):
    sweep()
    before = snapshot(tmp_path / "sweep")
    updates.clear()
    runs = sweep("--json", steps=None, horizons="10,12").json["runs"]
    assert [run["from_step"] for run in runs if run["steps"] == 12] == [8, 6]
    assert len(updates) == 4 + 6
    assert before.items() <= snapshot(tmp_path / "sweep").items()
    for cooldown in (0.2, 0.4):
        train(tmp_path / str(cooldown), steps=12, cooldown=cooldown)
        assert_identical(folder(tmp_path / "sweep", cooldown, 12), tmp_path / str(cooldown))


def test_it_goes_on_past_a_diverged_trunk_and_does_not_train_it_again(sweep, tmp_path, monkeypatch):
    poison(monkeypatch, lr=0.01, update=8)
    grid = {"lrs": "0.01,0.02", "cooldowns": "0.1,0.2,0.4"}
    result = sweep("--json", **grid)
    assert result.code == 0 and "diverged at step 8" in result.err
    # The longest cooldown left the trunk before it diverged.
    assert [run["state"] for run in result.json["runs"]] == ["diverged"] * 2 + ["finished"] * 4
    before = snapshot(tmp_path / "sweep")
    said = " ".join(sweep(**grid).out.split())
    assert "These diverged" in said and folder(tmp_path, 0.1).name in said
    assert snapshot(tmp_path / "sweep") == before


def test_a_run_that_failed_for_another_reason_is_tried_again(sweep, tmp_path):
    sweep(stop_at=3)
    Run.open(folder(tmp_path / "sweep", 0.2)).set_status("failed", 3)
    assert [run["state"] for run in sweep("--json").json["runs"]] == ["finished"] * 2


def test_a_config_file_may_hold_the_grid(cli, store, tmp_path):
    (tmp_path / "s.toml").write_text('preset = "tiny"\nlr = 1\nlrs = [1e-3, 2e-3]\nseeds = [3]\nsteps = 20\n')
    flags = training.as_words(data=store, out=tmp_path / "s", config=tmp_path / "s.toml", seq_len=8)
    runs = cli("sweep", *flags, "--dry-run", "--json").json["runs"]
    assert [(run["lr"], run["seed"]) for run in runs] == [(1e-3, 3), (2e-3, 3)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"lrs": "1e-3,fast"}, "--lrs is '1e-3,fast'"),
        ({"lrs": "1e-3,nan"}, "positive, finite"),
        ({"lrs": "1e-3,0.001"}, "0.001 twice"),
        ({"lr": 1e-3}, "--lr and --lrs"),
        ({"vary": "lr=0.01"}, "0.01 twice"),
        ({"vary": "log-every=1,2"}, "a setting of the recipe: mix, preset, steps"),
        ({"vary": "optimizer"}, "Give KEY=A,B"),
        ({"vary": "optimizer=adamw,sgd"}, "one of adamw, muon"),
        ({"vary": "tie-embeddings=true,1"}, "true or false"),
        ({"vary": "layers=1,2"}, "--layers and --vary layers set the same thing"),
        ({"vary": "mix=a=1,b=1"}, "--data and --vary mix set the same thing"),
        ({"mixtures": 3}, "needs two stores"),
        ({"from_step": 3}, "Give both"),
        ({"from_run": "run"}, "A branch cannot change --cooldown"),
        ({"lrs": None, "cooldowns": None}, "nothing to sweep"),
        ({"cooldowns": "0.2,0.9"}, "overlap"),
        ({"schedule": "cosine"}, "no such setting"),
        ({"steps": None, "horizons": "10,1000000"}, "--allow-repeat"),
        ({"seeds": ",".join(map(str, range(501)))}, "1,002 runs"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run_starts(sweep, tmp_path, flags, message):
    result = sweep(**flags)
    assert result.code == 2 and message in result.err
    assert not (tmp_path / "sweep").exists()


def test_another_recipe_is_refused_even_for_a_new_lr(sweep):
    sweep(stop_at=1)
    for lrs in ("0.01", "0.02"):
        result = sweep(warmup=3, lrs=lrs)
        assert result.code == 2 and "--warmup 2, not 3" in result.err


def test_under_torchrun_branches_are_exact_a_divergence_is_skipped_and_eval_agrees(cli, store, tmp_path):
    commands = []
    for parallel in ("ddp", "fsdp"):
        commands += [
            words(store, tmp_path / parallel, parallel=parallel),
            training.train_words(store, tmp_path / f"{parallel}-alone", parallel=parallel),
        ]
    sharded = folder(tmp_path / "fsdp", 0.4)
    commands.append(["eval", sharded])
    cooling = ["--from-run", tmp_path / "ddp-alone", "--seeds", "0,1", "--out", tmp_path / "cooled"]
    commands.append(["sweep", *cooling])
    broken = words(store, tmp_path / "nan", steps=None, horizons="5,10", cooldowns="0.2")
    done = training.drive(2, tmp_path, [*commands, (broken, {"update": 7, "kind": "nan"})])
    for parallel in ("ddp", "fsdp"):
        assert_identical(folder(tmp_path / parallel, 0.4), tmp_path / f"{parallel}-alone")
    assert_identical(tmp_path / "cooled" / "from6-steps10-lr0.01-seed0", tmp_path / "ddp-alone")
    assert status(folder(tmp_path / "nan", 0.2)) == ("failed", 6)
    assert status(folder(tmp_path / "nan", 0.2, steps=5)) == ("finished", 5)
    assert done.stdout.count("This compares val_loss") == 4
    logged = training.rows(sharded)[-1]["full_val_loss"]
    assert done.stdout.count(f"loss {logged:.4f}, perplexity") == 1
    assert cli("eval", sharded, "--json").json["loss"] == pytest.approx(logged, abs=1e-5)


@pytest.mark.parametrize("theirs", ["0.2", "0.4"], ids=["trunk", "branch"])
def test_a_run_that_another_sweep_puts_in_the_folder_is_used_only_if_its_recipe_is_ours(
    cli, store, tmp_path, monkeypatch, updates, theirs
):
    def start_together(out, weight_decay):
        other = words(
            store, tmp_path / f"{out}-other", lrs="0.02", cooldowns=theirs, weight_decay=weight_decay
        )
        cli(*other)
        run = folder(tmp_path / f"{out}-other", theirs, lr=0.02)
        once_before_update(monkeypatch, 2, lambda: run.rename(tmp_path / out / run.name))
        updates.clear()
        return cli(*words(store, tmp_path / out, lrs="0.01,0.02"))

    refused = start_together("a", weight_decay=0.5)
    assert (refused.code, refused.out, "--weight-decay 0.5, not 0.1" in refused.err) == (2, "", True)
    assert start_together("b", weight_decay=0.1).code == 0
    assert len(updates) == 14 + (4 if theirs == "0.4" else 10)


def test_a_replaced_store_is_refused_even_for_a_new_lr(sweep, store, tmp_path):
    data = shutil.copytree(store, tmp_path / "data")
    sweep(data=data, stop_at=1)
    shutil.rmtree(data)
    prepare([training.write_corpus(tmp_path, shutil)], data, tokenizer=store, val_fraction=0.2)
    before = snapshot(tmp_path)
    for flags in ([], ["--dry-run"]):
        result = sweep(*flags, data=data, lrs="0.02")
        assert (result.code, "is not the data of this sweep" in result.err) == (2, True)
    assert snapshot(tmp_path) == before


def test_the_recommendation_rests_on_one_validation_set(sweep, store, tmp_path):
    corpus, data = training.write_corpus(tmp_path, shutil), tmp_path / "growing"
    prepare([corpus], data, tokenizer=store, val_fraction=0.2, max_tokens=5000)
    sweep(data=data, cooldowns="0.2", lrs="1e-5,1e-4")
    prepare([corpus], data)
    result = sweep("--json", data=data, cooldowns="0.2", lrs="1e-5,1e-4,1e-2").json
    assert min(result["runs"], key=lambda run: run["loss"])["lr"] == 1e-2
    assert result["recommended"]["lr"] == 1e-4


@pytest.mark.parametrize(("keep_steps", "replayed"), [("4", 2), (None, 6)])
def test_a_branch_passes_over_a_damaged_trunk_checkpoint_for_the_one_before(
    sweep, train, tmp_path, updates, keep_steps, replayed
):
    trunk = folder(tmp_path / "sweep", 0.2)
    sweep(cooldowns="0.2", keep_steps=",".join(filter(None, [keep_steps, "6"])))
    flip_a_bit(checkpoint(trunk, 6))
    files = snapshot(trunk)
    assert sweep("--dry-run", "--json").json["runs"][1]["from_step"] == 6 - replayed
    updates.clear()
    assert (sweep().code, len(updates), snapshot(trunk)) == (0, replayed + 4, files)
    train(tmp_path / "alone")
    assert_identical(folder(tmp_path / "sweep", 0.4), tmp_path / "alone")


def test_a_sweep_goes_on_past_lost_checkpoints_but_needs_none_of_a_finished_run(
    sweep, cli, tmp_path, updates
):
    trunk, branch = folder(tmp_path / "sweep", 0.2), folder(tmp_path / "sweep", 0.4)
    sweep(stop_at=3)
    flip_a_bit(checkpoint(trunk, 3))
    assert sweep().code == 0
    intact = shutil.copytree(branch, tmp_path / "intact")
    for retrain in (sweep, lambda: cli(*printed_command(cli("eval", branch).err))):
        flip_a_bit(checkpoint(branch, 10))
        updates.clear()
        assert (retrain().code, len(updates)) == (0, 4)
        assert_identical(branch, intact)
    for run in (trunk, branch):
        shutil.rmtree(run / "checkpoints")
    assert (sweep("--json").json["updates_left"], len(updates)) == (0, 4)


def test_a_branch_with_no_checkpoint_and_a_stranger_for_its_trunk_starts_from_step_0(
    sweep, train, tmp_path, updates
):
    trunk, branch = folder(tmp_path / "sweep", 0.2), folder(tmp_path / "sweep", 0.4)
    sweep(stop_at=7)
    shutil.rmtree(trunk)
    shutil.rmtree(branch / "checkpoints")
    sweep(cooldowns="0.2", keep_steps=6)
    updates.clear()
    assert (sweep().code, len(updates)) == (0, 10)
    train(tmp_path / "alone")
    assert_identical(branch, tmp_path / "alone")


def test_a_dry_run_refuses_a_foreign_trunk_checkpoint_as_the_sweep_does(sweep, train, tmp_path):
    sweep(cooldowns="0.2")
    train(tmp_path / "other", stop_at=6)
    shutil.copytree(checkpoint(tmp_path / "other", 6), checkpoint(folder(tmp_path / "sweep", 0.2), 6))
    dry, real = sweep("--dry-run"), sweep()
    assert (dry.code, real.code, dry.err, "belongs to another run, other" in dry.err) == (
        2,
        2,
        real.err,
        True,
    )


def test_run_settings_hold_for_the_runs_that_a_resumed_sweep_has_yet_to_start(sweep, tmp_path):
    sweep(lrs="0.01,0.02", checkpoint_every=1, keep_last=20, max_time=1e-9)
    sweep(lrs="0.01,0.02", stop_at=9)
    for lr in (0.01, 0.02):
        assert saved_steps(folder(tmp_path / "sweep", 0.2, lr=lr)) == [*range(1, 10)]
    deletes = sweep("--dry-run", "--json", keep_last=2).json["deletes"]
    assert deletes == {
        str(folder(tmp_path / "sweep", 0.2)): [1, 2, 3, 4, 5, 7],
        str(folder(tmp_path / "sweep", 0.4)): [7, 8],
    }


def test_a_sweep_whose_folder_is_moved_ends_its_run_there_and_stops(sweep, cli, store, tmp_path, monkeypatch):
    once_before_update(monkeypatch, 3, lambda: (tmp_path / "sweep").rename(tmp_path / "moved"))
    result = sweep()
    assert (result.code, "its new place" in result.err, (tmp_path / "sweep").exists()) == (1, True, False)
    assert cli(*words(store, tmp_path / "moved"), "--dry-run", "--json").json["updates_left"] == 4


def test_a_batch_size_keeps_the_tokens_and_each_scale_is_the_run_trained_alone(sweep, train, tmp_path):
    grid = {"width": None, "widths": "8,16", "batch_sizes": "3,6", "weight_decays": "0.5"}
    work = sweep("--json", **grid).json
    assert {(run["batch_size"], run["steps"]) for run in work["runs"]} == {(3, 20), (6, 10)}
    assert work["tokens"] == 4 * 14 * 6 * 16
    train(tmp_path / "alone", width=8, batch_size=3, steps=20, warmup=4, weight_decay=0.5)
    branch = tmp_path / "sweep" / "wsd0.4-steps20-lr0.01-seed0-width8-batch3-wd0.5"
    assert_identical(branch, tmp_path / "alone")
    best = min((run for run in work["runs"] if run["width"] == 16), key=lambda run: run["loss"])
    assert {
        key: work["recommended"][key] for key in ("width", "batch_size", "cooldown")
    }.items() < best.items()
    assert "For 8 settings, the best learning rate is at the edge" in sweep(**grid).out


def test_without_heads_a_wider_model_has_more_heads_of_the_presets_size(store, tmp_path):
    jobs = Sweep(
        store, tmp_path / "s", {"preset": "tiny", "widths": "32,80,192", "steps": 20, "seq_len": 8}
    ).jobs()
    assert [job.model.heads for job in jobs] == [1, 2, 6]


def test_a_sweep_that_gains_a_scale_axis_keeps_its_runs_and_their_names(sweep, tmp_path, updates):
    first = sweep("--json", cooldowns="0.2").json
    assert set(first["runs"][0]) == {
        "run",
        "lr",
        "cooldown",
        "steps",
        "seed",
        "parent",
        "from_step",
        "state",
        "loss",
    }
    runs = sweep("--json", cooldowns="0.2", batch_sizes="6,12").json["runs"]
    assert (runs[0]["run"], len(updates)) == (str(folder(tmp_path / "sweep", 0.2)), 10 + 5)
    assert sweep("--json", cooldowns="0.2").json == first
    for changed in ({"warmup": 4}, {"weight_decay": 0.3}, {"heads": 4}):
        result = sweep(batch_sizes="6,12", **changed)
        assert (result.code, "holds another run" in result.err) == (2, True)


def test_refine_encloses_each_minimum_trains_nothing_else_and_resumes(sweep, tmp_path, updates, monkeypatch):
    poison(monkeypatch, lr=0.016, update=4, decay=0.5)
    grid = {"lrs": "0.001,0.004", "cooldowns": "0.2", "weight_decays": "0,0.5"}
    assert "may add runs" in sweep("--dry-run", "--refine", **grid).out
    sweep(**grid)
    assert "unfinished" in sweep("--refine", max_time=1e-9, **grid).out
    runs = sweep("--json", "--refine", **grid).json["runs"]
    rows = [sorted((r["lr"], r["loss"]) for r in runs if r["weight_decay"] == decay) for decay in (0, 0.5)]
    for row in rows:
        assert [lr for lr, _ in row] == [0.001 * 4**n for n in range(len(row))]
        assert min(row, key=lambda pair: pair[1] or 100) == row[-2]
    assert len(rows[0]) > len(rows[1]) == 3
    assert sweep("--json", "--refine", **grid).json["runs"] == runs
    assert len(runs) == len(list((tmp_path / "sweep").iterdir()))
    assert 10 * (len(runs) - 1) < len(updates) <= 10 * len(runs)  # one diverges


def test_refine_goes_down_from_a_learning_rate_that_diverges(sweep, monkeypatch):
    poison(monkeypatch, lr=0.01, update=4)
    runs = sweep("--json", "--refine", lrs=None, lr=0.01, cooldowns=None).json["runs"]
    assert [(run["lr"], run["state"]) for run in runs] == [
        (0.0025, "finished"),
        (0.005, "finished"),
        (0.01, "diverged"),
    ]
