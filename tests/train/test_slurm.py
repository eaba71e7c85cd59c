"""The batch file, with stand-ins for Slurm's commands and for a torchrun of either age."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.distributed.run import config_from_args, parse_args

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


@pytest.mark.parametrize("flags", ["", "--max-restarts 0 --rdzv-conf join_timeout=9 --log-dir logs"])
def test_the_first_node_hosts_the_rendezvous_whatever_its_name(tmp_path, flags):
    programs = {
        "torchrun": 'case $1 in --help) echo --shutdown-timeout;; *) echo "$@";; esac',
        "srun": 'for n in 0 1 2; do SLURM_NODEID=$n "$@"; done',
        "scontrol": 'case $2 in hostnames) printf "alias1\\nalias2\\nalias3\\n";; '
        'node) echo "NodeName=$3"; echo "   NodeAddr=127.0.0.${3#alias} NodeHostName=real";; esac',
        "squeue": "",
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PROCESSES": "1", "TORCHRUN_FLAGS": flags}
    env |= {"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "3", "SLURM_JOB_NODELIST": "alias[1-3]"}
    done = subprocess.run(["bash", SCRIPT, "train"], env=env, capture_output=True, text=True, check=True)
    nodes = [config_from_args(parse_args(line.split()))[0] for line in done.stdout.splitlines()[:3]]
    assert [node.rdzv_configs["is_host"] for node in nodes] == ["1", "0", "0"]
    for node in nodes:
        assert node.rdzv_endpoint == "127.0.0.1:20001"
        assert (node.max_restarts, node.rdzv_configs.get("join_timeout")) == (
            (0, "9") if flags else (3, None)
        )
