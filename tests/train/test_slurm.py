"""The batch file, with stand-ins for Slurm's commands and for a torchrun of either age."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/slurm/lrplan.sbatch"
# As torch 2.11 ends its workers after a signal: with no timeout of its own.
OLD_TORCH = {
    "run.py": "import sys\nfrom .elastic.multiprocessing import PContext\n"
    "def main(): print(PContext().close(15), *sys.argv[1:])",
    "elastic/multiprocessing.py": "class PContext:\n"
    "    def close(self, death_sig=None, timeout=30): return timeout",
}
TORCHRUNS = {
    "2.11": 'case $1 in --help) echo "[--signals-to-handle S]";; *) echo 30 "$@";; esac',
    "2.12": 'case $1 in --help) echo "[--shutdown-timeout T]";; '
    '*) echo "${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-30}" "$@";; esac',
}


@pytest.mark.parametrize("release", TORCHRUNS)
def test_the_last_save_gets_100_seconds_from_any_torchrun(tmp_path, release):
    programs = {"torchrun": TORCHRUNS[release], "python3": f'exec "{sys.executable}" "$@"'}
    for name, text in (programs | {"srun": 'exec "$@"', "squeue": ""}).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    for name, text in (OLD_TORCH if release == "2.11" else {}).items():
        (tmp_path / "torch/distributed/elastic").mkdir(parents=True, exist_ok=True)
        (tmp_path / "torch/distributed" / name).write_text(text)
    (tmp_path / "torch").mkdir(exist_ok=True)
    (tmp_path / "torch/__init__.py").touch()  # it hides the real one
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(tmp_path)}
    env |= {"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "1"}
    command = ["bash", SCRIPT, "train", "--out", tmp_path / "run"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    started = done.stdout.splitlines()[0]
    assert started.startswith("100 --standalone --local-addr 127.0.0.1")
    assert started.endswith(f"SIGUSR1 -m lrplan.cli train --out {tmp_path}/run")
