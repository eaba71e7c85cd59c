"""What NVIDIA's driver says of this machine. It answers where torch sees no GPU, and imports no torch."""

import os
import subprocess
from pathlib import Path
from typing import NamedTuple

DEVICE_FILES = Path("/dev")
CUDA_13_DRIVER = 580  # the oldest that runs torch's default build


class Gpu(NamedTuple):
    name: str
    driver: str  # empty where nvidia-smi does not work
    error: str = ""  # of nvidia-smi


def find_gpu() -> Gpu | None:
    """The first GPU that this job may use. Slurm and containers hide the others from both of these tests."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        output = (done.stdout + done.stderr).strip().partition("\n")[0]
        if done.returncode == 0 and "," in output:
            return Gpu(*map(str.strip, output.rsplit(",", 1)))
    except (OSError, subprocess.TimeoutExpired) as error:
        output = str(error)
    if any(os.access(file, os.R_OK | os.W_OK) for file in DEVICE_FILES.glob("nvidia[0-9]*")):
        return Gpu("NVIDIA GPU", "", output)
    return None


def why_unusable(gpu: Gpu, torch_version: str, torch_cuda: str | None, cause: str) -> str:
    """The cause and the fix. `torch_cuda` is the CUDA version of the wheel, and `cause` is torch's error."""
    problem = f"torch cannot use this machine's {gpu.name}" + (f" ({cause})." if cause else ".")
    if not gpu.driver:
        return (
            f"{problem} nvidia-smi fails too: {gpu.error.rstrip('.')}. Have the driver repaired. "
            "After an update of the driver, the node needs a reboot. A container needs --gpus all, or --nv."
        )
    if not torch_cuda:
        why = "This torch is built without CUDA, so install another build."
    elif float(torch_cuda) >= 13 and int(gpu.driver.partition(".")[0]) < CUDA_13_DRIVER:
        why = (
            f"This torch is built for CUDA {torch_cuda}, and driver {gpu.driver} is too old for that. "
            "Update the driver, or install another build."
        )
    else:
        why = (
            "See whether `nvidia-smi` shows a fault or another program on the GPU, whether it agrees with "
            "CUDA_VISIBLE_DEVICES, and with NVSwitch whether nvidia-fabricmanager runs. If torch reports "
            "that it has no kernel for this GPU, install another build."
        )
    return (
        f"{problem} {why} This one runs on an H200 or an older GPU, with driver 525 or later. For a newer "
        f"GPU, use driver {CUDA_13_DRIVER} or later, and cu130 in place of cu126.\n"
        f"  pip install uv && uv pip install --torch-backend cu126 torch=={torch_version.split('+')[0]}+cu126"
    )
