import os
import sys
from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Device, Json, about
from lrplan.cli.render.output import answer


class ChecksFailed(RuntimeError):
    """A check failed."""


def doctor(
    *,
    out: Annotated[Path, about("Where your runs will go. Nothing is left there.")] = Path("out"),
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Check that this machine can train, in about a minute. Each failure comes with its fix.

    To check several GPUs or nodes, launch it with torchrun as you would `train`.
    """
    from lrplan.cli.render.doctor import as_json, as_text
    from lrplan.train.doctor.checks import Doctor

    checks = Doctor(out, device)
    checks.examine()
    if is_leader := checks.rank == 0:
        answer(json, as_json(checks), as_text(checks))
    sys.stdout.flush()
    # Only the process that has printed may fail, since torchrun then kills the others.
    failures = checks.named("failed") if is_leader else []
    if checks.hung:  # Python would wait for that thread
        os._exit(1 if failures else 0)
    if failures:
        raise ChecksFailed(f"These checks failed: {', '.join(failures)}.")
