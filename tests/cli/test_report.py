"""The report as a user gets it: through the command, and in a real browser."""

import csv
import json
import re
import shlex
from html import unescape

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from lrplan.scheduler import wsd

HOSTILE = [
    "</script><script>window.hacked=1</script>",
    '<img src="x" onerror="window.hacked=1"><b>{{ 7 * 7 }} %{y} &amp;',
    '=SUM(1,2)"<!--',
]
CHARTS = ["loss", "rate", "norm", "forecast", "bound", "sweep"]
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
        yield playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS, timeout=300_000)


@pytest.fixture
def visit(browser):
    """Open a page. The test fails if that logs an error, or asks for anything but itself."""
    faults, pages = [], []

    def visit(file, **device):
        page = browser.new_page(offline=True, **device)
        page.set_default_timeout(300_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))
        page.goto(file.as_uri())
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []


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
    assert f"1 {HOSTILE[0]}" in page.locator("#loss-legend").inner_text()
    for index, name in enumerate(HOSTILE):
        page.evaluate("n => Plotly.Fx.hover('loss', [{curveNumber: n, pointNumber: 150}])", index)
        page.locator("#loss .hovertext", has_text=name).wait_for(timeout=20_000)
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


def test_all_public_runs_fit_a_phone(cli, visit, public_logs, tmp_path):
    assert cli("report", public_logs / "paper", "--out", tmp_path / "paper.html").code == 0
    page = visit(tmp_path / "paper.html", viewport={"width": 360, "height": 740}, has_touch=True)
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
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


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
        assert f"{other} exists and is no lrplan report" in result.err
    assert cli("report", log, "--out", tmp_path).code == 2
    assert "ends in .html" in cli("report", log, "--out", tmp_path / "report.pdf").err
