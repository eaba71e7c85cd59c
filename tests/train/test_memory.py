"""The check of host memory, on a made-up tree of cgroups."""

import pytest

from lrplan.models import ModelConfig
from lrplan.train.machine import memory
from lrplan.train.settings.config import TrainConfig

MB = 10**6
V1 = "memory/{}memory.limit_in_bytes"


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def make(own, limits):
        (tmp_path / "cgroup").write_text(own)
        for name, limit in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{limit}\n")

    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    return make


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0\n",
            {
                "slurm/memory.max": 900 * MB,
                "slurm/job_7/memory.max": 80 * MB,
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_8/memory.max": MB,
            },
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step:0\n0::/\n",
            {V1.format(""): 2**63 - 4096, V1.format("slurm/job_7/"): 80 * MB, V1.format("other/"): MB},
        ),
        ("0::/\n", {"memory.max": 80 * MB}),
        ("4:memory:/docker/3f2a\n", {V1.format(""): 80 * MB}),  # the container sees its own as the root
    ],
)
def test_the_lowest_limit_above_the_process_is_shared_by_the_local_processes(cgroups, own, limits):
    cgroups(own, limits)
    assert (memory.host_memory(), memory.host_memory(8)) == (80 * MB, 10 * MB)


def test_the_savers_copy_counts():
    model, config = ModelConfig.preset("1b"), TrainConfig.resolve({"preset": "1b"})
    published = TrainConfig.resolve({"preset": "1b", "init": "owner/name"})
    assert memory.host_bytes(config, model, 1, on_gpu=True) == 12 * model.parameters
    assert memory.host_bytes(config, model, 8, on_gpu=True) == 4 * model.parameters
    assert memory.host_bytes(published, model, 8, on_gpu=True) == 1.5 * model.parameters
    assert memory.host_bytes(config, model, 1, on_gpu=False) == 16 * model.parameters  # written in place
    tiny = ModelConfig.preset("tiny")
    assert memory.host_bytes(config, tiny, 1, on_gpu=False) == 28 * tiny.parameters


def test_a_model_that_fits_once_is_refused_for_a_node_of_processes(cgroups, train, tmp_path, monkeypatch):
    cgroups("0::/job\n", {"job/memory.max": 100 * MB})
    assert train(tmp_path / "run", "--dry-run", width=256).code == 0
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    assert "each of the node's 3 processes, and can have 33.3 MB" in train(tmp_path / "run", width=256).err
    assert not (tmp_path / "run").exists()
