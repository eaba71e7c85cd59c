"""Which extension to recommend, and why."""

from collections.abc import Sequence

from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.history import History

NEAR = 0.005  # nats: about twice the gap between two runs of one setting
_UNTRIED = ("optimal", "free")  # on large models


def recommend(
    candidates: Sequence[Candidate], history: History, as_planned: Candidate
) -> tuple[Candidate | None, str]:
    if history.health.severe or history.health.kind == "overfitting":
        return None, f"{history.health.describe('The run')} Do not extend it as it is."
    if not candidates:
        return None, ""
    # Neither the bound nor the forecast can tell whether a learning rate above all those tried diverges.
    highest = 1.001 * max(history.schedule.peak, min(each.plan.rho for each in candidates))
    safe = [each for each in candidates if each.plan.rho <= highest]
    losses = {each.method: each.loss.value for each in safe if each.loss and not each.loss.rough}
    by_bound = min(safe, key=lambda each: (not each.plan.extendable, each.plan.bound_ratio))
    if len(losses) < len(safe):
        among = " of the methods that can be extended again" if by_bound.plan.extendable else ""
        best, reason = by_bound, f"it has the lowest bound{among}."
        if best.loss:
            reason += " The forecast is too rough to choose by."
            reason += " On a very small or short run the best learning rate may not fall, and same may win."
    else:
        best, reason = _by_forecast(safe, losses)
        if best.plan.bound_ratio > by_bound.plan.bound_ratio * 1.01:
            reason += f" The bound, which assumes a well-tuned learning rate, prefers {by_bound.method}."
        if as_planned.loss and losses[best.method] > as_planned.loss.value - NEAR:
            reason += " But it gains next to nothing on the run as planned: extend further, or not at all."
    if risky := " and ".join(each.method for each in candidates if each.plan.rho > highest):
        reason = f"With {risky} set aside, for a learning rate above any that the run has used, {reason}"
    return best, reason[0].upper() + reason[1:]


def _by_forecast(candidates: Sequence[Candidate], losses: dict[str, float]) -> tuple[Candidate, str]:
    lowest = min(losses, key=losses.__getitem__)
    near = [each for each in candidates if losses[each.method] <= losses[lowest] + NEAR]
    best = min(
        near, key=lambda each: (not each.plan.extendable, each.method in _UNTRIED, losses[each.method])
    )
    if best.method == lowest:
        return best, f"it has the lowest forecast{', and can be extended again' * best.plan.extendable}."
    merit = "it can be extended again" if best.plan.extendable else "it has been tried on large models"
    return best, f"its forecast is within {NEAR} of the lowest, that of {lowest}, and {merit}."
