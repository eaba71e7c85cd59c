import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrplan.analysis import LogError, LossCurve
from lrplan.analysis.logs.curve import Change, Origin
from lrplan.analysis.report.labels import labelled_tree, name_of

LONG = "a_name_that_lists_every_setting_of_the_run_as_scripts_do"


def curve(name, lr=1e-3, steps=100, **more):
    return LossCurve([lr] * steps, [1, steps], [4, 3], name=name, **more)


def labels(*curves):
    return [entry.label for entry in labelled_tree(curves)]


def test_a_label_has_the_settings_that_differ_and_no_others():
    small = {"parameters": 123_587_328, "setup": {"n_layer": "12", "weight_decay": "0.1", "dataset": "a"}}
    large = {"parameters": 1_300_000_000, "setup": {"n_layer": "24", "weight_decay": "0.5", "dataset": "a"}}
    assert labels(curve(f"{LONG}_1", **small), curve(f"{LONG}_2", 2.5e-4, **large)) == [
        "lr 1e-3, 124M, weight_decay 0.1",
        "lr 2.5e-4, 1.3B, weight_decay 0.5",
    ]
    assert labels(curve("base"), curve("longer", steps=2000)) == ["base (100 steps)", "longer (2,000 steps)"]
    assert labels(curve("alone")) == ["alone"] and labels(curve(LONG)) == [LONG]


@pytest.mark.parametrize(
    ("own", "shown"),
    [([8e-4, 6e-4] + [4e-4] * 38 + [2e-4] * 10, 4e-4), ([1e-3 * (1 - i / 50) for i in range(50)], 1e-3)],
    ids=["ramp to a lower plateau", "cooldown"],
)
def test_another_trainers_branch_has_the_learning_rate_at_which_it_went_on(own, shown):
    branch = LossCurve([1e-3] * 50 + own, [1, 100], [4, 3], name="b", parent=Origin("a", 50))
    entry = labelled_tree([curve("a"), branch])[1]
    assert (entry.lr, "peak lr 1e-3" in entry.details) == (shown, shown < 1e-3)


def test_another_trainers_tokens_are_counted_through_the_parent_and_never_guessed():
    larger = Change(50, "batch size from 1 to 3", ("batch_size",), stated=False)
    _, branch, alone = labelled_tree(
        [
            curve("a", tokens_per_step=10),
            curve("b", tokens_per_step=30, parent=Origin("a", 50), changes=(larger,)),
            curve("c", tokens_per_step=30, changes=(larger,)),
        ]
    )
    assert branch.tokens == 50 * 10 + 50 * 30
    assert (alone.tokens, alone.changed) == (None, "batch size from 1 to 3 after step 50")


def test_runs_with_the_same_settings_get_the_parts_of_their_names_that_differ():
    assert labels(curve(f"{LONG}_seed1_x"), curve(f"{LONG}_seed2_x")) == ["seed1", "seed2"]
    assert labels(curve(f"old_runs/{LONG}"), curve(f"new_runs/{LONG}")) == ["old_runs", "new_runs"]


@given(
    st.dictionaries(
        st.text("ab12_/=", min_size=1, max_size=4), st.sampled_from([1e-3, 1.0001e-3, 2e-3]), min_size=1
    ),
    st.sampled_from(["", LONG, f"{LONG}_"]),
)
def test_every_name_label_and_number_leads_back_to_its_run(lrs, prefix):
    tree = labelled_tree([curve(prefix + name, lr) for name, lr in lrs.items()])
    for entry in tree:
        name, number = entry.curve.name, entry.number
        for shown in (name, entry.title, entry.label, f"run {number}", f"{number} {entry.label}"):
            assert name_of(tree, shown) == name


def test_a_number_past_the_last_run_is_a_part_of_a_name_or_an_error():
    tree = labelled_tree([curve("steps500"), curve("steps900")])
    assert [name_of(tree, shown) for shown in ("2", "500")] == ["steps900", "500"]
    with pytest.raises(LogError, match="numbered from 1 to 2"):
        name_of(tree, "7")
