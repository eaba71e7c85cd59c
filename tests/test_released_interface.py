"""A program written against the first release keeps working: nothing that it offered is gone or changed."""

import copy

import pytest
import wandb
from interface import breaks, flags, names, released, shape
from made_up_logs import write_log, write_run
from training import train_words, write_corpus
from wandb_mock import serve

from lrplan import analysis, data, models, records, scheduler


def results(store, folder):
    """One of each object that the public functions return."""
    schedule = scheduler.wsd(5000, 100)
    run = records.Run.open(write_run(folder / "run", schedule, checkpoints=[3000, 5000]))
    curve = analysis.read_curve(run.path)
    forecast = analysis.fit_forecast(
        analysis.read_curve(write_log(folder / "a.csv", scheduler.constant(2000, 100)))
    )
    sweep = [
        analysis.LossCurve(lr * scheduler.wsd(steps).factors(), [1, steps], [9, 3 + 1e-5 / lr + 10 * lr])
        for steps in (100, 200)
        for lr in (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3)
    ]
    tokens = data.TokenStore.open(store)
    order = data.DataOrder.begin(tokens, seed=0, batch_size=2, seq_len=8)
    return {
        "bound": scheduler.bound(schedule),
        "extend": scheduler.extend(scheduler.cosine(100), 200),
        "Run.open": run,
        "Run.status": run.status(),
        "Run.metrics": run.metrics(),
        "plan_branch": records.plan_branch(run, 10_000),
        "read_curve": curve,
        "fit_forecast": forecast,
        "Forecast.interval": forecast.interval(curve.lrs, [5000]),
        "Forecast.notes_on": forecast.notes_on(curve.lrs, [5000]),
        "fit_sweep": analysis.fit_sweep([*sweep, curve]),
        "ModelConfig.preset": models.ModelConfig.preset("124m"),
        "TokenStore.open": tokens,
        "DataOrder.begin": order,
        "DataOrder.branch": order.branch(1, tokens)[1],
        "DataOrder.to_dict": order.to_dict(),
    }


def outputs(cli, store, folder):
    """What each command prints with --json. The demo's is in test_install.py."""
    run, log = folder / "run", write_log(folder / "log.csv", scheduler.wsd(5000, 100))
    early = write_run(folder / "early", scheduler.wsd(5000, 100), checkpoints=[2000], until=2000)
    grid = train_words(store, folder / "sweep", lr=None, steps=None, lrs="3e-3,1e-2,3e-2", horizons="10,20")
    extend = ["extend", run, "--to-steps", 20, "--out", folder / "longer"]
    cooldown = ["cooldown", run, "--from-step", 6, "--to-steps", 8, "--out", folder / "cooled"]
    for steps in (100, 200):
        for lr in (2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3):
            lrs, final = lr * scheduler.wsd(steps).factors(), 3 + 1e-5 / lr + 10 * lr
            rows = "".join(f"{n},{lrs[n - 1]},{final + 1 - n / steps}\n" for n in range(1, steps + 1))
            (folder / "grid").mkdir(exist_ok=True)
            (folder / "grid" / f"{steps}-{lr}.csv").write_text("step,lr,val_loss\n" + rows)
    commands = {
        "prepare": ["prepare", write_corpus(folder), "--tokenizer", store, "--out", folder / "store"],
        "train, dry": [*train_words(store, run), "--dry-run"],
        "train": train_words(store, run),
        "extend, dry": [*extend, "--dry-run"],
        "extend": extend,
        "cooldown, dry": [*cooldown, "--dry-run"],
        "cooldown": cooldown,
        "plan, flags": ["plan", "--steps", 100, "--lr", 1e-3, "--to-steps", 200],
        "plan, log": ["plan", log, "--to-steps", 10_000],
        "plan, run": ["plan", early, "--to-steps", 10_000],
        "forecast": ["forecast", early, "--target-loss", 2.7],
        "forecast, early": ["forecast", early, "--to-steps", 4000],
        "transfer": ["transfer", "--steps", 100, "--lr", 1e-3, "--to-steps", 200],
        "sweep, dry": ["sweep", *grid[1:], "--dry-run"],
        "sweep": ["sweep", *grid[1:]],
        "fit-lr": ["fit-lr", folder / "grid"],
        "report": ["report", log, "--out", folder / "report.html"],
        "dashboard": ["dashboard", "llm"],
        "eval": ["eval", run],
        "export": ["export", run, "--out", folder / "model"],
    }
    return {name: cli(*words, "--json").json for name, words in commands.items()}


def defaults(cli, store, folder):
    """The settings that a run gets where no flag gives them. Only the model and the batch are made small."""
    small = ["--layers", 1, "--width", 8, "--heads", 1, "--seq-len", 4, "--stop-at", 1, "--allow-repeat"]
    found = {}
    for name, preset in {"default": [], "tiny": ["--preset", "tiny"]}.items():
        assert cli("train", "--data", store, "--out", folder / name, *preset, *small).code == 0
        found[name] = {key: repr(value) for key, value in records.Run.open(folder / name).config.items()}
    return found


@pytest.fixture
def wandb_server(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    wandb.teardown()
    with serve(monkeypatch, tmp_path):
        yield
        wandb.teardown()


def test_every_name_keeps_its_signature():
    assert breaks(released("names"), names()) == []


def test_every_flag_stays():
    assert breaks(released("flags"), flags()) == []


def test_every_setting_keeps_its_default(cli, store, tmp_path):
    assert breaks(released("defaults"), defaults(cli, store, tmp_path)) == []


def test_every_result_keeps_its_fields(store, tmp_path):
    assert breaks(released("results"), shape(results(store, tmp_path))) == []


def test_every_json_key_stays(cli, store, tmp_path, wandb_server):
    assert breaks(released("json"), shape(outputs(cli, store, tmp_path))) == []


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda extend: extend.pop("ramp"), "/ramp is gone"),
        (lambda extend: extend["method"].update(default="'same'"), "/method/default was"),
        (lambda extend: extend["start"].update(position=4), "/start/position was 3"),
        (lambda extend: extend.update(seed={"(required)": True}), "/seed is new and required"),
    ],
)
def test_a_break_is_found_and_an_addition_is_none(change, fault):
    old = released("names", "lrplan.scheduler.extend")
    new = copy.deepcopy(old) | {"optional": {"default": "None"}}
    assert breaks(old, new) == []
    change(new)
    (found,) = breaks(old, new)
    assert found.startswith(fault)
