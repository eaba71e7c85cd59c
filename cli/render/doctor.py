"""What `doctor` found."""

from dataclasses import asdict
from typing import Any

from lrplan.cli.render.output import wrap
from lrplan.train.doctor.examination import Examination
from lrplan.train.tracking.progress import say

INDENT = " " * 21


def announce(name: str) -> None:
    say(f"Checking: {name}")


def as_json(examination: Examination) -> dict[str, Any]:
    return {
        "ready": not examination.failures(),
        "device": examination.device.type if examination.findings["device"].status != "failed" else None,
        "processes": examination.panel.size,
        "checks": {name: asdict(finding) for name, finding in examination.findings.items()},
    }


def as_text(examination: Examination) -> str:
    lines = [wrap(_verdict(examination)), ""]
    for name, finding in examination.findings.items():
        status = finding.status.upper() if finding.status == "failed" else finding.status
        lines.append(wrap(finding.text, f"{status:<8} {name:<12}", INDENT))
        for number, line in enumerate(finding.fix.splitlines()):
            is_command = line.startswith("  ")  # which must stay on one line, to be pasted
            lines.append(line if is_command else wrap(line if number else f"Fix: {line}", INDENT, INDENT))
    return "\n".join(lines)


def _verdict(examination: Examination) -> str:
    if failures := examination.failures():
        return f"Not ready: {', '.join(failures)} failed."
    size = examination.panel.size
    where = f"{size} GPU{'s' * (size > 1)}"
    if examination.device.type == "cpu":
        where = "the CPU" + (f" with {size} processes" if size > 1 else "")
    warnings = [name for name, finding in examination.findings.items() if finding.status == "warning"]
    but = f", but see {', '.join(warnings)}" if warnings else ""
    no_gpu = examination.device.type == "cpu" and examination.wanted == "auto"
    return f"Ready to train on {where}{but}.{' No NVIDIA GPU is visible.' * no_gpu}"
