"""The order of the checks, what each depends on, and the fix for each failure."""

import secrets
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from lrplan.records.lock import lock
from lrplan.train.doctor import machine, trials
from lrplan.train.doctor.runner import CheckRunner, Finding
from lrplan.train.machine.distributed import World, join_world, local_device

REPORT = "Report it to lrplan's maintainers, with the output of `lrplan doctor --json`."
FIXES = {
    "versions": "Install lrplan again, with `make setup`.",
    "device": "Give every process a GPU that `nvidia-smi` shows as working, or all of them --device cpu.",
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


class Doctor:
    """Every process makes the same calls and ends with the same findings."""

    def __init__(self, out: Path, wanted: str, announce: Callable[[str], None]) -> None:
        self.out, self.wanted, self.announce = out, wanted, announce  # `wanted` is --device
        self.runner, self.device = CheckRunner(), torch.device("cpu")
        self.findings: dict[str, Finding] = {}

    def run(self) -> None:
        # The checks write beside --out or in it, and leave nothing behind.
        nearest = next(path for path in (self.out.resolve(), *self.out.resolve().parents) if path.exists())
        folder = Path(self.runner.gather(str(nearest / f".lrplan-doctor-{secrets.token_hex(4)}"))[0])
        with ExitStack() as held:
            if self.runner.rank == 0:
                held.callback(shutil.rmtree, folder, ignore_errors=True)
            self._check("versions", partial(machine.versions, self.runner.gather(machine.software())))
            self._check_device()
            self._check("disk", partial(self._check_disk, folder, held))
            self._check("locking", partial(machine.locking, folder, self.runner.size), "disk")
            self._check_training(folder)

    def _check(self, name: str, check: Callable[[], Finding], *needs: str) -> None:
        bad = [need for need in needs if need in self.findings and not self._passed(need)]
        if bad or self.runner.hung:
            why = f"needs {' and '.join(bad)}" if bad else "an earlier check never finished"
            self.findings[name] = Finding("skipped", why)
            return
        if self.runner.rank == 0:
            self.announce(name)
        self.findings[name] = self.runner.run(check, FIXES.get(name, REPORT))

    def _passed(self, name: str) -> bool:
        return self.findings[name].status in ("ok", "warning")

    def _check_device(self) -> None:
        def choose() -> Finding:
            self.device = local_device(self.wanted)
            return machine.device(self.device)

        self._check("device", choose)
        kinds = self.runner.gather(self.device.type)
        if self._passed("device") and len(set(kinds)) > 1:
            text = f"Rank {kinds.index('cuda')} has a GPU, and rank {kinds.index('cpu')} has none."
            self.findings["device"] = Finding("failed", text, FIXES["device"])
        self._check("bf16", lambda: machine.bf16(self.device), "device")
        self._check("compiler", lambda: machine.compiler(self.device), "device")

    def _check_disk(self, folder: Path, held: ExitStack) -> Finding:
        if self.runner.rank:
            return Finding("ok", "")
        folder.mkdir()
        held.enter_context(lock(folder, warn=lambda _: None))  # the next check reports it
        return machine.disk(folder)

    def _check_training(self, folder: Path) -> None:
        world, joined = World(0, 1, self.device), ExitStack()

        def connect() -> Finding:
            nonlocal world
            world = joined.enter_context(join_world(self.wanted))
            return machine.all_reduce(world)

        def trial(name: str, *needs: str, **settings: object) -> None:
            self._check(name, lambda: trials.agreement(world, **settings), *needs)

        # Which checks there are must not depend on what this process alone has.
        on_gpu = "cuda" in self.runner.gather(self.device.type)
        bf16, several = self.findings["bf16"].status == "ok", self.runner.size > 1
        fast = {"precision": "bf16" if bf16 else "fp32"}
        if several:
            self._check("all-reduce", connect, "versions", "device")
        trial("training", "device", "all-reduce", precision="fp32", compile=False)
        if bf16 and on_gpu:
            self._check("attention", lambda: trials.attention(self.device), "training")
        if bf16 or on_gpu:
            trial("defaults", "training", **fast)
        if several:
            trial("fsdp", "training", "defaults", parallel="fsdp", **fast)
        if several and bf16:
            trial("fsdp-bf16", "fsdp", parallel="fsdp", fsdp_bf16=True, **fast)
        if on_gpu:  # late, since a recording that fails can leave CUDA unusable
            trial("cuda-graphs", "training", "defaults", cuda_graphs=True, **fast)
        needs = "training", "defaults", "cuda-graphs", "locking"
        self._check("resume", lambda: trials.resume(world, folder, **fast), *needs)
        if not self.failures():  # else NCCL might wait for ever
            joined.close()

    def failures(self) -> list[str]:
        return [name for name, finding in self.findings.items() if finding.status == "failed"]
