"""What `plan --verbose` adds: all methods side by side, and the command of each."""

from collections.abc import Callable

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.wording import counted, duration_text, loss_text
from lrplan.cli.render.command_lines import Commands
from lrplan.cli.render.comparison import as_good, prose
from lrplan.cli.render.output import table
from lrplan.scheduler.words import factor_text, lr_text

IDEAS = {
    "same": "The peak learning rate and the same cooldown fraction, as most people choose.",
    "rho": "The learning rate that the bound finds for the new length, and the same cooldown fraction.",
    "cooldown": "The peak learning rate, and the cooldown that the bound finds for the new length.",
    "optimal": "Linear decay from the learning rate with the lowest bound. It is untried on large models.",
    "manual": "The figures that you gave, with the rest chosen as auto does.",
    "auto": "The advice, which takes the learning rate and the cooldown from the run's log and weight decay.",
}
LEGEND = (
    "Another method's forecast is the advice's, plus the loss of the compute that it wastes. The bound "
    "is a score from optimisation theory: lower is better, and a new, tuned run with linear decay gets 1."
)
TORCHRUN = (
    "On several GPUs, replace `lrplan` with `torchrun --standalone --nproc-per-node gpu -m lrplan.cli`."
)


def details(comparison: Comparison, commands: Commands) -> str:
    history = comparison.history
    methods = [
        f"{prose(f'{each.method}: {IDEAS[each.method]}')}\n    {commands(each) or ''}".rstrip()
        for each in comparison.candidates
    ]
    parts = [
        prose(f"The run's schedule: {history.describe()}."),
        _table(comparison),
        prose(" ".join(filter(None, [LEGEND, as_good(comparison), _staying_extendable(comparison)]))),
        "\n".join([*methods, prose(TORCHRUN)] if history.run else methods),
    ]
    return "\n\n".join(parts)


def _table(comparison: Comparison) -> str:
    """Rows with nothing to show are left out."""
    base, candidates = comparison.history.base_lr, comparison.candidates
    rows: dict[str, Callable[[Candidate], str]] = {
        "": lambda c: c.method,
        "Branch at step": lambda c: f"{c.start:,}",
        "Steps given up": lambda c: f"{c.given_up:,}",
        "Steps to train": lambda c: f"{c.steps_to_train:,}",
        "Time to train": lambda c: "" if c.hours is None else duration_text(3600 * c.hours),
        "Learning rate": lambda c: lr_text(base * c.plan.rho) if base else "",
        "Multiplier": lambda c: factor_text(c.plan.rho),
        "Ramp steps": lambda c: f"{c.plan.ramp:,}" if c.plan.ramp else "",
        "Cooldown steps": lambda c: f"{c.plan.cooldown_steps:,}",
        "  shape": lambda c: c.plan.shape if c.plan.cooldown_steps else "",
        "  down to": lambda c: lr_text(base * c.schedule(c.schedule.steps)) if base else "",
        "Compute wasted": comparison.waste_text,
        "Bound": lambda c: f"{c.plan.bound_ratio:.4f}",
        "Forecast loss": lambda c: loss_text(c.loss.value) if c.loss else "",
        "  90% low": lambda c: loss_text(c.loss.low) if c.loss else "",
        "  90% high": lambda c: loss_text(c.loss.high) if c.loss else "",
        "Next branch at step": lambda c: f"{c.schedule.branch_step:,}",
    }
    cells = ([label, *map(cell, candidates)] for label, cell in rows.items())
    return table(row for row in cells if any(row[1:]))


def _staying_extendable(comparison: Comparison) -> str:
    if not (short := comparison.extendable) or short.regret is None:
        return ""
    return (
        f"If you may extend the run again, --to-cooldown {comparison.history.usual_cooldown.fraction:.2g} "
        f"gives up only {counted(short.plan.cooldown_steps, 'step')} then, and wastes "
        f"{comparison.waste_text(short)} of the compute now."
    )
