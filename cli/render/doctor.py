"""What `doctor` found."""

from dataclasses import asdict
from typing import Any

from lrplan.analysis.wording import counted
from lrplan.cli.render.output import wrap
from lrplan.train.doctor.checks import Doctor

INDENT = " " * 21


def as_json(checks: Doctor) -> dict[str, Any]:
    return {
        "ready": not checks.named("failed"),
        "device": checks.world.device.type if checks.findings["device"].status != "failed" else None,
        "processes": checks.size,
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
    if failures := checks.named("failed"):
        return f"Not ready: {', '.join(failures)} failed."
    on_cpu, warnings = checks.world.device.type == "cpu", checks.named("warning")
    where = "the CPU" + f" with {checks.size} processes" * (checks.size > 1)
    but = f", but see {', '.join(warnings)}" if warnings else ""
    no_gpu = " No NVIDIA GPU is visible." if on_cpu and checks.wanted == "auto" else ""
    return f"Ready to train on {where if on_cpu else counted(checks.size, 'GPU')}{but}.{no_gpu}"
