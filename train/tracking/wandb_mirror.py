"""Mirror the log to Weights & Biases. Nothing that goes wrong there stops or holds up training.

wandb's client can ask for a login, wait for a server without limit, and wait again when Python exits.
So it lives in a process of its own (wandb_client.py), which has no terminal to read and can be killed.
"""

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
        self._client: Any = None
        self._writer = ThreadPoolExecutor(1)  # a full pipe blocks this thread, not the loop
        if job.config.wandb is None:
            return
        try:
            run = init_arguments(job.config.wandb, job, processes) | {"plan": plan_rows(job)}
            self._client = subprocess.Popen(
                CLIENT, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True, text=True
            )
        except Exception as error:
            say(f"wandb did not start: {error}. Training goes on without it.")
        else:
            self.send("init", run)

    def close(self, state: State, error: str | None, seconds: float) -> None:
        """Give wandb at most `seconds` to finish."""
        self.send("finish", {"state": state, "error": error})
        if self._client:
            try:
                self._client.wait(seconds)
            except subprocess.TimeoutExpired:
                self._client.kill()
                self._client.wait()
                say("wandb did not finish in time, and may lack the last steps. metrics.jsonl has them all.")
            self._hang_up()
        self._writer.shutdown()

    def send(self, verb: str, content: dict[str, Any]) -> None:
        """The verbs are init, log, alert, note and finish."""
        if self._client is None:
            return
        if self._client.poll() is None:  # if this write fails, the next finds that the client has gone
            self._writer.submit(print, json.dumps([verb, content]), file=self._client.stdin, flush=True)
        else:
            say("wandb has stopped. Training does not depend on it, and metrics.jsonl has every step.")
            self._hang_up()

    def _hang_up(self) -> None:
        self._writer.submit(self._client.stdin.close)
        self._client = None
