"""Run a check in every process, and merge what they find.

The findings travel through torchrun's store, so that they arrive even where NCCL or gloo is the fault.
"""

import json
import socket
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from lrplan.train.machine.distributed import meet
from lrplan.train.tracking.progress import say

STATUSES = ("ok", "skipped", "warning", "failed")  # from the best to the worst
LIMIT_S = 300.0  # for one check. The first compilation on a cold file system is the slowest
GRACE_S = 20.0  # once another process has failed, for which this one may be waiting


@dataclass(frozen=True)
class Finding:
    status: str
    text: str
    fix: str = ""
    figures: dict[str, Any] = field(default_factory=dict)


class CheckRunner:
    """Checks run in one other thread, since a collective that hangs cannot be interrupted."""

    def __init__(self, fixes: dict[str, str]) -> None:
        self._fixes = fixes  # by check, for a failure that names none of its own
        self._store, self.rank, self.size = meet()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="doctor")
        self._exchanges = 0
        self.findings: dict[str, Finding] = {}
        self.hung = False  # in any process. Nothing more can be checked, and Python cannot exit as usual

    def gather(self, value: Any) -> list[Any]:
        self._exchanges += 1
        self._store.set(f"{self._exchanges}/{self.rank}", json.dumps(value))
        return [json.loads(self._store.get(f"{self._exchanges}/{rank}")) for rank in range(self.size)]

    def named(self, *statuses: str) -> list[str]:
        return [name for name, finding in self.findings.items() if finding.status in statuses]

    def check(self, name: str, check: Callable[[], Finding], *needs: str) -> None:
        """`needs` are earlier checks. If one of them failed or was skipped, this one is skipped."""
        if (bad := [need for need in needs if need in self.named("failed", "skipped")]) or self.hung:
            why = f"needs {' and '.join(bad)}" if bad else "an earlier check never finished"
            self.findings[name] = Finding("skipped", why)
            return
        if self.rank == 0:
            say(f"Checking: {name}")
        alarm, began = f"{name}/failed", time.monotonic()
        future, deadline, waited = self._thread.submit(_caught, check), began + LIMIT_S, False
        while not wait([future], timeout=0.1).done and time.monotonic() < deadline:
            if not waited and self._store.check([alarm]):
                deadline, waited = min(deadline, time.monotonic() + GRACE_S), True
        if done := future.done():
            finding = future.result()
        elif waited:
            finding = Finding("skipped", "It waited for a process that had failed.")
        else:
            finding = Finding("failed", f"It did not finish in {LIMIT_S:.0f} s.")
        if finding.status == "failed":
            finding = replace(finding, fix=finding.fix or self._fixes[name])
            self._store.set(alarm, "")
        reports = self.gather((socket.gethostname(), asdict(finding), done))
        hosts, findings, finished = zip(*reports, strict=True)
        self.hung = not all(finished)
        self.findings[name] = merge([Finding(**each) for each in findings], hosts)


def _caught(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:
        if type(error).__module__.startswith("lrplan."):  # ours go on to name their fix
            cause, stop, fix = str(error).partition(". ")
            return Finding("failed", cause + stop.strip(), fix)
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        return Finding("failed", " ".join([f"{type(error).__name__}:", *lines[:4]]))


def merge(findings: Sequence[Finding], hosts: Sequence[str]) -> Finding:
    """The first of the worst findings, with the ranks that it holds for unless that is all of them."""
    worst = max(findings, key=lambda finding: STATUSES.index(finding.status))
    ranks = [rank for rank, finding in enumerate(findings) if finding.status == worst.status]
    if len(ranks) == len(findings):
        return worst
    where = ", ".join(dict.fromkeys(hosts[rank] for rank in ranks))
    who = f"Rank{'s' * (len(ranks) > 1)} {', '.join(map(str, ranks))} on {where}"
    return replace(worst, text=f"{who}: {worst.text}")
