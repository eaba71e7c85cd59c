"""The table of checks: their order, what each needs, and the fix for each failure."""

import secrets
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from lrplan.records.files import nearest_existing
from lrplan.records.lock import lock
from lrplan.train.doctor import machine, trials
from lrplan.train.doctor.runner import CheckRunner, Finding
from lrplan.train.machine.distributed import World, join_world, local_device

REPORT = "Report it to lrplan's maintainers, with the output of `lrplan doctor --json`."
FIXES = {
    "versions": "Activate the same environment on every node.",
    "device": "Give every process a GPU that `nvidia-smi` shows as working, or all of them --device cpu.",
    "bf16": REPORT,
    "compiler": "Set CC and CXX to a compiler that works, or train with --no-compile.",
    "disk": "Give an --out in which you may write, and which has room.",
    "locking": "Give an --out on a file system that all nodes share.",
    "all-reduce": "Run again with NCCL_DEBUG=INFO. Between nodes, set NCCL_SOCKET_IFNAME and "
    "GLOO_SOCKET_IFNAME to the network that they share (`ip addr`). Within a node, try NCCL_P2P_DISABLE=1, "
    "and give a container more shared memory (--ipc=host).",
    "training": f"Do not train here. If another node fails too, the fault is in the software. {REPORT}",
    "attention": f"Train with --no-compile, which uses torch's attention. {REPORT}",
    "defaults": f"Train with --no-compile, and if the loss is still wrong, with --precision fp32. {REPORT}",
    "resume": f"Try an --out on another file system. If that fails too, do not rely on a resume. {REPORT}",
    "fsdp": f"Train with --parallel ddp. {REPORT}",
    "fsdp-bf16": f"Train without --fsdp-bf16. {REPORT}",
    "cuda-graphs": f"Train with --no-cuda-graphs. {REPORT}",
}


class Doctor(CheckRunner):
    """Every process makes the same calls and ends with the same findings."""

    def __init__(self, out: Path, wanted: str) -> None:
        super().__init__(FIXES)
        self.wanted, self.world = wanted, World(0, 1, torch.device("cpu"))  # `wanted` is --device
        # The checks write beside --out or in it, and leave nothing behind.
        nearest = nearest_existing(out.resolve())
        self.folder = Path(self.gather(str(nearest / f".lrplan-doctor-{secrets.token_hex(4)}"))[0])
        self._held, self._joined = ExitStack(), ExitStack()

    def examine(self) -> None:
        with self._held:
            self.check("versions", partial(machine.versions, self.gather(machine.software())))
            self.check("device", self._choose_device)
            self.check("bf16", lambda: machine.bf16(self.world.device), "device")
            self.check("compiler", lambda: machine.compiler(self.world.device), "device")
            self.check("disk", self._write)
            self.check("locking", partial(machine.locking, self.folder), "disk")
            self._check_training()
        if not self.named("failed"):  # else NCCL might wait for ever
            self._joined.close()

    def _check_training(self) -> None:
        # Which checks there are must not depend on what this process alone has.
        kinds, bf16 = self.gather(self.world.device.type), self.findings["bf16"].status == "ok"
        on_gpu, several, precision = "cuda" in kinds, self.size > 1, "bf16" if bf16 else "fp32"

        def trial(precision: str = precision, **settings: object) -> Callable[[], Finding]:
            return lambda: trials.agreement(self.world, precision=precision, **settings)

        if several:
            self.check("all-reduce", partial(self._connect, kinds), "versions", "device")
        self.check("training", trial("fp32", compile=False), "device", "all-reduce")
        if bf16 and on_gpu:
            self.check("attention", lambda: trials.attention(self.world.device), "training")
        if bf16 or on_gpu:
            self.check("defaults", trial(), "training")
        if several:
            self.check("fsdp", trial(parallel="fsdp"), "training", "defaults")
        if several and bf16:
            self.check("fsdp-bf16", trial(parallel="fsdp", fsdp_bf16=True), "fsdp")
        if on_gpu:  # late, since a recording that fails can leave CUDA unusable
            self.check("cuda-graphs", trial(cuda_graphs=True), "training", "defaults")
        needs = "training", "defaults", "cuda-graphs", "locking"
        self.check("resume", lambda: trials.resume(self.world, self.folder, precision), *needs)

    def _choose_device(self) -> Finding:
        self.world = World(0, 1, local_device(self.wanted))
        return machine.device(self.world.device)

    def _write(self) -> Finding:
        if self.rank:
            return Finding("ok", "")
        self.folder.mkdir()
        self._held.callback(shutil.rmtree, self.folder, ignore_errors=True)
        self._held.enter_context(lock(self.folder, warn=lambda _: None))  # the next check reports it
        return machine.disk(self.folder)

    def _connect(self, kinds: list[str]) -> Finding:
        if len(set(kinds)) > 1:
            return Finding("failed", f"Rank {kinds.index('cpu')} has no GPU, and others do.", FIXES["device"])
        self.world = self._joined.enter_context(join_world(self.wanted))
        return machine.all_reduce(self.world)
