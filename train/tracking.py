"""Mirror the log to Weights & Biases. Nothing that goes wrong there stops training."""

import secrets
from dataclasses import asdict
from typing import Any

from lrplan.records import Run
from lrplan.records.metrics import Row
from lrplan.train.progress import say


class Tracker:
    def __init__(self, project: str | None, run: Run) -> None:
        self._wandb: Any = None
        if project is None:
            return
        for offline in (False, True):
            try:
                self._wandb = _start(project, run, offline)
                return
            except Exception as error:
                fallback = "Training goes on without it." if offline else "Trying it offline."
                say(f"wandb did not start: {error} {fallback}")

    def log(self, row: Row) -> None:
        if self._wandb is not None:
            try:
                # No step=: wandb drops a row whose own step it has seen, as it has after a crash.
                self._wandb.log(row)
            except Exception as error:
                say(f"wandb failed: {error} Training goes on without it.")
                self._wandb = None

    def close(self, failed: bool) -> None:
        if self._wandb is not None:
            try:
                self._wandb.finish(exit_code=int(failed))
            except Exception as error:
                say(f"wandb did not finish: {error} The log in the run folder is whole.")


def _start(project: str, run: Run, force_offline: bool) -> Any:
    import wandb

    mode = "offline" if force_offline else wandb.setup().settings.mode
    offline = mode in ("offline", "dryrun")
    limits = {"login_timeout": 30, "init_timeout": 60, "finish_timeout": 15}
    known: dict[str, Any] = {
        key: value for key, value in limits.items() if key in wandb.Settings.model_fields
    }
    tracked = wandb.init(
        project=project,
        name=run.path.resolve().name,
        group=run.family,
        # wandb cannot resume offline, and two pieces with one id would replace each other when synced.
        id=f"{run.id}-{secrets.token_hex(4)}" if offline else run.id,
        resume=None if offline else "allow",
        mode=mode,
        dir=run.path,
        config={**run.config, "run_id": run.id, "parent": asdict(run.parent) if run.parent else None},
        allow_val_change=True,
        settings=wandb.Settings(console="off", quiet=True, **known),
    )
    tracked.define_metric("step")
    tracked.define_metric("*", step_metric="step")
    return tracked
