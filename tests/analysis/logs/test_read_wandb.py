"""The real wandb client, against a stand-in for its server on loopback."""

import json
import os
import subprocess
import sys
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from lrplan.analysis.logs.formats.wandb_api import PAGE_ROWS, wandb_path
from lrplan.scheduler import wsd

SCHEDULE = wsd(steps=120_000, warmup=500, cooldown=0.2)
# For each fault, the pages that come back empty.
FAULTS = {"once": (), "broken": (), "forbidden": (), "short": (1, 2), "running": (1, 2), "hole": (1,)}
ASKED = Counter()


def history():
    """Training and validation stand in different rows, and `_step` counts the rows."""
    rows = []
    for step in range(10, SCHEDULE.steps + 1, 10):
        rows.append({"train/global_step": step, "train/loss": 9.0, "lr": 1e-3 * SCHEDULE(step - 1)})
        if step % 200 == 0:
            rows.append({"train/global_step": step, "eval/loss": 3 + 100 / step})
    return [row | {"_step": i, "_runtime": row["train/global_step"] / 4} for i, row in enumerate(rows)]


class Server(BaseHTTPRequestHandler):
    """A run's id may name a fault, which strikes the second of its three pages."""

    rows = history()

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        variables = request.get("variables") or {}
        fault = next((each for each in FAULTS if each in variables.values()), None)
        code, answer = 200, {"data": self.answer(request["query"], variables, fault)}
        if fault and variables.get("minStep") == PAGE_ROWS:
            ASKED[fault] += 1
            if fault == "broken" or (fault == "once" and ASKED[fault] == 1):
                answer = {"errors": [{"message": "context deadline exceeded"}]}
            code = 403 if fault == "forbidden" else 200
        body = json.dumps(answer).encode()
        self.send_response(code)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def answer(self, query, variables, fault):
        rows = self.rows[: 2 * PAGE_ROWS + 100] if fault else self.rows
        if "viewer" in query:
            return {"viewer": {"id": "1", "entity": "team", "username": "team", "teams": {"edges": []}}}
        if "missing" in variables.values():
            return {"project": {"run": None}}
        if "minStep" in variables:
            page = rows[variables["minStep"] : variables["maxStep"]]
            page = [row for row in page if row["_step"] // PAGE_ROWS not in FAULTS.get(fault, ())]
            sample = page[:: -(-len(page) // variables["pageSize"]) or 1]  # as the server does past the size
            return {"project": {"run": {"history": [json.dumps(row) for row in sample]}}}
        run = {
            "id": "1",
            "name": fault or "abc123",
            "displayName": "long-run",
            "state": "running" if fault == "running" else "finished",
            "config": json.dumps({"dataset": {"value": "web"}}),
            "summaryMetrics": json.dumps({"parameters": 1000, "_wandb": {"runtime": 5}}),
            "systemMetrics": "{}",
            "historyKeys": {"lastStep": len(rows) - 1},
            "parquetHistory": {"parquetUrls": [], "liveData": [{"_step": 0}]},
        }
        return {"project": {"run": run}}

    def log_message(self, *_):
        pass


READER = """
import json, sys
from lrplan.analysis import LogError, read_curve
from lrplan.analysis.logs.formats import wandb_api
wandb_api.RETRY_SECONDS = 0
curve = read_curve("team/llm/abc123")
try:
    read_curve("wandb:team/llm/missing")
except LogError as error:
    found = {"name": curve.name, "error": str(error), "seconds": curve.seconds_per_step}
found |= {"setup": curve.setup, "parameters": curve.parameters}
for fault in sys.argv[1:]:
    try:
        other = read_curve(f"wandb:team/llm/{fault}")
        found[fault] = [other.steps.tolist(), " ".join(other.notes)]
    except LogError as error:
        found[fault] = str(error)
print(json.dumps(found | {key: getattr(curve, key).tolist() for key in ("steps", "losses", "lrs")}))
"""


@pytest.fixture(scope="module")
def fetched(tmp_path_factory):
    home = tmp_path_factory.mktemp("wandb")
    with ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        kept = {k: v for k, v in os.environ.items() if "WANDB" not in k and not k.upper().endswith("_PROXY")}
        env = kept | {
            "HOME": str(home),
            "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_ERROR_REPORTING": "false",
        }
        command = [sys.executable, "-c", READER, *FAULTS]
        done = subprocess.run(command, env=env, cwd=home, capture_output=True, text=True, timeout=300)
        server.shutdown()
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"stderr": done.stderr}


def test_every_row_of_a_run_is_fetched_over_several_pages(fetched):
    assert len(Server.rows) > PAGE_ROWS
    steps = np.arange(200, 120_001, 200)
    assert fetched["steps"] == steps.tolist()
    np.testing.assert_allclose(fetched["losses"], 3 + 100 / steps)
    np.testing.assert_allclose(fetched["lrs"], 1e-3 * SCHEDULE.factors(), rtol=1e-9)
    assert (fetched["name"], fetched["seconds"]) == ("long-run", 0.25)
    assert (fetched["setup"], fetched["parameters"]) == ({"dataset": "web"}, 1000)


def test_a_run_that_wandb_does_not_have_is_named_with_both_fixes(fetched):
    assert "team/llm/missing" in fetched["error"]
    assert "wandb login" in fetched["error"] and "CSV" in fetched["error"]


def test_only_a_name_with_no_prefix_is_said_to_be_no_path(fetched):
    assert fetched["stderr"].count("is no path") == fetched["stderr"].count("team/llm/abc123 is no path") == 1


def test_a_page_that_fails_once_is_fetched_again_and_no_row_twice(fetched):
    steps, notes = fetched["once"]
    assert (steps, ASKED["once"]) == (list(range(200, 20_001, 200)), 2)
    assert "restart" not in notes and "wandb" not in notes


@pytest.mark.parametrize(
    ("fault", "cause"), [("broken", "deadline exceeded"), ("forbidden", "403"), ("short", "pages were empty")]
)
def test_rows_that_never_come_are_an_error_and_not_a_shorter_log(fetched, fault, cause):
    assert f"team/llm/{fault} from _step 1,000 to 2,099, in 3 tries" in fetched[fault]
    assert cause in fetched[fault] and len(fetched[fault]) < 600


def test_rows_that_may_not_exist_yet_or_at_all_are_named(fetched):
    assert "not yet sent the rows from _step 1,000 to 2,099" in fetched["running"][1]
    assert "No learning rate was logged from step 9,530 to 19,060" in fetched["hole"][1]


@pytest.mark.parametrize(
    "text",
    [
        "team/llm/abc",
        "wandb:team/llm/abc",
        "wandb://team/llm/runs/abc",
        "https://wandb.ai/team/llm/runs/abc/overview?nw=1",
    ],
)
def test_a_run_is_named_by_its_path_or_its_address(text):
    assert wandb_path(text) == "team/llm/abc"


def test_a_mistyped_local_path_is_not_taken_for_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    assert [wandb_path(text) for text in ("out/runs/a", "logs/a/b.csv", "a/b", "/a/b/c")] == [None] * 4
