"""Requests to stop early. They only take note: the loop stops at the end of an update."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class StopRequest:
    def __init__(self, max_time: float | None) -> None:
        self._deadline = None if max_time is None else time.monotonic() + max_time
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self._asked = False
        self._signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            # torchrun forwards a lost terminal's SIGHUP. Under nohup it is ignored, and stays so.
            hangup = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)
            for number in (*SIGNALS, *hangup):
                if signal.getsignal(number) is not None:  # a handler that was set from C cannot be put back
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._asked, self._signal = True, number

    def make(self) -> None:
        self._asked = True

    def pass_on(self) -> None:
        """Call the program's own handler of the signal, now that the run is saved. Ctrl-C's raises."""
        if self._signal and callable(handler := self._handlers[self._signal]):
            handler(self._signal, None)

    def is_made(self) -> bool:
        late = self._deadline is not None and time.monotonic() >= self._deadline
        # Workers outlive a torchrun that was killed outright, and would hold the run's lock for days.
        orphaned = self._launcher is not None and os.getppid() != self._launcher
        return self._asked or late or orphaned
