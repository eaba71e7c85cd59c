"""The ways to extend a run, as data: what `plan` prints, apart from how."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lrplan.cli.flags.schedule import FlagError, ScheduleFlags
from lrplan.cli.render.command_lines import Origin
from lrplan.cli.render.comparison import ending_json, outlook_json
from lrplan.records import plan_branch
from lrplan.scheduler import Plan, Schedule, extend

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from lrplan.analysis.planning.comparison import Outlook, Way


@dataclass(frozen=True)
class Request:
    to_steps: int
    methods: tuple[str, ...]
    from_step: int | None
    ramp: int
    grad_norms: str | None = None  # their file or log

    def command(self, origin: Origin, method: str) -> str:
        return origin.extend(method, self.to_steps, self.from_step, self.ramp, self.grad_norms)

    def norms(self, steps: int, step_column: str | None = None) -> "tuple[ArrayLike, tuple[str, ...]]":
        """The gradient norms for a run that was planned for `steps`, and notes on them."""
        if self.grad_norms is None:
            return 1.0, ()
        from lrplan.analysis.logs.grad_norms import read_grad_norms

        norms, note = read_grad_norms(self.grad_norms, steps, step_column)
        return norms, (note,)


@dataclass(frozen=True)
class Option:
    """One way to go on."""

    plan: Plan
    base_lr: float | None  # None where the user did not say
    given_up: int  # finished updates that the branch does not keep
    notes: tuple[str, ...]
    command: str
    way: "Way | None" = None  # its forecast and cost, where there is a log

    def rate(self, factor: float) -> float | None:
        return None if self.base_lr is None else self.base_lr * factor

    @property
    def steps_to_train(self) -> int:
        return self.way.steps_to_train if self.way else self.plan.schedule.steps - self.plan.start

    @property
    def cooldown_start(self) -> int:
        return self.plan.schedule.steps - self.plan.cooldown_steps

    @property
    def final_factor(self) -> float:
        return self.plan.schedule(self.plan.schedule.steps)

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
            "extendable": plan.extendable,
            **ending_json(self.way),
            "steps_to_train": self.steps_to_train,
            "notes": [*self.notes, *(self.way.notes if self.way else ())],
            "command": self.command,
        }


@dataclass(frozen=True)
class Comparison:
    """A run, and the ways in which it can go on."""

    schedule: Schedule
    base_lr: float | None
    origin: Origin
    options: Sequence[Option]
    outlook: "Outlook | None" = None  # None where there is no log
    why_no_forecast: str | None = None  # None where there is a forecast, or only flags were given

    @property
    def lowest(self) -> Option:
        return min(self.options, key=lambda option: option.plan.bound_ratio)

    def to_json(self) -> dict[str, Any]:
        fitted = self.outlook if self.outlook and self.outlook.forecast else None
        return {
            "plans": [option.to_json() for option in self.options],
            "lowest": self.lowest.plan.method if self.options else None,
            "forecast": outlook_json(fitted, self.origin) if fitted else None,
            "why_no_forecast": self.why_no_forecast,
            "notes": list(self.outlook.history.notes) if self.outlook else [],
        }


def run_options(origin: Origin, request: Request) -> list[Option]:
    """The ways in which `lrplan extend` would go on with a run of ours."""
    assert origin.run is not None
    if request.grad_norms:
        raise FlagError(
            f"`lrplan extend` takes no gradient norms, so it would not train {origin.run.path} at the rates "
            "that --grad-norms gives. Leave it out. To see what the norms would change, describe the run "
            "with --steps, --lr, --warmup and the other schedule flags in place of its folder."
        )
    options = []
    for method in request.methods:
        branch = plan_branch(origin.run, request.to_steps, method, request.from_step, request.ramp)
        command = request.command(origin, method)
        options.append(Option(branch.plan, origin.run.lr, branch.given_up, tuple(branch.notes), command))
    return options


def compare_flags(flags: ScheduleFlags, request: Request) -> Comparison:
    """The ways in which another trainer could go on from a finished run."""
    schedule, origin, options = flags.build(), Origin(flags=flags.given()), []
    norms, notes = request.norms(schedule.steps)
    for method in request.methods:
        plan = extend(schedule, request.to_steps, method, request.from_step, request.ramp, grad_norms=norms)
        command = request.command(origin, method)
        options.append(Option(plan, flags.lr, schedule.steps - plan.start, (*notes, *plan.notes), command))
    return Comparison(schedule, flags.lr, origin, options)
