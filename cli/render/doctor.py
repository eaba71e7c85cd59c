"""What `doctor` found."""

from dataclasses import asdict
from typing import Any

from lrplan.analysis.wording import counted
from lrplan.cli.render.output import wrap
from lrplan.train.doctor.checks import Doctor
from lrplan.train.tracking.progress import say

INDENT = " " * 21


def announce(name: str) -> None:
    say(f"Checking: {name}")


def as_json(checks: Doctor) -> dict[str, Any]:
    return {
        "ready": not checks.failures(),
        "device": checks.device.type if checks.findings["device"].status != "failed" else None,
        "processes": checks.runner.size,
        "checks": {name: asdict(finding) for name, finding in checks.findings.items()},
    }


def as_text(checks: Doctor) -> str:
    lines = [wrap(_verdict(checks)), ""]
    for name, finding in checks.findings.items():
        status = finding.status.upper() if finding.status == "failed" else finding.status
        lines.append(wrap(finding.text, f"{status:<8} {name:<12}", INDENT))
        for number, line in enumerate(finding.fix.splitlines()):
            is_command = line.startswith("  ")  # which must stay on one line, to be pasted
            lines.append(line if is_command else wrap(line if number else f"Fix: {line}", INDENT, INDENT))
    return "\n".join(lines)


def _verdict(checks: Doctor) -> str:
    if failures := checks.failures():
        return f"Not ready: {', '.join(failures)} failed."
    size = checks.runner.size
    where = counted(size, "GPU")
    if checks.device.type == "cpu":
        where = "the CPU" + (f" with {size} processes" if size > 1 else "")
    warnings = [name for name, finding in checks.findings.items() if finding.status == "warning"]
    but = f", but see {', '.join(warnings)}" if warnings else ""
    no_gpu = checks.device.type == "cpu" and checks.wanted == "auto"
    return f"Ready to train on {where}{but}.{' No NVIDIA GPU is visible.' * no_gpu}"
