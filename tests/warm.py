"""A stand-in for `sys.executable` that has already imported the slow libraries.

A server imports them once. The stand-in hands it its arguments, folder, environment and standard streams,
and the server forks a child that runs the program. Signals go to the child, and its exit code comes back.

Start a real Python where a test is about what a program imports, its parent process, its limits, or a
variable that is read at an import, such as PYTHONPATH or TORCH_LOGS.
"""

import atexit
import gc
import json
import os
import runpy
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

ENVIRONMENT = {}  # of the servers. conftest.py fills it before any test has changed a variable
FORWARDED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1)


@cache
def python(*modules):
    """The path of a program that takes `-m MODULE`, `-c CODE` or a script, with their arguments."""
    folder = tempfile.TemporaryDirectory()  # pytest's own are too long for the name of a socket
    address, program = f"{folder.name}/socket", Path(folder.name, "python")
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        server = subprocess.Popen(
            [sys.executable, "-u", __file__, "serve", str(listener.fileno()), *modules],
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            env=ENVIRONMENT,
            start_new_session=True,
        )
    atexit.register(lambda: (server.communicate(), folder.cleanup()))
    words = [sys.executable, "-S", __file__, "ask", address]
    program.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
    program.chmod(0o700)
    return str(program)


def ask(address, *words):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        with tempfile.TemporaryFile("w") as request:
            print(json.dumps([words, str(Path.cwd()), dict(os.environ)]), file=request, flush=True)
            socket.send_fds(server, [b"?"], [0, 1, 2, request.fileno()])
        for number in FORWARDED:
            signal.signal(number, lambda number, _: server.send(bytes([number])))
        code = int(server.recv(8))
    sys.exit(code if code >= 0 else 128 - code)


def serve(descriptor, *modules):
    """Returns only in a child, with the words that it is to run."""
    gc.disable()
    for module in modules:
        import_module(module)
    gc.freeze()  # or each child's collections would copy every page
    gc.enable()
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()  # ends with pytest
    with socket.socket(fileno=int(descriptor)) as listener:
        while True:
            client, _ = listener.accept()
            _, streams, *_ = socket.recv_fds(client, 1, 4)
            with open(streams.pop()) as request:  # noqa: PTH123
                request.seek(0)
                words, folder, environment = json.load(request)
            child = os.fork()
            for number, stream in enumerate(streams):
                if not child:
                    os.dup2(stream, number)
                os.close(stream)
            if not child:
                os.chdir(folder)
                os.environ.clear()
                os.environ.update(environment)
                return words
            threading.Thread(target=attend, args=(client, child), daemon=True).start()


def attend(client, child):
    """Pass on the client's signals until the child ends. If the client is killed, so is the child."""
    client.settimeout(0.02)
    with client, suppress(BrokenPipeError):
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            with suppress(TimeoutError):
                os.kill(child, (client.recv(1) or [signal.SIGKILL])[0])
        client.send(b"%d" % os.waitstatus_to_exitcode(ended[1]))


def run(words):
    del sys.path[0]  # this file's folder
    while words[0] in ("-u", "-P"):
        del words[0]
    if words[0] == "-c":
        sys.argv = ["-c", *words[2:]]
        exec(words[1], {"__name__": "__main__"})
    elif words[0] == "-m":
        sys.argv = words[1:]
        sys.modules.pop(words[1], None)  # runpy would warn that it has been imported
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        sys.path.insert(0, str(Path(words[0]).parent))
        runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1] == "ask":
        ask(*sys.argv[2:])
    run(serve(*sys.argv[2:]))
