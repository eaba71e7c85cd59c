"""Checks of the software, the device, the network and the output folder."""

import os
import platform
import shutil
import time
from importlib.metadata import version
from pathlib import Path

import torch

from lrplan.analysis.wording import counted
from lrplan.models import ModelConfig
from lrplan.records import RunError
from lrplan.records.lock import require_unlocked
from lrplan.train.doctor.runner import Finding
from lrplan.train.jobs.errors import size_text
from lrplan.train.machine import hardware, nvidia
from lrplan.train.machine.distributed import World
from lrplan.train.machine.memory import host_memory
from lrplan.train.session import NFS_CACHE_S

PARAMETERS = ModelConfig.preset("124m").parameters  # figures are put in terms of the default run
CHECKPOINT_BYTES, CHECKPOINTS = 12 * PARAMETERS, 5  # the last three, the cooldown's start and the end
PROBE_BYTES = 64 << 20
SLOW_WRITE_S = 30  # torchrun kills its workers this long after a signal
SLOW_GPU_LINK = 5e9  # bytes a second. PCIe, NVLink and InfiniBand are rated well above it


def software() -> dict[str, str]:
    found = {"lrplan": version("lrplan"), "Python": platform.python_version(), "torch": torch.__version__}
    if torch.version.cuda:
        found["CUDA"] = torch.version.cuda
        if torch.distributed.is_nccl_available():
            found["NCCL"] = ".".join(map(str, torch.cuda.nccl.version()))
    return found


def versions(by_rank: list[dict[str, str]]) -> Finding:
    mine, gpu = by_rank[0], nvidia.find_gpu()
    for rank, other in enumerate(by_rank):
        if name := next((name for name in mine if mine[name] != other.get(name)), None):
            return Finding(
                "failed", f"Rank 0 has {name} {mine[name]}, and rank {rank} has {other.get(name)}."
            )
    found = mine | ({"driver": gpu.driver} if gpu and gpu.driver else {})
    return Finding("ok", ", ".join(f"{name} {number}" for name, number in found.items()), figures=found)


def device(chosen: torch.device) -> Finding:
    if chosen.type == "cpu":
        threads, memory = torch.get_num_threads(), host_memory()
        text = f"CPU, {counted(threads, 'thread')} per process, {size_text(memory)} of memory"
        return Finding("ok", text, figures={"threads": threads, "memory_bytes": memory})
    name, (free, total) = torch.cuda.get_device_name(chosen), torch.cuda.mem_get_info(chosen)
    text = f"{name}, {size_text(free)} of {size_text(total)} free"
    figures = {"name": name, "memory_bytes": total, "free_bytes": free}
    if free >= 0.8 * total:
        return Finding("ok", text, figures=figures)
    fix = "Another program holds some of its memory, and `nvidia-smi` names it. End it, or use another GPU."
    return Finding("warning", text, fix, figures)


def bf16(chosen: torch.device) -> Finding:
    if hardware.has_bf16(chosen):
        return Finding("ok", "supported by the hardware")
    fix = "Training uses fp32, which is slower. bf16 needs an A100 or a later GPU, or AVX512-BF16 or AMX."
    return Finding("warning", "not supported by the hardware", fix)


def compiler(chosen: torch.device) -> Finding:
    if obstacle := hardware.compile_obstacle(chosen):
        cost = "Training will be slower" if chosen.type == "cuda" else "--compile will have no effect"
        return Finding("warning", f"{cost}, since torch.compile cannot work.", obstacle)
    return Finding("ok", "found, with Python's headers")


def all_reduce(world: World) -> Finding:
    """Bus bandwidth as in NCCL's own tests: what each link carries in a ring, whatever its length."""
    on_gpu, size = world.device.type == "cuda", world.size
    count, rounds = (1 << 26, 10) if on_gpu else (1 << 22, 3)
    tensor = torch.full((count,), world.rank + 1.0, device=world.device)
    if not world.sum(tensor).eq(size * (size + 1) / 2).all().item():
        return Finding("failed", "The sum over the processes is wrong.")
    world.sum(tensor.zero_())[0].item()  # all leave this together
    began = time.perf_counter()
    for _ in range(rounds):
        world.sum(tensor)
    tensor[0].item()
    rate = rounds * tensor.nbytes / (time.perf_counter() - began)
    bus = rate * 2 * (size - 1) / size
    text = (
        f"{'NCCL' if on_gpu else 'gloo'}, {bus / 1e9:,.2f} GB/s of bus bandwidth: "
        f"{1000 * 4 * PARAMETERS / rate:,.0f} ms for the gradients of the 124m preset"
    )
    figures = {"bus_bytes_per_s": round(bus)}
    if on_gpu and bus < SLOW_GPU_LINK:
        fix = (
            "That is slow for GPUs. With NCCL_DEBUG=INFO, NET/Socket in the log means plain TCP: "
            "load the cluster's InfiniBand or EFA plugin, or train on one node."
        )
        return Finding("warning", text, fix, figures)
    return Finding("ok", text, figures=figures)


def disk(folder: Path) -> Finding:
    free, block = shutil.disk_usage(folder).free, os.urandom(1 << 20)  # zeros might be compressed
    began = time.perf_counter()
    with (folder / "probe").open("wb") as file:
        for _ in range(PROBE_BYTES // len(block)):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())
    rate = PROBE_BYTES / (time.perf_counter() - began)
    seconds, needed = CHECKPOINT_BYTES / rate, CHECKPOINTS * CHECKPOINT_BYTES
    text = (
        f"{size_text(free)} free in {folder.parent}, written at {size_text(rate)}/s: "
        f"{seconds:,.0f} s for a checkpoint of the 124m preset"
    )
    fixes = {
        f"The 124m preset needs {size_text(needed)}. Make room, or give another --out.": free < needed,
        f"torchrun waits only {SLOW_WRITE_S} s for the save after a signal. Raise its "
        "--shutdown-timeout (from torch 2.12 on), or give an --out on a faster disk.": seconds > SLOW_WRITE_S,
    }
    fix = " ".join(fix for fix, applies in fixes.items() if applies)
    return Finding("warning" if fix else "ok", text, fix, {"free_bytes": free, "bytes_per_s": round(rate)})


def locking(folder: Path) -> Finding:
    """The first process holds the folder's lock. Each acts as a second job would."""
    deadline = time.monotonic() + NFS_CACHE_S
    while not folder.exists():
        if time.monotonic() > deadline:
            return Finding("failed", f"It does not see what rank 0 wrote in {folder.parent}.")
        time.sleep(0.5)
    try:
        require_unlocked(folder)
    except RunError:
        return Finding("ok", "every process sees the folder, and a second job would be refused")
    fix = (
        "Never start two jobs with one --out, or have the file system mounted with locks: "
        "flock on Lustre (not localflock), and no nolock on NFS."
    )
    return Finding("warning", "A second job in a run's folder would go unnoticed.", fix)
