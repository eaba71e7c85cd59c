"""The report as a user gets it: through the command, and in a real browser."""

import csv
import json
import re
import shlex
import struct
from base64 import b64decode
from html import unescape
from itertools import product
from urllib.parse import unquote

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from training import train_words

from lrplan.cli import main
from lrplan.scheduler import cosine, wsd

HOSTILE = [
    "</script><script>window.hacked=1</script>",
    '<img src="x" onerror="window.hacked=1"><b>{{ 7 * 7 }} %{y} &amp;',
    '=SUM(1,2)"<!--',
]
CHARTS = ["loss", "rate", "norm", "forecast", "bound", "sweep"]
PHONE = {"viewport": {"width": 390, "height": 720}, "has_touch": True, "is_mobile": True}
BROWSER_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


def write_log(path, rates, steps=2000, last_loss=None):
    """One file with a run for each name in `rates`. The best rate is 1e-3."""
    schedule = wsd(steps, warmup=20, cooldown=0.2)
    with path.open("w") as log:
        for name, lr in rates.items():
            for step in range(10, steps + 1, 10):
                factor = schedule(step - 1)
                loss = 2 + 10 / step**0.5 + 0.1 * factor + 0.05 * (1e-3 / lr + lr / 1e-3)
                loss = last_loss if last_loss and step > steps - 50 else loss
                row = {
                    "run": name,
                    "step": step,
                    "lr": lr * factor,
                    "val_loss": loss,
                    "grad_norm": 1 + factor,
                }
                print(json.dumps(row), file=log)
    return path


def text_of(file):
    body = file.read_text().split("<main>")[1].split("</main>")[0]
    return " ".join(unescape(re.sub("<[^>]*>", " ", body)).split())


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS, timeout=300_000)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def faults():
    return []


@pytest.fixture(autouse=True)
def no_page_logs_an_error_or_asks_for_anything_but_itself(faults):
    yield
    found, faults[:] = faults[:], []
    assert found == []


@pytest.fixture(scope="module")
def visit(browser, faults):
    """Open a page. Loading one is slow, so the tests of one file on one device share it."""
    pages = {}

    def visit(file, phone=False):
        if (file, phone) not in pages:
            page = pages[file, phone] = browser.new_page(offline=True, **PHONE if phone else {})
            page.set_default_timeout(300_000)
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("pageerror", faults.append)
            own = (file.as_uri(), "blob:")
            page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
            page.goto(file.as_uri())
        return pages[file, phone]

    return visit


def tooltip(page):
    """Its heading, and the value of each line by its key."""
    rows = page.locator("#tooltip li").evaluate_all(
        "rows => rows.map(r => [r.dataset.key, r.lastChild.innerText])"
    )
    return page.inner_text("#tooltip > b"), dict(rows)


def styles_in(page):
    return set(page.evaluate("loss.data.map(trace => JSON.stringify(trace.line))"))


def lines_in(page, chart):
    return page.locator(f"#{chart} .scatterlayer path.js-line[d*='L']").count()


def test_every_chart_is_drawn_and_hostile_names_stay_text(cli, visit, tmp_path):
    log = write_log(tmp_path / "sweep.jsonl", dict(zip(HOSTILE, (5e-4, 1e-3, 2e-3), strict=True)))
    result = cli("report", log, "--out", tmp_path / "report.html", "--warmup", 20)
    assert result.code == 0, result.err
    page = visit(tmp_path / "report.html")
    assert page.locator(".chart").evaluate_all("charts => charts.map(chart => chart.id)") == CHARTS
    assert [lines_in(page, chart) for chart in CHARTS] == [3, 3, 3, 9, 7, 1]
    assert page.locator("#tree .name").all_text_contents() == HOSTILE
    ranked = page.locator("#ranking th[scope=row]").all_text_contents()
    assert set(ranked) == {name.rstrip("-") for name in HOSTILE}
    assert page.locator("#ranking circle").count() == 3
    assert f"1 {HOSTILE[0]}" in page.locator("#loss-legend").inner_text()
    page.mouse.move(*place(page, 0, 150))
    assert all(name in page.text_content("#tooltip") for name in HOSTILE)
    assert page.evaluate("window.hacked") is None
    assert page.evaluate("new Set(loss.data.slice(0, 3).map(trace => trace.line.dash)).size") == 3
    assert float(page.locator(".group td").first.inner_text()) == pytest.approx(1e-3, rel=0.01)

    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    table = csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines())
    assert [row["run"] for row in table] == [*HOSTILE[:2], f"'{HOSTILE[2]}"]

    page.fill("#filter", "sum(")
    page.click("#show")
    assert lines_in(page, "loss") == 1
    page.locator("#loss").scroll_into_view_if_needed()
    page.drag_and_drop(
        *["#loss .nsewdrag"] * 2,
        source_position={"x": 200, "y": 50},
        target_position={"x": 400, "y": 200},
        steps=3,
        force=True,
    )
    page.wait_for_function("() => loss.layout.xaxis.range[1] < 1000", timeout=20_000)


