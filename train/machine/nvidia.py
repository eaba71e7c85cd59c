"""What NVIDIA's driver says of this machine. It answers where torch sees no GPU, and imports no torch."""

import os
import subprocess
from pathlib import Path
from typing import NamedTuple

DEVICE_FILES = Path("/dev")
# torch's builds: the oldest driver for each, and the compute capabilities that it has kernels for.
BUILDS = {"cu130": (580, 7.5, 12.9), "cu126": (525, 5.0, 9.0)}
BUILDS_OF_ONE_RELEASE = {"2.11": {"cu128": (525, 7.5, 12.9)}, "2.13": {"cu129": (525, 7.5, 12.9)}}


class Gpu(NamedTuple):
    name: str
    driver: str  # empty where nvidia-smi does not work
    capability: float = 9.0  # an old driver cannot tell
    complaint: str = ""  # nvidia-smi's


def find_gpu() -> Gpu | None:
    """The first GPU that this job may use. Slurm and containers hide the others from both of these tests."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    worked, said = _ask("name,driver_version")
    if worked and "," in said:
        name, driver = map(str.strip, said.rsplit(",", 1))
        worked, said = _ask("compute_cap")
        return Gpu(name, driver, float(said)) if worked and said[:1].isdigit() else Gpu(name, driver)
    if any(os.access(file, os.R_OK | os.W_OK) for file in DEVICE_FILES.glob("nvidia[0-9]*")):
        return Gpu("NVIDIA GPU", "", complaint=said)
    return None


def _ask(fields: str) -> tuple[bool, str]:
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return done.returncode == 0, (done.stdout + done.stderr).strip().partition("\n")[0]


def why_unusable(gpu: Gpu, torch_version: str, torch_cuda: str | None, cause: str) -> str:
    """The cause and the fix. `torch_cuda` is the CUDA version of the wheel, and `cause` is torch's error."""
    wheel = f"torch {torch_version} is built " + (f"for CUDA {torch_cuda}" if torch_cuda else "without CUDA")
    said = f"torch cannot use this machine's {gpu.name}" + (f" ({cause})." if cause else ".")
    if not gpu.driver:
        return (
            f"{said} {wheel}, and nvidia-smi fails: {gpu.complaint.rstrip('.')}. Have the driver repaired. "
            "After an update of the driver, the node needs a reboot. A container needs --gpus all, or --nv."
        )
    said, driver = f"{said} The driver is {gpu.driver}, and {wheel}.", int(gpu.driver.partition(".")[0])
    release = torch_version.partition("+")[0]
    builds = BUILDS | BUILDS_OF_ONE_RELEASE.get(release.rpartition(".")[0], {})
    fitting = [
        tag
        for tag, (oldest, low, high) in builds.items()
        if driver >= oldest and low <= gpu.capability <= high
    ]
    if not fitting:
        needs = "driver 580" if gpu.capability > 9 else "driver 525 and compute capability 5.0"
        return f"{said} No build of torch fits: it needs at least {needs}."
    if torch_cuda and any(tag.startswith(f"cu{torch_cuda.replace('.', '')}") for tag in fitting):
        if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) and not cause:
            return f"{said} These fit, so check CUDA_VISIBLE_DEVICES={visible} against `nvidia-smi -L`."
        return (
            f"{said} These fit, so see whether `nvidia-smi` shows a fault or another program that holds the "
            "GPU, and on a node with NVSwitch whether nvidia-fabricmanager runs."
        )
    return (
        f"{said} Install the build that fits:\n"
        f"  pip install uv && uv pip install --torch-backend {fitting[0]} torch=={release}+{fitting[0]}"
    )
