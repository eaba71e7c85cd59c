"""`fit-mix` on tables: laws whose best mixture has a closed form, and public runs."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrplan.analysis import LogError, fit_mixture

NAMES = ["a", "b", "c"]


def law(shares, amplitudes=(0.2, 0.3, 0.5)):
    """Each loss depends on its own store alone, so the best shares are proportional to the amplitudes."""
    return 2 - np.array(amplitudes) * np.log(shares)


def write(path, shares, losses, names=NAMES, **more):
    header = [f"{kind}/{name}" for kind in ("mix", "val_loss") for name in names] + list(more)
    rows = np.column_stack([shares, losses, *more.values()])
    np.savetxt(path, rows, "%.5f", ",", header=",".join(header), comments="")
    return path


def drawn(count=16, seed=0):
    return np.random.default_rng(seed).dirichlet([2, 2, 2], count)


@pytest.fixture
def table(tmp_path):
    return write(tmp_path / "runs.csv", drawn(), law(drawn()))


@pytest.mark.parametrize(
    ("words", "best"),
    [
        ([], [0.2, 0.3, 0.5]),
        (["--target", "a=3,b=2,c=0.6"], [0.4, 0.4, 0.2]),
        (["--at-most", f"a={2 - 0.2 * np.log(0.4)}"], [0.4, 0.225, 0.375]),
        (["--to-tokens", "1B", "--store-tokens", "a=5B,b=5B,c=300M"], [0.28, 0.42, 0.3]),
        (["--to-tokens", "1B", "--store-tokens", "a=5B,b=5B,c=100M", "--max-passes", 3], [0.28, 0.42, 0.3]),
    ],
)
def test_the_advice_is_the_closed_form_optimum(cli, table, words, best):
    found = cli("fit-mix", table, *words, "--json").json
    assert list(found["mix"].values()) == pytest.approx(best, abs=0.01)
    assert list(found["losses"].values()) == pytest.approx(law(list(found["mix"].values())), abs=0.005)
    assert found["runs_to_add"] == []


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.15, 0.6), st.floats(0.2, 0.9))
def test_rounded_shares_keep_every_limit(tmp_path_factory, seed, least, most):
    from lrplan.analysis.mixtures.advice import advise_mixture

    shares, bound = drawn(8, seed), 2 - 0.2 * np.log(least)
    fit = fit_mixture(write(tmp_path_factory.mktemp("t") / "runs.csv", shares, law(shares)))
    advice = advise_mixture(fit, {"c": 1, "b": 0.1}, {"a": bound}, {"c": most})
    assert sum(advice.mix.values()) == pytest.approx(1) and advice.mix["c"] <= most
    assert bound - 0.005 < fit.predict(advice.mix)["a"] <= bound


def test_losses_that_are_noise_get_no_advice(cli, tmp_path):
    for seed in range(5):
        losses = np.random.default_rng(seed).normal(3, 0.02, (16, 3))
        found = cli("fit-mix", write(tmp_path / "noise.csv", drawn(), losses), "--json").json
        assert (found["mix"], found["command"]) == (None, None)
    assert cli("fit-mix", tmp_path / "noise.csv").out.startswith("There is no advice.")


def test_losses_that_do_not_move_do_not_hide_one_that_does(cli, tmp_path):
    losses = law(drawn(8), (0.2, 0, 0)) + np.random.default_rng(0).normal(0, 0.001, (8, 3))
    assert cli("fit-mix", write(tmp_path / "flat.csv", drawn(8), losses), "--json").json["mix"]["a"] > 0.9


def test_copies_of_a_run_count_once(table):
    before, text = fit_mixture(table).interval({"a": 1}), table.read_text()
    table.write_text(text + 3 * text.partition("\n")[2])
    assert fit_mixture([table, table]).interval({"a": 1}) == before


def test_any_column_with_shared_values_sets_runs_apart_but_not_a_seed_or_a_name(cli, tmp_path):
    more = {"width": np.repeat([64, 256], 8), "seed": np.arange(16) % 2, "index": np.arange(16)}
    losses = law(drawn()) - (more["width"] == 256)[:, None]
    found = cli("fit-mix", write(tmp_path / "t.csv", drawn(), losses, **more), "--json").json
    assert found["setup"] == "width 256"
    assert list(found["losses"].values()) == pytest.approx(law([0.2, 0.3, 0.5]) - 1, abs=0.02)


def test_two_spellings_of_a_learning_rate_are_one_setting(tmp_path):
    path = write(tmp_path / "t.csv", drawn(4), law(drawn(4)), lr=[0.001] * 4)
    path.write_text(path.read_text().replace(",0.00100\n", ",1e-3\n", 2))
    assert len(fit_mixture(path).runs) == 4


def test_a_loss_that_some_runs_lack_and_an_untested_length_are_noted(cli, table, tmp_path):
    (more := tmp_path / "more.csv").write_text("mix/a,mix/b,mix/c,val_loss/a,val_loss/b\n1,1,2,2.277,2.416\n")
    words = ["--to-tokens", "1B", "--store-tokens", "a=1B,b=1B,c=1B", "--json"]
    lacking, length = cli("fit-mix", table, more, *words).json["notes"]
    assert "Only some runs measured 'c'" in lacking and "--to-tokens" in length


def test_the_picture_trades_the_losses_of_the_two_stores(tmp_path):
    from lrplan.analysis.mixtures.advice import advise_mixture
    from lrplan.analysis.report.mixture_plot import draw

    rows = [f"{w},{1 - w},{3 - w},{2 - np.log(w)},{2 - np.log(1 - w)}" for w in (0.1, 0.3, 0.5, 0.7, 0.9)]
    (path := tmp_path / "t.csv").write_text(
        "\n".join(["mix/a,mix/b,task_loss/t,val_loss/a,val_loss/b", *rows])
    )
    trade = draw(advise_mixture(fit_mixture(path))).axes[-1]
    assert (trade.get_xlabel(), trade.get_ylabel()) == ("loss on a", "loss on b")


def test_a_bound_that_no_mixture_meets_gets_no_advice(cli, table):
    found = cli("fit-mix", table, "--at-most", "a=2.05,b=2.05", "--json").json
    assert found["mix"] is None and "No mixture meets" in found["reason"]


def test_an_optimum_beyond_the_runs_names_runs_to_add(cli, tmp_path):
    shares = 0.2 * drawn() + [0.6, 0.1, 0.1]
    result = cli("fit-mix", write(tmp_path / "narrow.csv", shares, law(shares)))
    assert "beyond those tried" in " ".join(result.out.split()) and result.out.count("--mix") == 3


def test_a_share_that_never_varied_stays(cli, tmp_path):
    first = np.linspace(0.1, 0.8, 8)
    shares = np.column_stack([first, 0.9 - first, np.full(8, 0.1)])
    found = cli(
        "fit-mix", write(tmp_path / "t.csv", shares, law(shares)), "--target", "a=1,b=1", "--json"
    ).json
    assert found["mix"] == pytest.approx({"a": 0.36, "b": 0.54, "c": 0.1}, abs=0.01)


def test_each_learning_rate_is_fitted_apart_and_the_best_is_advised(cli, tmp_path):
    shares, lrs = np.vstack([drawn(8)] * 2), np.repeat([1e-3, 3e-3], 8)
    losses = np.vstack([law(drawn(8)), law(drawn(8), (0.5, 0.3, 0.2)) - 0.1])
    found = cli("fit-mix", write(tmp_path / "t.csv", shares, losses, lr=lrs), "--json").json
    assert found["setup"] == "lr 0.003"
    assert list(found["mix"].values()) == pytest.approx([0.5, 0.3, 0.2], abs=0.02)


def test_a_table_as_a_spreadsheet_saves_it_gives_the_same_advice(cli, table, tmp_path):
    header, *rows = (line.split(",") for line in table.read_text().splitlines())
    rows = [[f"{100 * float(cell):.3f} %" for cell in row[:3]] + row[3:] for row in reversed(rows)]
    lines = [
        "Mixtures;;",
        ";".join(header),
        *(";".join(row).replace(".", ",") for row in rows),
        "50%;50%;;NaN;;",
    ]
    (saved := tmp_path / "saved.csv").write_text("\r\n".join(lines), "utf-16")
    found = cli("fit-mix", saved, "--json").json
    assert found["mix"] == cli("fit-mix", table, "--json").json["mix"] and "1 run" in found["notes"][0]


@pytest.mark.parametrize(
    ("edit", "words", "message"),
    [
        (lambda text: text + "0.2,0.2,0.2,3,3,3\n", [], "line 18: the shares add up to 0.6"),
        (lambda text: text + "0.2,0.2,0.6,3,x,3\n", [], "line 18: val_loss/b is 'x'"),
        (lambda text: text.replace("mix/b", "mix/a"), [], "mix/a twice"),
        (lambda text: text.replace("val_loss", "v"), [], "val_loss/NAME"),
        (lambda text: "\n".join(text.splitlines()[:4]), [], "these runs have 3"),
        (str, ["--target", "d=1"], "'d', which the runs lack"),
        (str, ["--to-tokens", "1B"], "--store-tokens"),
        (str, ["--to-tokens", "1B", "--store-tokens", "a=1M,b=1M,c=98M"], "only 10.0% of the tokens"),
    ],
)
def test_a_mistake_is_named(cli, table, edit, words, message):
    table.write_text(edit(table.read_text()))
    result = cli("fit-mix", table, *words)
    assert result.code == 2 and message in result.err


def test_a_prediction_takes_any_weights_but_only_known_stores(table):
    fit = fit_mixture(table)
    assert list(fit.predict({"a": 2, "b": 1, "c": 1}).values()) == pytest.approx(
        law([0.5, 0.25, 0.25]), abs=0.005
    )
    with pytest.raises(LogError, match="'d'"):
        fit.predict({"d": 1})


def test_the_public_benchmarks_hold(public_logs, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    score = importlib.import_module("score_mixture")
    mean, pile_cc, coverage = score.score_regmix(public_logs, range(8))
    assert min(mean, pile_cc) >= 0.975 and 0.8 <= coverage <= 0.97
    assert max(score.score_replay(public_logs)[1:-1]) <= 0.005


def test_a_loss_belongs_to_its_store_however_its_name_is_capitalised(tmp_path):
    rows = [f"{w / 10},{1 - w / 10},{3 - w / 50},{1.4 + w**2 / 400}" for w in range(1, 9)]
    predicted = []
    for losses in ("val_loss/prose,val_loss/code", "Val Loss/Prose,Val Loss/Code"):
        (tmp_path / "runs.csv").write_text("\n".join([f"mix/prose,mix/code,{losses}", *rows]))
        predicted.append(fit_mixture(tmp_path / "runs.csv").predict({"prose": 0.5, "code": 0.5}))
    assert predicted[0] == predicted[1]
