"""`--profile`: a torch profiler trace of a few updates, once the first ones have warmed everything up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import profiler

from lrplan.train.tracking.progress import say

WARMUP, TRACED = 2, 3  # updates


@contextmanager
def trace(file: Path | None, updates: int) -> Iterator[Callable[[], None]]:
    """Gives what to call after each update."""
    if file is None or updates < 1:
        yield lambda: None
        return

    def write(profile: profiler.profile) -> None:
        profile.export_chrome_trace(str(file))
        say(f"Wrote {file.resolve()}. It opens in Perfetto or chrome://tracing.")

    plan = profiler.schedule(wait=0, warmup=max(0, min(WARMUP, updates - 1)), active=TRACED, repeat=1)
    with profiler.profile(schedule=plan, on_trace_ready=write, record_shapes=True) as profile:
        yield profile.step
