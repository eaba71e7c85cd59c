"""Which curves with a change of recipe can be fitted, and with what note."""

from collections.abc import Sequence

from lrplan.analysis.logs.curve import FEWEST_LOSSES, LogError, LossCurve
from lrplan.analysis.logs.health import health_of


def of_one_recipe(curves: Sequence[LossCurve]) -> tuple[list[LossCurve], list[str]]:
    """The curves with the fewest changes, and notes. Raises `LogError` if none shows its last recipe."""
    changes = min((curve.stated_changes for curve in curves), key=lambda each: (len(each), each))
    notes = [
        f"{curve.name or 'A run'} is set aside: its recipe changed {curve.stated_changes[-1]}."
        for curve in curves
        if curve.stated_changes != changes
    ]
    kept = [curve for curve in curves if curve.stated_changes == changes]
    if changes:
        obstacles = [_obstacle(curve) for curve in kept]
        if all(obstacles):
            raise LogError(f"The recipe changed {changes[-1]}, {obstacles[0]}")
        notes.append(
            f"The forecast rests only on the losses since the change {changes[-1]}. Its intervals have been "
            "scored only on runs with no change."
        )
    return kept, notes


def _obstacle(curve: LossCurve) -> str | None:
    """The end of a sentence on why the losses after the last change carry no forecast."""
    stage = curve.last_stage(curve.fit_after, own_data=False)
    if curve.changed_in_decay:
        return (
            "and the learning rate fell from there, so the log cannot tell their effects apart. For a "
            "forecast, make the change in a branch that holds the learning rate."
        )
    if stage is None or len(stage.steps) < FEWEST_LOSSES:
        return (
            f"and {curve.column!r} has {len(stage.steps) if stage else 0} values after step "
            f"{curve.fit_after:,}, where a forecast needs {FEWEST_LOSSES}. Earlier ones do not show the new "
            "recipe. Train on, or evaluate more often."
        )
    quarter = len(stage.losses) // 4
    has_risen = stage.losses[-quarter:].mean() >= stage.losses[:quarter].mean()
    if curve.has_changed("mix") and (has_risen or health_of(stage).kind == "overfitting"):
        return (
            f"and {curve.column!r} does not keep falling on the new data, so there is no trend to carry on. "
            "--loss-column chooses another loss."
        )
    return None