@pytest.fixture(scope="module")
def paper(public_logs, tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "paper.html"
    assert main(["report", str(public_logs / "paper"), "--out", str(out)]) == 0
    return out


def assert_figures_and_command_come_first(page):
    figures, command, reason = (
        page.locator(part).first.evaluate("part => part.offsetTop + part.offsetHeight")
        for part in (".figures", ".command", "#reason")
    )
    assert figures < command < min(reason, PHONE["viewport"]["height"])


def test_all_public_runs_fit_a_phone(visit, public_logs, paper):
    page = visit(paper, phone=True)
    assert_figures_and_command_come_first(page)
    assert page.locator("#tree li").count() == 140
    runs = [json.loads(file.read_text()) for file in (public_logs / "paper").rglob("*.json")]
    resumed = [(run["name"], str(run["config"].get("resume_from")).split("/")) for run in runs]
    names = {run["name"] for run in runs}
    # A run that starts from the weights of step 0 shares no training with another.
    branches = [name for name, path in resumed if (names - {name}).intersection(path) and path[-1] != "0"]
    assert page.locator("#tree li", has_text="from run").count() == len(branches) > 0
    assert all(lines_in(page, chart) for chart in CHARTS if chart != "norm")
    page.click("#show")
    assert lines_in(page, "loss") == 140 and lines_in(page, "norm") > 10
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.touchscreen.tap(place(page, 0, -1)[0], page.locator("#loss").bounding_box()["y"] + 50)
    assert page.locator("#tooltip").is_visible()
    assert len(tooltip(page)[1]) > 30 and page.locator("#tooltip").bounding_box()["y"] > 0
    assert len(styles_in(page)) == len(set(page.locator("#loss-legend li").all_text_contents())) == 140


def test_the_decision_is_that_of_plan_and_its_command_works(cli, train, tmp_path):
    run, out = tmp_path / "runs" / "my run", tmp_path / "report.html"
    train(run, steps=60, cooldown=0.2, eval_every=4)
    assert cli("report", run, "--out", out, "--to-steps", 90).code == 0
    method = re.search(r"Extend to 90 steps by the method (\w+)", text_of(out))[1]
    planned = cli("plan", run, "--to-steps", 90, "--json").json
    assert method == planned["recommended"]
    (way,) = [plan for plan in planned["plans"] if plan["method"] == method]
    assert f"Loss to expect {way['loss']:.4f}" in text_of(out)
    command = unescape(re.search('class="command"><code>(.*?)</code>', out.read_text())[1])
    assert cli(*shlex.split(command)[1:]).code == 0

    assert cli("report", run.parent, "--out", out).code == 0
    assert f"2 my run-{method}-90 from run 1 at step 48 · extended by {method}" in text_of(out)


def test_a_log_too_short_to_fit_still_has_a_page(cli, train, visit, tmp_path):
    train(tmp_path / "run", stop_at=3)
    assert cli("report", tmp_path / "run", "--out", tmp_path / "report.html").code == 0
    page = visit(tmp_path / "report.html")
    decision = page.locator("#decision").inner_text()
    assert "There is no forecast." in decision and "no checkpoint at step 6" in decision
    assert page.locator(".chart").count() == 4
    assert all(lines_in(page, chart) for chart in ("loss", "rate", "norm", "bound"))


@pytest.mark.parametrize("last_loss", [9.0, np.nan])
def test_a_run_that_diverged_gets_no_advice_to_extend_it(cli, tmp_path, last_loss):
    log = write_log(tmp_path / "log.jsonl", {"a": 1e-3}, last_loss=last_loss)
    assert cli("report", log, "--out", tmp_path / "report.html").code == 0
    text = text_of(tmp_path / "report.html")
    assert "This run has diverged" in text and "lrplan plan" not in text


def test_only_a_report_is_ever_replaced(cli, tmp_path):
    log, page = write_log(tmp_path / "log.jsonl", {"a": 1e-3}), tmp_path / "new" / "report.html"
    for to_steps in (3000, 5000):
        assert cli("report", log, "--out", page, "--to-steps", to_steps, "--json").json["out"] == str(page)
        assert f"Extend to {to_steps:,} steps" in text_of(page)
    (tmp_path / "mine.html").write_text("<!DOCTYPE html>\n<p>mine")
    for other in (log, tmp_path / "mine.html"):
        before, result = other.read_bytes(), cli("report", log, "--out", other)
        assert (result.code, other.read_bytes()) == (2, before)
        assert f"{other} exists and is not an lrplan report" in result.err
    assert cli("report", log, "--out", tmp_path).code == 2
    assert "ends in .html" in cli("report", log, "--out", tmp_path / "report.pdf").err


def found(page, words):
    page.fill("#filter", words)
    return page.locator("#tree li:not([hidden])").count()


def table_of(file):
    encoded = re.search('text/csv;base64,([^"]*)', file.read_text())[1]
    return list(csv.DictReader(b64decode(encoded).decode("utf-8-sig").splitlines()))


def test_the_public_runs_are_filtered_by_value_and_told_apart(visit, public_logs, paper):
    configs = [json.loads(file.read_text())["config"] for file in (public_logs / "paper").rglob("*.json")]

    def having(**settings):
        return sum(settings.items() <= config.items() for config in configs)

    page = visit(paper)
    assert found(page, "1e-3") == found(page, "lr=0.0010") == having(lr=1e-3) == 40
    assert found(page, "210M") == having(n_layer=24)
    assert (
        found(page, "25k cosine") == found(page, "COSINE 25,000") == having(iterations=25000, scheduler="cos")
    )
    assert found(page, "twostage") == 2  # only in names
    assert found(page, "7e-3") == 0 and "No run matches" in page.inner_text("#count")
    assert found(page, "lr = 0.001") == found(page, "Learning rate: 1e-3") == 40
    assert (
        found(page, "wsd 20%")
        == found(page, "20 % cooldown")
        == found(page, "linear cooldown 0.2") + found(page, "1-sqrt")
        > 30
    )
    assert found(page, "wsd 25k") == having(iterations=25000, scheduler="wsd")
    for number in ("run 83", "#83", "83", "1"):
        assert found(page, number) == 1
        assert page.inner_text("#tree li:not([hidden]) .about > b") == number.lstrip("run #")
    assert found(page, "chunk1") == having(dataset="slimpajama_chunk1")
    assert found(page, "lr 0.2") == found(page, "run 25k") == 0  # those are a cooldown and a length
    for label in page.locator("#tree .label").all_text_contents()[::20]:
        found(page, label)
        assert label in page.locator("#tree li:not([hidden]) .label").all_text_contents()
    assert (
        found(page, "124M learning rate 0.001")
        == found(page, "124M 0.001")
        == having(lr=1e-3, n_layer=12)
        == 37
    )
    page.click("#show")
    assert page.inner_text("#count") == "37 of 140 runs match · 37 in the charts"
    legend = page.locator("#loss-legend li").all_text_contents()
    labels = {text.split(" ", 1)[1] for text in legend}
    assert len(styles_in(page)) == len(labels) == 37
    assert "cosine decay to 0.1, lr 1e-3, 25,000 steps, 124M" in labels
    assert "cosine decay, lr 1e-3, 50,000 steps, 124M, grad_norm" in labels

    row = page.locator("#tree li", has_text="cosine decay, lr 1e-3, 50,000 steps, 124M, paper").inner_text()
    assert "2.9270 at step 49,800 (val_loss on the validation sample)" in row
    assert "2.9635 on the full validation split" in row
    assert "The final loss is on the full validation split." in page.inner_text("#sweeps")

    for schedule in (None, "constant learning rate"):
        if schedule:
            page.locator(".group:not([hidden]) tr", has_text=schedule).click()
        best, interval = page.locator(".group tr.best td").all_inner_texts()[:2]
        band, (left, right) = page.evaluate("[sweep.layout.shapes[0], sweep.layout.xaxis.range]")
        assert [band["x0"], band["x1"]] == pytest.approx(list(map(float, interval.split(" to "))), rel=0.005)
        assert 10**left < band["x0"] < float(best) < band["x1"] < 10**right
        assert best in page.inner_text("#best")
        assert page.evaluate("sweep.data.filter(trace => trace.opacity == 1).length") == 3
        runs, (low, high) = page.evaluate(
            "[sweep.data.filter(t => t.opacity == 1)[1].y, sweep.layout.yaxis.range]"
        )
        inside = [loss for loss in runs if low < loss < high]
        assert len(inside) >= 3 and max(inside) - min(inside) > (high - low) / 2
    assert page.input_value("#schedule") == "constant learning rate"
    assert "Its lower end is only the grid's" in page.inner_text("#best")
    assert "“By the bound” is a prediction" in page.inner_text("#sweeps")

    page.select_option("#group", "15,000 steps")
    assert page.input_value("#schedule") == "constant learning rate"
    assert "no sweep of constant learning rate over 15,000 steps" in page.inner_text("#best")
    page.select_option("#schedule", "linear cooldown 0.8")  # its best run is the highest of three
    assert "interval is above 5e-4. " in page.inner_text("#best") and "upper end is open" in page.inner_text(
        "#best"
    )
    assert page.evaluate("sweep.layout.shapes[0].x1 == 10 ** sweep.layout.xaxis.range[1]")
    assert page.locator("#sweep .annotation-text").all_text_contents() == ["open →"]


def test_the_csv_of_the_public_runs_has_the_values_of_the_page_and_one_parent_for_a_branch(paper):
    rows, text = table_of(paper), text_of(paper)
    assert {row["peak_lr"] for row in rows} == {"0.0001", "0.0005", "0.001", "0.002", "0.003", "0.005"}
    branches = [row for row in rows if row["parent"]]
    assert len(branches) == text.count("from run") > 0
    for row in branches:
        assert rows[int(row["parent_number"]) - 1]["run"] == row["parent"]
        assert f"{row['number']} {row['label']} from run {row['parent_number']} at" in text
        assert len(row["last_loss"]) <= 6 and f"{float(row['last_loss']):.4f} at step" in text


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Two schedules at three learning rates and two lengths. The longer runs end 1 lower."""
    folder = tmp_path_factory.mktemp("made-up")
    for steps, family, lr in product((1000, 4000), (cosine, wsd), (5e-4, 1e-3, 2e-3)):
        schedule, run = family(steps, 20), folder / "sweep" / f"{family.__name__}{steps}" / f"lr{lr}"
        rows = ["step,lr,val_loss"]
        for step in range(10, steps + 1, 10):
            loss = 2 + 10 / step**0.5 + 0.05 * (1e-3 / lr + lr / 1e-3) + (steps == 1000) + (family is wsd) / 4
            rows.append(f"{step},{lr * schedule(step - 1)},{loss + 0.1 * schedule(step - 1)}")
        run.mkdir(parents=True)
        (run / "metrics.csv").write_text("\n".join(rows))
    (folder / "sweep" / "<b>stopped.csv").write_text("step,lr,val_loss\n10,1e-3,5.0\n20,1e-3,\n30,1e-3,\n")
    assert main(["report", str(folder / "sweep"), "--out", str(folder / "page.html"), "--warmup", "20"]) == 0
    return folder / "page.html"


def ranges(page):
    return page.evaluate("[loss.layout.xaxis.range, loss.layout.yaxis.range]")


def place(page, line, point):
    """Where a point of the loss chart is on the screen."""
    page.locator("#loss").scroll_into_view_if_needed()
    box, ((left, right), (low, high)) = page.locator("#loss .nsewdrag").bounding_box(), ranges(page)
    x, y = page.evaluate("([n, i]) => [loss.data[n].x.at(i), loss.data[n].y.at(i)]", [line, point])
    across, down = (x - left) / (right - left), (high - y) / (high - low)
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def test_a_zoom_is_kept_a_reset_fits_the_runs_now_shown_and_back_restores_controls_and_charts(visit, sweep):
    page = visit(sweep)
    assert "Skipped '<b>stopped', which diverged or stopped" in page.inner_text("#skipped")
    assert ranges(page)[0][1] >= 4000
    assert found(page, "1000 1e-3") == 2
    page.press("#filter", "Enter")
    fitted, first = ranges(page), styles_in(page)
    assert fitted[0][1] == pytest.approx(1000, rel=0.06) and fitted[1][0] > 3

    page.mouse.move(*place(page, 1, 50))
    page.locator("#tree li.picked", has_text="wsd1000/lr0.001").wait_for(timeout=20_000)
    assert "wsd1000/lr0.001" in page.inner_text("#loss-legend .picked")
    page.locator("#tree li", has_text="cosine1000/lr0.001").hover()
    opacities = "[...loss.querySelectorAll('.scatterlayer .trace')].map(g => getComputedStyle(g).opacity)"
    assert page.evaluate(opacities) == ["1", "0.12"]

    page.mouse.move(*place(page, 1, 30))
    page.mouse.down()
    page.mouse.move(*place(page, 0, 70), steps=3)
    page.mouse.up()
    page.wait_for_function("() => loss.layout.xaxis.range[1] < 800", timeout=20_000)
    zoomed = ranges(page)
    assert found(page, "cosine 1000 5e-4") == 1
    page.locator("#tree li:not([hidden]) input").check()
    assert (lines_in(page, "loss"), ranges(page)) == (3, zoomed)
    assert first < styles_in(page)
    page.locator("#tree li:not([hidden]) input").uncheck()
    page.mouse.dblclick(*place(page, 0, 50))
    page.wait_for_function("() => loss.layout.xaxis.range[1] > 800", timeout=20_000)
    assert ranges(page) == fitted

    with page.expect_download() as download:
        page.evaluate("save = Plotly.downloadImage; Plotly.downloadImage = (f, o) => save(saved = f, o); 0")
        page.locator("figure:has(#loss)").get_by_role("button", name="PNG").click()
    assert struct.unpack(">I", download.value.path().read_bytes()[16:20])[0] > 1000  # the picture's width
    picture = unquote(page.evaluate("Plotly.toImage(saved, {format: 'svg', width: 1400})"))
    legend = page.locator("#loss-legend li").all_text_contents()
    assert re.findall('class="legendtext"[^>]*>([^<]*)', picture) == legend and len(legend) == 2

    page.select_option("#group", index=1)
    page.select_option("#schedule", index=1)
    controls = "[filter.value, group.value, schedule.value, loss.data.map(trace => trace.name)]"
    before = page.evaluate(controls)
    page.goto("about:blank")
    page.go_back()
    page.wait_for_timeout(300)  # a browser restores controls just after the load
    assert page.evaluate(controls) == before and before[0] == "cosine 1000 5e-4"
    ticked = page.locator("#tree li:has(:checked) .about > b").all_text_contents()
    assert ticked == [name.split()[0] for name in page.evaluate("loss.data.map(trace => trace.name)")]
    assert page.locator("#tree li:not([hidden])").count() == found(page, page.input_value("#filter"))
    assert page.evaluate(
        "[...document.querySelectorAll('.group')].findIndex(g => !g.hidden) == group.selectedIndex"
    )
    assert page.inner_text(".group tr.best th") == page.input_value("#schedule")
    page.reload()
    assert page.input_value("#filter") == "" and lines_in(page, "loss") != len(ticked)


def show(page, words):
    found(page, words)
    page.press("#filter", "Enter")


@pytest.mark.parametrize("zoom", [{"xaxis.range": [3000, 4000]}, {"yaxis.range": [2.0, 2.5]}], ids=str)
def test_a_zoom_is_dropped_when_no_shown_run_is_in_view(visit, sweep, zoom):
    page = visit(sweep)
    show(page, "1,000 steps")
    fitted = ranges(page)
    show(page, "4,000 steps")
    page.evaluate("zoom => Plotly.relayout('loss', zoom)", zoom)
    show(page, "4,000 steps cosine")
    assert next(iter(zoom.values())) in ranges(page)
    show(page, "1,000 steps")
    assert ranges(page) == fitted


@pytest.mark.parametrize("schedule", ["linear cooldown 0.2", "cosine decay"])
def test_the_chosen_schedule_stays_at_another_length_and_is_named(visit, sweep, schedule):
    page = visit(sweep)
    page.select_option("#schedule", schedule)
    for length in ("4,000 steps", "1,000 steps"):
        page.select_option("#group", length)
        assert page.input_value("#schedule") == page.inner_text(".group tr.best th") == schedule
        assert page.inner_text("#best").startswith(f"For {schedule} over {length}, the best")


@pytest.fixture(scope="module")
def family(store, tmp_path_factory):
    """Run 1 has 60 steps. At step 48, run 2 doubles its batch, run 3 halves its LR, and run 4 extends it."""
    folder = tmp_path_factory.mktemp("family")
    base, page = folder / "runs" / "base", folder / "page.html"
    for words in (
        train_words(store, base, steps=60, cooldown=0.2, eval_every=4),
        ["branch", base, "--from-step", 48, "--batch-size", 12, "--out", base.with_name("big")],
        ["branch", base, "--from-step", 48, "--lr", 5e-3, "--out", base.with_name("low")],
        ["extend", base, "--to-steps", 90, "--method", "rho", "--out", base.with_name("more")],
        ["report", base.parent, "--run", "base", "--out", page],
    ):
        assert main(list(map(str, words))) == 0
    return page


def test_on_a_phone_the_command_is_on_the_first_screen_and_one_tap_tells_close_ends_apart(visit, family):
    page = visit(family, phone=True)
    assert_figures_and_command_come_first(page)
    show(page, "60 steps")
    page.locator("#tree li[data-key=run2] input").uncheck()
    x, y = place(page, 0, 14)
    page.touchscreen.tap(x - 5, y - 20)
    step, losses = tooltip(page)
    assert (step, sorted(losses)) == ("step 60", ["run1", "run3"])
    for key, loss in losses.items():
        assert f"{loss} at step 60" in page.inner_text(f"#tree [data-key={key}]")


def test_a_branch_with_a_larger_batch_is_drawn_by_tokens_and_its_row_says_how_many_more(visit, family):
    page, per_step = visit(family, phone=True), 6 * 16
    show(page, "60 steps")
    assert page.text_content("#loss .xtitle") == "tokens"
    assert page.evaluate("loss.data.map(({x}) => x.at(-1))") == [n * per_step for n in (60, 48 + 2 * 12, 60)]
    assert "6.91k tokens, 20% more than run 1" in page.inner_text("#tree [data-key=run2]")
    assert "than run" not in page.inner_text("#tree [data-key=run3]")
    assert [int(row["tokens"]) for row in table_of(family)] == [n * per_step for n in (60, 72, 60, 90)]


def test_a_branch_is_labelled_with_the_learning_rate_that_it_trained_at(visit, family):
    page = visit(family, phone=True)
    for number, name in ((3, "low"), (4, "more")):
        rows = map(json.loads, (family.parent / "runs" / name / "metrics.jsonl").read_text().splitlines())
        lr = max(row["lr"] for row in rows if row["step"] > 48 and "lr" in row)
        shown = re.search(r"· lr (\S+)", page.inner_text(f"#tree [data-key=run{number}]"))[1]
        assert float(shown) == pytest.approx(lr, rel=0.005) and lr < 9e-3
        assert found(page, f"learning rate {shown}") == 1


def test_on_a_phone_a_tap_reads_a_value_and_the_page_always_scrolls(visit, sweep):
    page = visit(sweep, phone=True)
    sizes = "each => each.map(e => Math.min(e.offsetWidth, e.offsetHeight)).filter(Boolean)"
    assert min(page.locator("button, select, summary, a, #tree label").evaluate_all(sizes)) >= 44
    screen = page.context.new_cdp_session(page)

    def swipe(x, y, right, down):
        for i, kind in enumerate(["touchStart", *["touchMove"] * 4]):
            point = {"x": x + right * i / 4, "y": y + down * i / 4}
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        page.wait_for_timeout(200)  # or the page would glide on
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    before, (x, y) = ranges(page), place(page, 0, 199)
    for _ in range(2):
        page.touchscreen.tap(x, y)
    step, losses = tooltip(page)
    assert int(re.sub(r"\D", "", step)) == pytest.approx(2000, abs=40)
    assert float(*losses.values()) == pytest.approx(page.evaluate("loss.data[0].y[199]"), abs=0.005)
    assert ranges(page) == before
    page.locator("figure:has(#loss) h3").tap()
    assert page.locator("#tooltip").is_hidden()
    x, y = place(page, 0, 199)

    swipe(x, y, place(page, 0, 299)[0] - x, 0)
    assert ranges(page)[0] == pytest.approx([2000, 3000], abs=30)
    zoomed, top = ranges(page), page.evaluate("scrollY")
    swipe(x, y, 0, -120)
    assert page.evaluate("scrollY") > top + 60 and ranges(page) == zoomed
    page.locator("figure:has(#loss)").get_by_role("button", name="Reset").tap()
    assert ranges(page) == before


def test_what_the_page_shows_of_a_run_can_be_given_to_run_and_its_commands_work(
    cli, sweep, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rows, out = table_of(sweep), tmp_path / "again.html"
    assert len({row["run"] for row in rows}) == 12
    assert rows[1]["label"] == "cosine1000/lr0.001/metrics (cosine decay, lr 1e-3, 1,000 steps)"
    words = ["report", sweep.parent / "sweep", "--out", out, "--warmup", 20, "--run"]
    for shown in (f"2 {rows[1]['label']}", "2"):
        assert cli(*words, shown).code == 0
        assert f"The advice is for {rows[1]['run']} (run 2)" in text_of(out)
    command = unescape(re.search('class="command"><code>(.*?)</code>', out.read_text())[1])
    saved = cli(*shlex.split(command)[1:], "--json")
    assert f"Loss to expect {saved.json['plans'][-1]['loss']:.4f}" in text_of(out)
    assert "numbered from 1 to 12" in cli(*words, "run 13").err


def test_a_run_may_be_named_like_a_number_or_like_nothing(cli, tmp_path):
    log, out = write_log(tmp_path / "log.jsonl", {"2": 1e-3, "none": 5e-4}, steps=400), tmp_path / "page.html"
    for given, number, warns in [("2", 1, True), ("run 2", 2, False), ("none", 2, False)]:
        result = cli("report", log, "--out", out, "--warmup", 20, "--run", given)
        assert (f"(run {number})," in text_of(out), "taken as a name" in result.err) == (True, warns)


def test_a_sweep_that_encloses_no_minimum_says_on_which_side_it_lies(cli, tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "page.html"
    runs = {"a": (1e-3, 3.0), "b": (2e-3, 3.2), "c": (4e-3, 3.3)}
    rows = [f"{name},{n},{lr},{loss + 1 / n}" for name, (lr, loss) in runs.items() for n in range(1, 21)]
    log.write_text("\n".join(["run,step,lr,val_loss", *rows]))
    assert cli("report", log, "--out", out, "--warmup", 0).code == 0
    assert "constant learning rate 1e-3 or lower" in text_of(out)
    assert "The final loss is the last val_loss." in text_of(out)
