"""A function that runs in a process of its own.

multiprocessing would run the caller's script again, or fork its threads and its CUDA state. Its pools, and
loky's, also leave their workers behind when the caller is killed.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from lrplan.data.errors import DataError

ONE_THREAD = {"TOKENIZERS_PARALLELISM": "false", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Process:
    """Calling it calls the pickled `function` there. One thread may do so at a time."""

    def __init__(self, function: bytes) -> None:
        self._unsent = function
        self._connection, theirs = Pipe()
        code = f"import sys; sys.path = sys.argv[1:]; from {__name__} import serve; serve({theirs.fileno()})"
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", code, *sys.path],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD,
                process_group=0,  # Ctrl-C reaches only the caller
            )

    def __call__(self, *arguments: Any) -> Any:
        try:
            if self._unsent:  # not earlier, since sending waits for the process to start
                self._connection.send_bytes(self._unsent)
                self._unsent = b""
            self._connection.send(arguments)
            return self._connection.recv()
        except (EOFError, OSError):
            raise DataError(
                f"A worker process ended with code {self._process.wait()}; -9 usually means that memory ran "
                "out. Give the same command again, if need be on fewer cores (taskset); it resumes."
            ) from None

    def close(self) -> None:
        with self._process:
            self._process.kill()


def serve(descriptor: int) -> None:
    def end_with_caller() -> None:
        os.read(0, 1)  # nothing is ever written there, so this returns when the caller is gone
        os._exit(0)

    threading.Thread(target=end_with_caller, daemon=True).start()
    with (
        Connection(descriptor) as caller,
        ThreadPoolExecutor(1) as thread,
        suppress(EOFError, ConnectionError),
    ):
        function = pickle.loads(caller.recv_bytes())
        while True:
            # malloc gives a new thread a new heap. In the one that loading left, tokenizing takes 20% longer.
            caller.send(thread.submit(function, *caller.recv()).result())
