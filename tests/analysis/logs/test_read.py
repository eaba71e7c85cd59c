"""Tables and JSON as people save them, the choice of columns, restarts and branches."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrplan.analysis import LogError, compare, read_curve, read_curves
from lrplan.analysis.logs.formats.text import MAX_BYTES
from lrplan.records import Run
from lrplan.records.metrics import write_rows
from lrplan.scheduler import wsd

SCHEDULE = wsd(steps=2000, warmup=200, cooldown=0.2)
LRS = 1e-3 * SCHEDULE.factors()
STEPS = np.arange(50, 2001, 50)
LOSSES = np.round(3 + 20 / STEPS**0.5, 4)
ROWS = [
    {"step": int(n), "lr": float(LRS[n - 1]), "loss": float(v)} for n, v in zip(STEPS, LOSSES, strict=True)
]
LINES = ["step,lr,loss"] + [f"{row['step']},{row['lr']:.8f},{row['loss']:.4f}" for row in ROWS]
CSV = "\n".join(LINES) + "\n"
JSONL = "".join(json.dumps(row) + "\n" for row in ROWS)
COLUMNS = {key: [row[key] for row in ROWS] for key in ROWS[0]}


@pytest.fixture
def save(tmp_path):
    def write(content, name="log.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def table(rows):
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def assert_is_the_run(curve):
    assert curve.steps.tolist() == STEPS.tolist()
    assert curve.losses.tolist() == LOSSES.tolist()
    np.testing.assert_allclose(curve.lrs, LRS, rtol=1e-9)


def grouped(separator):
    return [f"{row['step']:,}".replace(",", separator) for row in ROWS]


SAVED = {
    "clean": CSV,
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) + "\n" for line in LINES
    ),
    "thousands with points": "step;lr;loss\n"
    + "".join(
        f"{step};{line.partition(',')[2].replace(',', ';').replace('.', ',')}\n"
        for step, line in zip(grouped("."), LINES[1:], strict=True)
    ),
    "thousands with commas": "step,lr,loss\n"
    + "".join(f'"{n}",{line.partition(",")[2]}\n' for n, line in zip(grouped(","), LINES[1:], strict=True)),
    "tabs": CSV.replace(",", "\t"),
    "numpy.savetxt": "# " + CSV.replace(",", " "),
    "markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in [LINES[0], "--,--,--", *LINES[1:]]),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-be"),
    "windows": ("Lauf für März\n" + CSV).replace("\n", "\r\n").encode("cp1252"),
    "letter case and spaces": CSV.replace("step,lr,loss", " STEP , Learning Rate , LOSS "),
    "fenced": f"```csv\n{CSV}```\n",
    "blank rows": CSV.replace("\n", "\n\n,,\n"),
    "title": "Training loss, by step\nExported,2025\n\n" + CSV,
    "total and caption": CSV + "Total,0.03,160\nExported in March\n",
    "no last line end": CSV.rstrip(),
    "zeros after a crash": CSV + "\0" * 4000,
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]) + "\n",
    "two files joined": "\n".join([*LINES[:20], LINES[0], *LINES[20:]]) + "\n",
    "a row for each metric": table(
        [{"key": key, "value": row[key], "step": row["step"]} for row in ROWS for key in ("lr", "loss")]
    ),
    "json lines": JSONL,
    "json lines in utf-16": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines, nested": "".join(
        json.dumps({"step": r["step"], "optim": {"lr": [r["lr"]]}, "train": {"loss": r["loss"]}}) + "\n"
        for r in ROWS
    ),
    "json rows": json.dumps(ROWS, indent=2),
    "json columns": json.dumps(COLUMNS),
    "pandas' default json": json.dumps({key: dict(enumerate(column)) for key, column in COLUMNS.items()}),
    "pandas' split json": json.dumps(
        {"columns": list(COLUMNS), "data": [list(row.values()) for row in ROWS], "index": [0]}
    ),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_log_as_people_save_it_gives_the_same_curve(save, kind):
    assert_is_the_run(read_curve(save(SAVED[kind])))


@pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])
def test_a_last_line_cut_off_anywhere_never_gives_a_wrong_number(save, text):
    last = text.splitlines()[-1]
    for cut in range(2, len(last) + 1):
        curve = read_curve(save(text[:-cut]))
        assert curve.losses.tolist() == LOSSES[:-1].tolist()
        assert "cut off" in " ".join(curve.notes)


@pytest.mark.parametrize(("decimal", "group"), [(",", "."), (".", ",")])
def test_counts_follow_the_decimal_mark_of_the_losses(save, decimal, group):
    lines = [f"{n:_}\t{1024 * n:_}\t{loss:.3f}\n" for n, loss in zip(STEPS[19:], LOSSES[19:], strict=True)]
    text = "step\ttokens\tloss\n" + "".join(lines).replace(".", decimal).replace("_", group)
    curve = read_curve(save(text), lrs=LRS)
    assert (curve.steps.tolist(), curve.tokens_per_step) == (STEPS[19:].tolist(), 1024)
    assert curve.losses[-1] == 3.447


def test_a_last_lr_that_lost_its_exponent_is_not_taken(save):
    text = table([{key: row[key] for key in ("step", "loss", "lr")} for row in ROWS])
    curve = read_curve(save(text.removesuffix("e-06\n")))
    assert (curve.steps[-1], curve.peak_lr) == (1950, 1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("step,lr,loss\n", "has no rows"),
        ("\n".join(LINES[:2]) + "\n", "too few points: 1 under 'loss'"),
        (CSV.replace("loss", "score"), "no column that looks like a loss.*'score'.*--loss-column"),
        (CSV.replace("step", "epoch"), "no column that looks like a step.*'epoch'.*--step-column"),
        (CSV.replace("lr", "norm"), "holds no learning rates.*--lr-column.*--steps"),
        (CSV.replace("lr", "loss"), "2 columns named 'loss'"),
        (CSV.replace(".", ","), "line 2 has 5 cells under a header of 3.*decimal commas"),
        (CSV.replace(LINES[4], "200,0.001,oops"), "line 5 has 'oops' under 'loss'"),
        (CSV.replace(LINES[4], "200,-1,4"), "rate -1.0 at step 200"),
        (CSV.replace(LINES[4], "200.5,0.001,4"), "200.5 under 'step'"),
        (CSV + "9000000000,0.001,3\n", "limit of 20,000,000"),
        (json.dumps(ROWS)[:-30], "not valid JSON"),
        (json.dumps(COLUMNS | {"val_loss": [3.0, 2.0]}), "2 values of 'val_loss' in a table of 40 rows"),
        (b"PK\x03\x04...", "spreadsheet"),
        ("Dear reader,\nnothing here.\n", "no line that names a step and a loss"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_log_that_does_not_say_enough_is_refused_with_the_cause(save, content, message):
    with pytest.raises(LogError, match=message):
        read_curve(save(content))


def test_a_file_past_the_limit_is_refused_before_it_is_read(save):
    path = save(CSV)
    with path.open("ab") as file:
        file.truncate(2 * MAX_BYTES)  # sparse, so it takes no room
    with pytest.raises(LogError, match="more than 1,024 MiB, the limit for a log"):
        read_curve(path)


def test_validation_loss_is_preferred_and_the_columns_are_named(save):
    rows = [
        {"_step": i, "train/global_step": r["step"], "lr_peak": 1, "train/learning_rate": r["lr"]}
        | {"loss_scale": 65536, "train/loss": 9, "eval/z_loss": 0.1, "eval/loss": r["loss"]}
        for i, r in enumerate(ROWS)
    ]
    curve = read_curve(save(table(rows)))
    assert_is_the_run(curve)
    assert curve.notes[0] == (
        "Took the loss from 'eval/loss', the learning rate from 'train/learning_rate' and the "
        "step from 'train/global_step'."
    )
    assert set(read_curve(save(table(rows)), loss="train/loss").losses) == {9}


def test_the_training_loss_is_taken_where_validation_is_too_rare(save):
    curve = read_curve(save(table([*ROWS, {"step": 2000, "val_loss": 3.5}])))
    assert_is_the_run(curve)
    assert "'val_loss' (points: 1)" in curve.notes[1]


def test_a_training_loss_among_validation_losses_is_pointed_out(save):
    one, other = read_curves([save(CSV, "a.csv"), save(CSV.replace("loss", "val_loss"), "b.csv")])
    assert ["may not compare" in " ".join(curve.notes) for curve in (one, other)] == [True, False]


def test_columns_with_other_names_are_read_when_they_are_named(save):
    path = save(CSV.replace("step,lr,loss", "t,eta,objective"))
    assert_is_the_run(read_curve(path, loss="objective", lr="eta", step="T"))
    with pytest.raises(LogError, match=r"no values under 'objectiv'.*'objective'"):
        read_curve(path, loss="objectiv", lr="eta", step="t")


def test_rows_of_two_splits_under_one_loss_column_are_not_mixed(save):
    rows = [row for r in ROWS for row in (r | {"split": "val"}, r | {"split": "train", "loss": 9})]
    assert_is_the_run(read_curve(save(table(rows))))


def test_nan_marks_a_diverged_loss_unless_it_fills_the_gaps_of_a_column(save):
    diverged = [row | {"loss": float("nan")} if row["step"] > 1000 else row for row in ROWS]
    assert np.isnan(read_curve(save(table(diverged))).losses).sum() == 20
    gaps = [row for r in ROWS for row in (r, {"step": r["step"] + 1, "lr": "NaN", "loss": "NaN"})]
    assert_is_the_run(read_curve(save(table(gaps))))


def test_given_lrs_serve_a_log_that_has_none(save):
    path = save(table([{"step": row["step"], "loss": row["loss"]} for row in ROWS]))
    assert_is_the_run(read_curve(path, lrs=LRS))
    with pytest.raises(LogError, match="goes on to step 2,000, but the schedule that was given has 1,000"):
        read_curve(path, lrs=LRS[:1000])


def test_given_lrs_that_contradict_the_log_are_pointed_out(save):
    assert "differ" in read_curve(save(CSV), lrs=2 * LRS).notes[-1]
    assert "differ" not in read_curve(save(CSV), lrs=LRS).notes[-1]


def test_the_default_shape_does_not_replace_logged_lrs(save, cli):
    words = ("plan", save(CSV), "--to-steps", 4000, "--steps", 2000, "--lr", 1e-3, "--warmup", 1000)
    refused = cli(*words)
    assert refused.code == 2 and "learning rates of their own" in refused.err
    assert "logged ones differ" in cli(*words, "--schedule", "wsd").out


@pytest.mark.parametrize("factor", [4096, 8])
def test_a_summed_loss_is_not_taken_for_nats_and_its_scale_changes_no_advice(save, factor):
    rows = [row | {"loss": factor * row["loss"]} for row in ROWS]
    summed, plain = read_curve(save(table(rows))), read_curve(save(CSV))
    assert (summed.unit, plain.unit) == ("summed nats", "nats")
    larger = read_curve(save(table([row | {"loss": 50 * row["loss"]} for row in rows])))
    one, other = (compare([curve], 4000).recommended for curve in (summed, larger))
    assert one.plan.rho <= 1  # only a drop of known size is cause to raise the learning rate
    np.testing.assert_allclose(one.schedule.factors(), other.schedule.factors(), rtol=1e-3)
    both = [row | {"loss_per_all_tokens": mean} for row, mean in zip(rows, LOSSES, strict=True)]
    assert_is_the_run(read_curve(save(table(both))))


def test_a_log_likelihood_is_no_loss(save):
    with pytest.raises(LogError, match=r"'loss' is not a loss.*--loss-column"):
        read_curve(save(table([row | {"loss": -row["loss"]} for row in ROWS])))


def test_a_run_that_blew_up_before_its_first_row_is_no_summed_loss(save):
    assert read_curve(save(table([row | {"loss": row["step"]} for row in ROWS]))).unit == "nats"


def test_a_restart_replaces_what_was_logged_after_its_checkpoint(save):
    lost = [row | {"loss": 99} for row in ROWS[10:17]]
    assert_is_the_run(read_curve(save(table([*ROWS[:10], *lost, *ROWS[10:]]))))
    under_way = read_curve(save(table([*ROWS[:10], *lost, *ROWS[10:13]])))
    assert under_way.losses.tolist() == LOSSES[:13].tolist()
    assert len(under_way.lrs) == 650


def test_the_pieces_of_a_run_may_stand_in_any_order(save):
    lost = [row | {"loss": 99} for row in ROWS[20:25]]
    assert_is_the_run(read_curve(save(table([*ROWS[20:], *ROWS[:20], *lost]))))


def test_times_and_tokens_give_the_pace_without_the_wait_in_a_queue(save):
    rows = [
        r | {"_timestamp": 1.7e9 + r["step"] / 2 + 9e4 * (r["step"] > 900), "tokens": 64 * r["step"]}
        for r in ROWS
    ]
    curve = read_curve(save(table(rows)))
    assert (curve.seconds_per_step, curve.tokens_per_step) == (0.5, 64)
    assert read_curve(save(CSV)).seconds_per_step is None


def chart(runs, axis="Step"):
    """A wandb chart export, in which `RUN - _step` counts rows."""
    rows = {}
    for run, metrics in runs.items():
        for metric, points in metrics.items():
            for i, (step, value) in enumerate(points):
                row = rows.setdefault(int(step), {f'"{axis}"': f'"{step}"'})
                for name, cell in ((f"{run} - _step", i), (f"{run} - {metric}", value)):
                    row |= {f'"{name}"': f'"{cell}"', f'"{name}__MIN"': '"0"', f'"{name}__MAX"': '"99"'}
    return table([rows[step] for step in sorted(rows)])


POINTS = list(zip(STEPS, LOSSES, strict=True))
RATES = [(step, LRS[step - 1]) for step in range(10, 2001, 10)]


@pytest.mark.parametrize("axis", ["Step", "train/global_step"])
def test_a_chart_export_is_one_series_whose_empty_cells_are_gaps(save, axis):
    assert_is_the_run(read_curve(save(chart({"a": {"val/loss": POINTS, "lr": RATES}}, axis))))


def test_the_row_counter_of_a_chart_export_is_never_its_step(save):
    with pytest.raises(LogError, match="no column that looks like a step"):
        read_curve(save(chart({"a": {"val/loss": POINTS}}, "Relative Time (Process)")), lrs=LRS)


def test_the_runs_of_a_chart_export_are_listed_and_one_can_be_chosen(save):
    path = save(chart({"a": {"val/loss": [(n, 9) for n in STEPS[::2]]}, "b - v2": {"val/loss": POINTS}}))
    for read in (read_curve, read_curves):
        with pytest.raises(LogError, match=r"2 runs: 'a', 'b - v2'.*'a - val/loss'"):
            read(path, lrs=LRS)
    assert_is_the_run(read_curve(path, loss="b - v2 - val/loss", lrs=LRS))
    with pytest.raises(LogError, match="no run 'c', only 'a', 'b - v2'"):
        read_curve(path, loss="c - val/loss", lrs=LRS)


def test_runs_of_a_chart_export_that_follow_each_other_are_one_run(save):
    curve = read_curve(save(chart({"late": {"loss": POINTS[18:]}, "early": {"loss": POINTS[:20]}})), lrs=LRS)
    assert_is_the_run(curve)
    assert "'early', 'late'" in curve.notes[1]


def test_a_table_of_several_runs_is_not_taken_for_restarts(save):
    path = save(table([row | {"run": "a", "loss": 9} for row in ROWS] + [row | {"run": "b"} for row in ROWS]))
    first, second = read_curves([path])
    assert (first.name, second.name) == ("a", "b")
    assert_is_the_run(second)


def download(points):
    return table([{"Wall time": 1.7e9 + step, "Step": step, "Value": value} for step, value in points])


def test_the_loss_and_the_lr_may_be_exported_to_two_files(save):
    assert_is_the_run(read_curve(save(download(POINTS), "a.csv"), lr=save(download(RATES), "a (1).csv")))
    save(download(RATES), "tb/run-a-tag-train_lr.csv")
    assert_is_the_run(read_curve(save(download(POINTS), "tb/run-a-tag-val_loss.csv").parent))
    charts = [save(chart({"a": {"lr": RATES}}), "x.csv"), save(chart({"a": {"val/loss": POINTS}}), "y.csv")]
    (curve,) = read_curves(charts)
    assert_is_the_run(curve)


def test_a_branch_is_joined_to_the_parent_whose_lr_and_loss_it_continues(save):
    trunk = [row | {"lr": max(row["lr"], 1e-3 * (row["step"] > 200))} for row in ROWS]
    other = [row | {"lr": 2 * row["lr"]} for row in trunk]
    paths = [save(table(rows), f"{i}.csv") for i, rows in enumerate([ROWS[32:], other, trunk])]
    branch = read_curves(paths)[0]
    assert_is_the_run(branch)
    assert "Joined to '2' at step 1,600" in branch.notes[1]
    with pytest.raises(LogError, match="parent"):
        read_curves(paths[:2])


def test_a_folder_gives_its_logs_once_and_names_the_files_that_are_none(save):
    save(JSONL, "logs/deep/b.jsonl")
    save('{"layers": 12, "lr": 0.001}', "logs/config.json")
    path = save(CSV, "logs/a.csv")
    curves = read_curves([path.parent, path])
    assert [curve.name for curve in curves] == ["a", "b"]
    assert "Skipped files that hold no loss curve: 'config.json'." in curves[0].notes
    with pytest.raises(LogError, match="holds 2 runs: 'a', 'b'"):
        read_curve(path.parent)


def test_a_path_that_holds_nothing_is_named(tmp_path):
    with pytest.raises(LogError, match="holds no training log"):
        read_curve(tmp_path)
    with pytest.raises(LogError, match=r"nope\.csv does not exist"):
        read_curve(tmp_path / "nope.csv")


def test_a_run_folder_gives_its_exact_schedule_and_keeps_the_final_loss_apart(tmp_path):
    config = {"lr": 1e-3, "batch_size": 4, "seq_len": 16}
    run = Run(path=tmp_path, config=config, model={}, schedule=SCHEDULE, data={}, family="f")
    run.save()
    rows = [
        {"step": r["step"], "lr": r["lr"], "train_loss": 9, "val_loss": r["loss"], "elapsed_s": r["step"] / 4}
        for r in ROWS
    ]
    write_rows(run.metrics_path, rows[:20])
    under_way = read_curve(tmp_path)
    assert (under_way.steps[-1], len(under_way.lrs), under_way.final_loss) == (1000, 2000, None)
    write_rows(run.metrics_path, [*rows[:-1], rows[-1] | {"full_val_loss": 3.5}])
    curve = read_curve(run.metrics_path)
    assert_is_the_run(curve)
    assert (curve.schedule, curve.base_lr, curve.final_loss) == (SCHEDULE, 1e-3, 3.5)
    assert (curve.seconds_per_step, curve.tokens_per_step) == (0.25, 64)


def test_run_folders_with_no_curve_yet_are_skipped_beside_another_run(tmp_path):
    def make(name, rows):
        (tmp_path / name).mkdir()
        config = {"lr": 1e-3, "batch_size": 4, "seq_len": 16}
        run = Run(path=tmp_path / name, config=config, model={}, schedule=SCHEDULE, data={}, family=name)
        run.save()
        write_rows(
            run.metrics_path, [{"step": r["step"], "lr": r["lr"], "train_loss": r["loss"]} for r in rows]
        )

    make("good", ROWS)
    make("empty", [])
    assert read_curve(tmp_path).name == "good"
    make("early", ROWS[:1])
    (curve,) = read_curves(tmp_path)
    for name, message in (("empty", "has no rows yet. Let it train"), ("early", "too few points")):
        assert f"Skipped {name!r}, which diverged or stopped before its second loss." in curve.notes
        with pytest.raises(LogError, match=message):
            read_curves(tmp_path / name)


def test_reading_a_log_loads_no_training_library(save):
    code = "import sys, lrplan.analysis as a; a.read_curve(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code, save(CSV)], capture_output=True, text=True, check=True
    )
    assert not {"torch", "wandb", "tensorboard", "pandas"} & set(loaded.stdout.split())


CELLS = st.sampled_from(["", "0", "0.001", "0.001", "0.0005", "0.002", "3.5", "nan", "inf"])


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 60), CELLS, CELLS), max_size=12).map(sorted),
    st.none() | st.integers(0, 30),
    st.booleans(),
)
def test_any_small_table_gives_a_curve_or_a_message(tmp_path_factory, rows, warmup, restarted):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    lines = [f"{step},{lr},{loss}\n" for step, lr, loss in rows + rows[1:4] * restarted]
    path.write_text("step,lr,loss\n" + "".join(lines))
    try:
        curve = read_curve(path, warmup=warmup)
    except LogError as error:
        assert "any.csv" in str(error)
    else:
        assert set(curve.steps) <= {step for step, *_ in rows}


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["x/low/run.csv", "x/high/run.csv", "x/low/other.csv"], ["low/run", "high/run", "other"]),
        (["a/logs/metrics.csv", "b/logs/metrics.csv"], ["a/logs/metrics", "b/logs/metrics"]),
        (["run.csv", "run.txt"], ["run.csv/run", "run.txt/run"]),
    ],
)
def test_runs_with_one_name_get_enough_of_their_paths_to_differ(save, files, names):
    paths = [save(CSV, file) for file in files]
    curves = read_curves(paths)
    assert [(curve.name, curve.source) for curve in curves] == list(zip(names, map(str, paths), strict=True))


@pytest.mark.parametrize(
    "content",
    [(CSV + "9").encode("utf-16")[:-1], b"\0" * 9 + b"\n" + CSV.encode(), (CSV + "9,–,–\n").encode("cp1252")],
    ids=["cut inside a character", "zeros at the start", "dashes in cp1252"],
)
def test_odd_bytes_do_not_change_the_losses(save, content):
    assert read_curve(save(content)).losses.tolist() == [row["loss"] for row in ROWS]


def test_a_curve_holds_the_gradient_norms_of_its_log(save):
    curve = read_curve(save(table([row | {"grad_norm": row["step"] / 100} for row in ROWS])))
    assert curve.grad_norms.values.tolist() == [row["step"] / 100 for row in ROWS]
