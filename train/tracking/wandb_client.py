"""The process that holds wandb's client. Each line of its input is [VERB, CONTENT], from wandb_mirror.py."""

import contextlib
import json
import os
import secrets
import signal
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any

from lrplan.train.tracking.progress import say

Message = tuple[str, dict[str, Any]]

SETTINGS = {"console": "off", "quiet": True, "init_timeout": 90, "finish_timeout": 10}
PLAN_STEP = "plan/step"
LAST_CHANCE_S = 5  # for the server to answer, once training has ended
CONNECTIONS = 3
KILLED = "The trainer was killed."
ORPHAN_S = 120  # the longest that this process outlives a trainer that was killed


def main() -> None:
    # Slurm signals every process of a job. The trainer says when to finish.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    messages: SimpleQueue[Message] = SimpleQueue()
    ended = threading.Event()
    threading.Thread(target=_receive, args=(messages, ended), daemon=True).start()
    try:
        _mirror(messages, ended)
    except Exception as error:
        say(f"wandb failed: {error!r}")
    os._exit(0)  # wandb's exit handler would wait for a server that we have given up on


def _receive(messages: SimpleQueue[Message], ended: threading.Event) -> None:
    with contextlib.suppress(ValueError):  # half a line, from a trainer that was killed
        for line in sys.stdin.buffer:
            verb, content = json.loads(line)
            messages.put((verb, content))
            if verb == "finish":
                break
    messages.put(("finish", {"state": "failed", "error": KILLED}))  # read only if the trainer sent no finish
    ended.set()
    time.sleep(ORPHAN_S)
    os._exit(1)


def _mirror(messages: SimpleQueue[Message], ended: threading.Event) -> None:
    """At a SIGTERM, even an ignored one, wandb's Go process writes what it has and exits. So reconnect."""
    import wandb

    run, message = messages.get()[1], None
    plan = run.pop("plan", [])
    for tries_left in reversed(range(CONNECTIONS)):
        try:
            tracked = _connect(dict(run), ended)
            _begin(tracked, plan)
            while _deliver(tracked, *(message := message or messages.get())):
                message = None
            return
        except Exception:  # that exit shows as any of several
            if not tries_left:
                raise
            with contextlib.suppress(Exception):
                wandb.teardown()


def _deliver(tracked: Any, verb: str, content: dict[str, Any]) -> bool:
    """Return whether more is to come."""
    if verb == "log":
        tracked.log(content)  # no step=: wandb drops a step that it has seen, as it has after a crash
        tracked.summary.get("step")  # waits for an answer, so the row has arrived
    elif verb == "alert":
        tracked.alert(**content, level="WARN")
    elif verb == "note":
        tracked.notes = f"{tracked.notes or ''}\n\n{content['text']}".lstrip()
    else:
        tracked.summary.update({key: value for key, value in content.items() if value})
        tracked.finish(exit_code=int(content["state"] == "failed"))
    return verb != "finish"


def _begin(tracked: Any, plan: list[dict[str, Any]]) -> None:
    """The plan has its own axis, so that `step` counts only what has been trained. A resumed run has it."""
    tracked.define_metric("step")
    tracked.define_metric("*", step_metric="step")
    tracked.summary["state"] = "running"
    if tracked.resumed and tracked.summary.get("error"):
        del tracked.summary["error"]
    for key in dict.fromkeys(key for row in plan for key in row):  # by name: two globs would both match
        tracked.define_metric(key, step_metric=None if key == PLAN_STEP else PLAN_STEP, step_sync=False)
    if not (tracked.resumed and tracked.summary.get(PLAN_STEP)):
        for row in plan:
            tracked.log(row)


def _connect(run: dict[str, Any], ended: threading.Event) -> Any:
    """The run on the server or, failing that, on the disk."""
    import wandb

    wanted = SETTINGS | run.pop("settings")
    known = {key: value for key, value in wanted.items() if key in wandb.Settings.model_fields}
    run |= {"settings": wandb.Settings(**known), "allow_val_change": True}
    notes, tags = run.pop("notes", None) or None, run.pop("tags", None)
    if wandb.setup().settings.mode not in ("offline", "dryrun"):
        threads = ThreadPoolExecutor(2)
        online = threads.submit(wandb.init, **run, resume="allow")
        training: Future[Any] = threads.submit(ended.wait)
        wait([online, training], return_when=FIRST_COMPLETED)
        try:
            tracked = online.result(LAST_CHANCE_S)
        except Exception as error:
            cause = str(error).rstrip(".") or "the server did not answer"
            say(f"wandb is offline: {cause}. `wandb sync` uploads the folders in {run['dir']}/wandb.")
        else:
            # Given to init, these would replace what people have written on the run's page since.
            if notes and notes.startswith(tracked.notes or ""):
                tracked.notes = notes
            if tags:
                tracked.tags = tuple(dict.fromkeys([*(tracked.tags or ()), *tags]))
            return tracked
    # wandb cannot resume offline, and two pieces with one id would replace each other when synced.
    run["id"] += f"-{secrets.token_hex(4)}"
    return wandb.init(**run, notes=notes, tags=tags, mode="offline")


if __name__ == "__main__":
    main()
