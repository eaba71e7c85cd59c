"""What this machine is good at."""

import ctypes
import gc
import os
import platform
import shutil
import subprocess
import sysconfig

import torch
from torch.utils._triton import has_triton

from lrplan.train.machine.memory import Room
from lrplan.train.machine.torch_state import IN_USERS_PROGRAM
from lrplan.train.settings.config import TrainConfig
from lrplan.train.settings.declare import ConfigError

# Below this width, a CPU's casts to bf16 cost about what its bf16 products save.
MIN_CPU_BF16_WIDTH = 256

# Dense bf16 operations a second, from NVIDIA's data sheets. The first name that matches counts.
PEAK_FLOPS = {
    "H100 NVL": 835e12,
    "H100 PCIe": 756e12,
    "H200 NVL": 835e12,
    "H100": 989e12,
    "H200": 989e12,
    "GB200": 2500e12,
    "B200": 2250e12,
    "A100": 312e12,
    "L40S": 362e12,
}


def has_bf16(device: torch.device) -> bool:
    """In hardware. Emulated bf16 is many times slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities()
    return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


def uses_bf16(precision: str, device: torch.device, width: int) -> bool:
    if precision == "auto":
        return has_bf16(device) and (device.type == "cuda" or width >= MIN_CPU_BF16_WIDTH)
    if precision == "bf16" and not has_bf16(device):
        raise ConfigError(
            f"This {device.type.upper()} has no bf16 in hardware. Give --precision auto or fp32."
        )
    return precision == "bf16"


def peak_flops(device: torch.device) -> float | None:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else ""
    return next((flops for model, flops in PEAK_FLOPS.items() if f" {model}" in name), None)


def compile_obstacle(device: torch.device) -> str | None:
    """What torch.compile lacks here, and the fix. It builds Python modules: Triton's in C, a CPU's in C++."""
    if device.type == "cuda" and not has_triton():
        return "Triton needs compute capability 7.0. If the GPU has it, install torch again with pip."
    on_gpu = device.type == "cuda"
    variable, language, usual = ("CC", "c", ["gcc", "clang"]) if on_gpu else ("CXX", "c++", ["g++"])
    names = [os.environ[variable]] if variable in os.environ else usual
    if not (compiler := next(filter(None, map(shutil.which, names)), None)):
        return (
            f"There is no {language.upper()} compiler {names[0]!r}. Install one (`apt install g++`, "
            f"or `module load gcc`), or set {variable} to its path."
        )
    headers = sysconfig.get_path("include", scheme="posix_prefix")
    command = [compiler, "-fsyntax-only", f"-I{headers}", "-x", language, "-"]
    done = subprocess.run(
        command, input="#include <Python.h>\n", capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        error = next((line for line in done.stderr.splitlines() if "error" in line), "no message")
        return (
            f"{compiler} cannot compile with {headers}/Python.h ({error.rpartition('error: ')[2]}). "
            f"Install the headers (`apt install python{sysconfig.get_python_version()}-dev libc6-dev`), "
            "or use a Python from conda or uv, which has its own."
        )
    return None


def room(device: torch.device, config: TrainConfig, width: int) -> Room:
    """What this process has for its tensors, and how it will train."""
    if device.type == "cpu":
        return Room.on_cpu()
    gc.collect()
    torch.cuda.empty_cache()  # what an earlier run of a sweep has left
    compiled = config.compile is not False and not compile_obstacle(device)
    return Room.on_gpu(
        torch.cuda.mem_get_info(device)[0], uses_bf16(config.precision, device, width), compiled
    )


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. By default it unmaps each, and every step faults them all in again.

    This is most of our gain on a CPU. Huge pages in its place are two to three times slower.
    """
    if platform.libc_ver()[0] == "glibc" and not IN_USERS_PROGRAM.get():
        m_trim_threshold, m_mmap_max, m_arena_max = -1, -4, -8
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(m_mmap_max, 0)
        mallopt(m_trim_threshold, -1)
        mallopt(m_arena_max, 1)  # so that the thread that writes checkpoints reuses them too
