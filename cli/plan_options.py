"""The ways to extend a run, as data: what `plan` prints, apart from how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lrplan.cli.schedule_flags import ScheduleFlags, command_line
from lrplan.records import Run, plan_branch
from lrplan.scheduler import Plan, Schedule, extend


@dataclass(frozen=True)
class Request:
    to_steps: int
    methods: tuple[str, ...]
    from_step: int | None
    ramp: int

    def flags(self, method: str) -> dict[str, str | Path]:
        flags: dict[str, str | Path] = {"--to-steps": str(self.to_steps), "--method": method}
        if self.from_step is not None:
            flags["--from-step"] = str(self.from_step)
        if self.ramp:
            flags["--ramp"] = str(self.ramp)
        return flags


@dataclass(frozen=True)
class Option:
    """One way to go on."""

    plan: Plan
    base_lr: float | None  # None where the user did not say
    given_up: int  # finished updates that the branch does not keep
    notes: tuple[str, ...]
    command: str

    def rate(self, factor: float) -> float | None:
        return None if self.base_lr is None else self.base_lr * factor

    @property
    def cooldown_start(self) -> int:
        return self.plan.schedule.steps - self.plan.cooldown_steps

    @property
    def final_factor(self) -> float:
        return self.plan.schedule(self.plan.schedule.steps)

    @property
    def extendable(self) -> bool:
        """Whether it holds a level up to the usual cooldown, so that a later branch gives up only that."""
        return self.plan.method in ("same", "rho") and self.cooldown_start > self.plan.start + self.plan.ramp

    def to_json(self) -> dict[str, Any]:
        plan = self.plan
        return {
            "method": plan.method,
            "start": plan.start,
            "rho": plan.rho,
            "lr": self.rate(plan.rho),
            "cooldown_steps": plan.cooldown_steps,
            "bound_ratio": plan.bound_ratio,
            "ramp": plan.ramp,
            "cooldown_start": self.cooldown_start,
            "shape": plan.shape,
            "final_lr": self.rate(self.final_factor),
            "given_up": self.given_up,
            "extendable": self.extendable,
            "notes": list(self.notes),
            "command": self.command,
        }


@dataclass(frozen=True)
class Comparison:
    """A run, and the ways in which it can go on."""

    schedule: Schedule
    base_lr: float | None
    run: Run | None  # None for another trainer's run
    options: list[Option]

    @property
    def lowest(self) -> Option:
        return min(self.options, key=lambda option: option.plan.bound_ratio)

    def to_json(self) -> dict[str, Any]:
        return {"plans": [option.to_json() for option in self.options], "lowest": self.lowest.plan.method}


def compare_run(run: Run, request: Request) -> Comparison:
    """The ways in which `lrplan extend` would go on."""
    beside = run.path if run.path.name not in ("", "..") else run.path.resolve()
    options = []
    for method in request.methods:
        branch = plan_branch(run, request.to_steps, method, request.from_step, request.ramp)
        out = beside.parent / f"{beside.name}-{method}-{request.to_steps}"
        command = command_line(["extend", run.path], request.flags(method) | {"--out": out})
        options.append(Option(branch.plan, run.lr, branch.given_up, tuple(branch.notes), command))
    return Comparison(run.schedule, run.lr, run, options)


def compare_flags(flags: ScheduleFlags, request: Request) -> Comparison:
    """The ways in which another trainer could go on from a finished run."""
    schedule, options = flags.build(), []
    for method in request.methods:
        plan = extend(schedule, request.to_steps, method, request.from_step, request.ramp)
        save = {"--save-schedule": f"out/{method}-{request.to_steps}.json"}
        command = command_line(["plan"], {**flags.given(), **request.flags(method), **save})
        options.append(Option(plan, flags.lr, schedule.steps - plan.start, plan.notes, command))
    return Comparison(schedule, flags.lr, None, options)
