"""Mirror the log to Weights & Biases. Nothing that goes wrong there stops or holds up training.

wandb's client can ask for a login, wait for a server without limit, and wait again when Python exits.
So it lives in a process of its own (wandb_client.py), which has no terminal to read and can be killed.
"""

import contextlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from lrplan.records import Run
from lrplan.train.tracking.progress import say

CLIENT = (sys.executable, "-P", "-m", "lrplan.train.tracking.wandb_client")
LONGEST_GROUP = 128  # wandb refuses a longer name


class Tracker:
    def __init__(self, project: str | None, run: Run) -> None:
        self._client: subprocess.Popen[bytes] | None = None
        self._writer = ThreadPoolExecutor(1)  # a full pipe blocks this thread, not the loop
        if project is None:
            return
        try:
            self._client = subprocess.Popen(
                CLIENT, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
            )
        except OSError as error:
            say(f"wandb did not start: {error}. Training goes on without it.")
        self._send("init", _describe(project, run))

    def log(self, row: dict[str, Any]) -> None:
        self._send("log", row)

    def alert(self, title: str, text: str) -> None:
        self._send("alert", {"title": title, "text": text})

    def close(self, failed: bool, seconds: float) -> None:
        """Give wandb at most `seconds` to finish."""
        self._send("finish", {"exit_code": int(failed)})
        if client := self._client:
            try:
                client.wait(seconds)
            except subprocess.TimeoutExpired:
                client.kill()
                client.wait()
                say("wandb did not finish in time, and may lack the last steps. metrics.jsonl has them all.")
            self._hang_up(client)
        self._writer.shutdown()

    def _send(self, verb: str, content: dict[str, Any]) -> None:
        if self._client is None:
            return
        if self._client.poll() is None:
            self._writer.submit(_write, self._client, json.dumps([verb, content]))
        else:
            say("wandb has stopped. Training does not depend on it, and metrics.jsonl has every step.")
            self._hang_up(self._client)

    def _hang_up(self, client: subprocess.Popen[bytes]) -> None:
        assert client.stdin is not None
        self._writer.submit(client.stdin.close)
        self._client = None


def _write(client: subprocess.Popen[bytes], line: str) -> None:
    assert client.stdin is not None
    with contextlib.suppress(OSError):  # the next message finds that the client has gone
        client.stdin.write(line.encode() + b"\n")
        client.stdin.flush()


def _describe(project: str, run: Run) -> dict[str, Any]:
    """Arguments for `wandb.init`. The lineage is flat, so that wandb can group and filter by it."""
    entity, _, project = project.rpartition("/")
    name, parent = run.path.resolve().name, run.parent
    return {
        "entity": entity or None,
        "project": project,
        "id": run.id,
        "name": name,
        "group": run.family[-LONGEST_GROUP:],
        "job_type": "branch" if parent else "trunk",
        "dir": str(run.path.resolve()),
        "settings": {"x_stats_pid": os.getpid()},
        "config": {
            **run.config,
            "run_id": run.id,
            "run_name": name,
            "parent": parent and Path(parent.path).name,
            "parent_id": parent and parent.id,
            "branch_step": parent and parent.step,
            "method": parent and parent.method,
            "rho": parent and parent.rho,
            "ramp": parent and parent.ramp,
        },
    }
