import os
import sys
from pathlib import Path
from typing import Annotated, Literal

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import print_json


class Unfit(RuntimeError):
    """A check failed."""


def doctor(
    *,
    out: Annotated[Path, about("Where your runs will go. Nothing is left there.")] = Path("out"),
    device: Annotated[Literal["auto", "cuda", "cpu"], about("As for `train`.")] = "auto",
    json: Json = False,
) -> None:
    """Check that this machine can train, in about a minute. Each failure comes with its fix.

    To check several GPUs or nodes, launch it with torchrun as you would `train`.
    """
    from lrplan.cli.render.doctor import announce, as_json, as_text
    from lrplan.train.doctor.examination import Examination

    examination = Examination(out, device, announce)
    examination.run()
    is_leader = examination.panel.rank == 0
    if is_leader and json:
        print_json(as_json(examination))
    elif is_leader:
        print(as_text(examination))
    sys.stdout.flush()
    # Only the process that has printed may fail, since torchrun then kills the others.
    failures = examination.failures() if is_leader else []
    if examination.panel.hung:  # Python would wait for that thread
        os._exit(1 if failures else 0)
    if failures:
        raise Unfit(f"These checks failed: {', '.join(failures)}.")
