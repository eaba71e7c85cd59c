import errno
import fcntl
import subprocess
import sys

import pytest

from lrplan.records import RunError
from lrplan.records.lock import lock


def flock(folder):
    """The lock of version 0.1.0."""
    file = (folder / ".lock").open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        raise
    return file


def test_the_lock_and_a_plain_flock_exclude_each_other(tmp_path):
    with lock(tmp_path), pytest.raises(BlockingIOError):
        flock(tmp_path)
    with flock(tmp_path), pytest.raises(RunError, match="Another job is writing"):
        lock(tmp_path)


def test_the_lock_dies_with_its_process_while_a_forked_child_lives(tmp_path):
    program = """
import os, pathlib, sys
from lrplan.records.lock import lock
held = lock(pathlib.Path(sys.argv[1]))
if os.fork() == 0:
    print("forked", flush=True)
sys.stdin.read()
"""
    words = [sys.executable, "-c", program, tmp_path]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"forked\n"
        with pytest.raises(RunError):
            lock(tmp_path)
        holder.kill()
        holder.wait()
        lock(tmp_path).close()  # the child still waits on its standard input


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, code):
    def unsupported(*arguments):
        raise OSError(code, "Not supported")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(UserWarning, match="without locks"):
        lock(tmp_path).close()
