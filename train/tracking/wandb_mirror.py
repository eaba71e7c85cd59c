"""Mirror the log to Weights & Biases. Nothing that goes wrong there stops or holds up training.

wandb's client can ask for a login, wait for a server without limit, and wait again when Python exits.
So it lives in a process of its own (wandb_client.py), which has no terminal to read and can be killed.
"""

import contextlib
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from lrplan.records.run import State
from lrplan.train.jobs.job import Job
from lrplan.train.tracking.progress import say
from lrplan.train.tracking.wandb_run import init_arguments, plan_rows

CLIENT = (sys.executable, "-P", "-m", "lrplan.train.tracking.wandb_client")


class Tracker:
    def __init__(self, job: Job, processes: int) -> None:
        self._client: subprocess.Popen[bytes] | None = None
        self._writer = ThreadPoolExecutor(1)  # a full pipe blocks this thread, not the loop
        if job.config.wandb is None:
            return
        try:
            run = init_arguments(job.config.wandb, job, processes) | {"plan": plan_rows(job)}
            self._client = subprocess.Popen(
                CLIENT, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
            )
        except Exception as error:
            say(f"wandb did not start: {error}. Training goes on without it.")
        else:
            self._send("init", run)

    def log(self, row: dict[str, Any]) -> None:
        self._send("log", row)

    def alert(self, title: str, text: str) -> None:
        self._send("alert", {"title": title, "text": text})

    def note(self, text: str) -> None:
        self._send("note", {"text": text})

    def close(self, state: State, error: str | None, seconds: float) -> None:
        """Give wandb at most `seconds` to finish."""
        self._send("finish", {"state": state, "error": error})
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
