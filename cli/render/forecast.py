"""What `forecast` prints: a row for each way in which the run can end."""

from dataclasses import dataclass, replace
from typing import Any

from lrplan.analysis.planning.comparison import Ending, Outlook
from lrplan.analysis.planning.target import Target, end_early, steps_to
from lrplan.cli.plan_options import Comparison, Request
from lrplan.cli.render import comparison as words
from lrplan.cli.render.plan import notes, table, wrap
from lrplan.records.branching import missing_checkpoint


@dataclass(frozen=True)
class Endings:
    comparison: Comparison
    outlook: Outlook
    request: Request
    early: Ending | None  # where the length asked for is no extension, nor the end as planned
    target: Target | None

    @classmethod
    def of(cls, comparison: Comparison, request: Request, target_loss: float | None) -> "Endings":
        outlook = comparison.outlook
        assert outlook is not None
        early = None if outlook.ways else end_early(outlook, request.to_steps, request.from_step)
        target = None if target_loss is None else steps_to(outlook, target_loss)
        return cls(comparison, outlook, request, None if early is outlook.as_planned else early, target)

    def labelled(self) -> dict[str, Ending]:
        outlook = self.outlook
        endings = {"As planned" if outlook.as_planned.steps_to_train else "As it is": outlook.as_planned}
        if outlook.cool_now:
            endings["Cool down now"] = outlook.cool_now
        if self.early:
            endings[f"Cool from {self.early.start:,}"] = self.early
        return endings | {f"Extend: {way.method}": way for way in outlook.ways}

    def to_json(self) -> dict[str, Any]:
        early, target = self.early, self.target
        result = self.comparison.to_json()
        result["end_early"] = words.whole_ending_json(early, self._command(early)) if early else None
        result["target"] = target and {
            "loss": target.loss,
            "method": target.method,
            "reached_at": target.reached_at,
            "ending": target.ending and words.whole_ending_json(target.ending, self._command(target.ending)),
            "steps_interval": [target.soonest, target.latest],
            "searched_to": target.searched_to,
        }
        return result

    def page(self) -> str:
        outlook = self.outlook
        parts = [
            self._opening(),
            self._table(),
            wrap(" ".join([words.recommendation(outlook), *words.gains(outlook)])),
            wrap(self._on_target(self.target)) if self.target else "",
            notes(replace(self.comparison, outlook=replace(outlook, notes=self._general_notes()))),
            self._commands(),
        ]
        return "\n\n".join(part for part in parts if part)

    def _opening(self) -> str:
        history = self.outlook.history
        curve = history.curve
        lines = [
            f"Forecast for {curve.name}, in nats of {curve.column!r}.",
            f"Its schedule: {history.schedule.describe(history.base_lr)}.",
            f"Its last logged loss is {curve.losses[-1]:.3f}, at step {curve.steps[-1]:,}.",
        ]
        if ways := self.outlook.ways:
            lines.append(f"An extension goes on from step {ways[0].start:,}; --to-steps sets its end.")
        return "\n".join(map(wrap, lines))

    def _table(self) -> str:
        timed = self.outlook.as_planned.hours is not None
        rows = {"": ["Ends at step", "Loss", "90% interval", "Steps to train", "Hours"]}
        for label, ending in self.labelled().items():
            rows[label] = [
                f"{ending.schedule.steps:,}",
                words.loss_text(ending),
                words.interval_text(ending),
                f"{ending.steps_to_train:,}",
                words.hours_text(ending),
            ]
        return table(rows if timed else {label: cells[:-1] for label, cells in rows.items()})

    def _on_target(self, target: Target) -> str:
        opening = f"A loss of {target.loss:g}"
        if target.reached_at is not None:
            return f"{opening} is already reached: the log stays below it from step {target.reached_at:,}."
        if target.ending is None:
            luck = f"The low end of its interval gets there at {target.soonest:,}." if target.soonest else ""
            return (
                f"{opening} is out of reach: the forecast stays above it up to {target.searched_to:,} steps, "
                f"by the method {target.method!r}. {luck}"
            )
        ending = target.ending
        how = (
            f"by the method {target.method!r}"
            if self._extends(ending)
            else f"cooling down from step {ending.start:,}"
        )
        latest = f"{target.latest:,}" if target.latest else f"more than {target.searched_to:,}"
        return (
            f"{opening} takes a run of about {ending.schedule.steps:,} steps, {how}: "
            f"{words.cost_text(ending)}. The 90% interval allows from {target.soonest:,} to {latest} steps."
        )

    def _general_notes(self) -> tuple[str, ...]:
        said, run = list(self.outlook.notes), self.comparison.origin.run
        said += words.own_notes(self.early, said)
        if self.early and run and (obstacle := missing_checkpoint(run, self.early.start)):
            said.append(obstacle)
        if self.target:
            said += [
                f"For the target: {words.as_clause(n)}" for n in words.own_notes(self.target.ending, said)
            ]
        return tuple(said)

    def _commands(self) -> str:
        outlook, ours = self.outlook, self.comparison.origin.run is not None
        act = "To train" if ours else "To get the rates and the schedule"
        endings = {
            "To cool down now": outlook.cool_now,
            "To end early": self.early,
            f"{act} for the recommended way": outlook.recommended,
            f"{act} for the target": self.target.ending if self.target else None,
        }
        commands = {label: self._command(ending) for label, ending in endings.items() if ending}
        lines = [f"{label}:\n    {command}" for label, command in commands.items() if command]
        if not ours:
            lines[:0] = [wrap(self._by_hand(e)) for e in (outlook.cool_now, self.early) if e]
        if outlook.ways:
            lines.append("`lrplan plan` explains the four ways, with their rates and commands.")
        return "\n".join(lines)

    def _by_hand(self, cooled: Ending) -> str:
        history, schedule = self.outlook.history, cooled.schedule
        first, last = (history.base_lr * schedule(step) for step in (cooled.start, schedule.steps))
        decay = f"{history.usual_cooldown.shape} decay from {first:.4g} to {last:.4g}"
        return f"To cool down from step {cooled.start:,}: {decay} at step {schedule.steps:,}."

    def _extends(self, ending: Ending) -> bool:
        return (
            ending.schedule.steps > self.outlook.history.schedule.steps
            and ending is not self.outlook.cool_now
        )

    def _command(self, ending: Ending) -> str | None:
        origin, way = self.comparison.origin, self.outlook.recommended
        if self._extends(ending):
            from_step = self.request.from_step if way else None  # with no ways, it set a cooldown's start
            request = replace(self.request, to_steps=ending.schedule.steps, from_step=from_step)
            return request.command(origin, way.method if way else "rho")
        return None if ending is self.outlook.as_planned else words.cooldown_command(ending, origin)
