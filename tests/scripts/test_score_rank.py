"""The intervals of `rank` on real seeds. scripts/score_rank.py draws more splits, and more kinds."""

import random
from pathlib import Path
from runpy import run_path

from lrplan.analysis import rank

SCRIPT = run_path(str(Path(__file__).parents[2] / "scripts" / "score_rank.py"))


def share_without_a_false_verdict(kind, count):
    losses, draw, lrs = SCRIPT["read_table"](), random.Random(0), SCRIPT["LRS"]
    assert all(len(losses[lr]) >= 40 for lr in lrs)
    splits = (SCRIPT["split"](kind, losses, lrs[number % len(lrs)], draw) for number in range(count))
    return sum(all(group.verdict != "worse" for group in rank(logs).groups) for logs in splits) / count


def test_the_interval_of_two_false_rivals_holds_0_about_nine_times_in_ten():
    assert 0.85 <= share_without_a_false_verdict("2 rivals", 300) <= 0.95


def test_the_best_of_many_tries_seldom_wins():
    assert share_without_a_false_verdict("2 rivals, one with 8 tries", 100) >= 0.85
