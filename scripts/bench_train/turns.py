"""Sides that stay alive and take turns, so that a ratio compares laps of the same few seconds."""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from environments import python_of

SIDES = Path(__file__).with_name("sides.py")
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node"]

Lap = dict[str, float]
Rounds = list[dict[str, Lap]]


class Side:
    """Starts a process, and waits for its first lap, which only warms it up."""

    def __init__(self, threads: int | None = None, processes: int = 1, **work: Any) -> None:
        self.folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.errors = Path(self.folder.name, "errors")
        launch = [python_of(work["side"]), *([*TORCHRUN, str(processes)] if processes > 1 else [])]
        with self.errors.open("w") as errors:
            self.process = subprocess.Popen(
                [*launch, str(SIDES), json.dumps(work | {"out": f"{self.folder.name}/run"})],
                env=os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {}),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )
        self._answer()

    def lap(self) -> Lap:
        print(file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self) -> Lap:
        for line in self.process.stdout:
            if line.startswith("lap "):
                return json.loads(line.removeprefix("lap "))
        raise SystemExit(self.errors.read_text())

    def close(self) -> None:
        self.process.communicate()
        self.folder.cleanup()


def take_turns(sides: dict[str, Side], rounds: int) -> Rounds:
    laps = [{name: sides[name].lap() for name in list(sides)[:: -1 if n % 2 else 1]} for n in range(rounds)]
    for side in sides.values():
        side.close()
    return laps


def spread(values: Iterable[float], style: str) -> str:
    ordered = sorted(values)
    return f"{statistics.median(ordered):{style}} ({ordered[0]:{style}} to {ordered[-1]:{style}})"


def show(label: str, rounds: Rounds, figure: Callable[[dict[str, Lap]], float], style: str = ".2f") -> None:
    print(f"  {label}: {spread(map(figure, rounds), style)}", flush=True)
