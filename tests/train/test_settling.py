"""The command that an unclear ranking prints adds seeds to its sweep."""

import shlex

import pytest
from training import RECIPE, as_words

from lrplan.analysis import rank

SMALL = RECIPE | {"layers": 1, "steps": 4, "warmup": 1, "lr": None, "eval_sequences": 2}


def printed_sweep(text):
    return next(shlex.split(line)[1:] for line in text.splitlines() if line.startswith("  lrplan sweep"))


def test_it_trains_only_new_seeds_at_the_learning_rates_that_lead(cli, store, tmp_path):
    grid = ["--vary", "betas=0.9,0.95", "--vary", "betas=0.9,0.951", "--vary", "lr=1e-4,1e-2"]
    ended = cli("sweep", *grid, *as_words(data=store, out=tmp_path / "a sweep", seed=7, **SMALL))
    words = printed_sweep(cli("rank", tmp_path / "a sweep").out)
    assert words == printed_sweep(ended.out)
    assert cli(*words).code == 0
    groups = rank(tmp_path / "a sweep").groups
    assert [(group.lr, sorted(group.seeds)) for group in groups] == [(1e-2, ["0", "1", "7"])] * 2
    assert len(list((tmp_path / "a sweep").iterdir())) == 8


def test_a_sweep_that_grew_gets_a_command_for_each_part_and_is_ranked_by_the_same_loss(cli, store, tmp_path):
    flags = as_words(data=store, out=tmp_path, validate=store, **SMALL)
    for clip in (1, 2):
        assert cli("sweep", "--vary", f"clip={clip}", *flags).code == 0
    text = cli("rank", tmp_path, "--loss-column", "val_loss/store").out
    ends = [line.split()[-1] for line in text.splitlines() if line.startswith("  lrplan")]
    assert sorted(ends) == ["clip=1", "clip=2", "val_loss/store"]


@pytest.mark.parametrize("lr", [None, 5e-3])
def test_it_adds_orders_of_the_data_to_the_branches_of_a_checkpoint(cli, train, tmp_path, lr):
    assert train(tmp_path / "run", stop_at=6, layers=1).code == 0
    flags = as_words(from_run=tmp_path / "run", from_step=6, out=tmp_path / "sweep", lr=lr)
    text = cli("sweep", "--weight-decays", "0.1,0.11", *flags).out
    assert text.startswith("It is unclear which is best")
    words = printed_sweep(text)
    runs = cli(*words, "--dry-run", "--json").json["runs"]
    assert sorted((run["seed"], run["state"]) for run in runs) == sorted(
        [(0, "finished"), (1, "waiting"), (2, "waiting")] * 2
    )
