"""Which of a run's checkpoints stay."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lrplan.records.checkpoints import Checkpoints
from lrplan.records.files import RunError
from lrplan.records.run import Run


@dataclass(frozen=True)
class Retention:
    first: int  # the step at which the run began
    landmarks: frozenset[int]  # the end, where an extension would branch, the cooldown's start, chosen steps
    every: int | None
    last: int
    spread: int

    @classmethod
    def of(cls, run: Run, stop_at: int | None = None) -> "Retention":
        """`stop_at` holds for one start, so the run does not store it."""
        schedule, settings = run.schedule, run.settings
        chosen = (*settings.keep_steps, *settings.fork_steps, stop_at)
        landmarks = (schedule.steps, schedule.branch_step, schedule.cooldown_start, *chosen)
        return cls(
            first=run.first_step,
            landmarks=frozenset(filter(None, landmarks)),
            every=settings.keep_every,
            last=settings.keep_last,
            spread=settings.keep_spread,
        )

    def is_kept(self, step: int) -> bool:
        """Whether the checkpoint of `step` is always written and never pruned."""
        return step in self.landmarks or (self.every is not None and step % self.every == 0)

    def coming(self, start: int, end: int, checkpoint_every: int) -> list[int]:
        """The steps at which a run saves on its way from `start` to `end`, if nothing stops it."""
        steps = {end, *self.landmarks}
        for every in filter(None, (checkpoint_every, self.every)):
            steps.update(range(start // every * every, end, every))
        return sorted(step for step in steps if start < step <= end)

    def surplus(
        self, checkpoints: Checkpoints, coming: Iterable[int] = (), healthy: int | None = None
    ) -> list[int]:
        """The checkpoints that pruning deletes now, or as those of the later steps `coming` are saved.

        `healthy` is the last step with a sound loss, unless it still is. The way back to it stays. So does
        the nearest checkpoint, since a noisy verdict may move to just before the one that it had kept.
        """
        saved = checkpoints.steps()
        fixed = {step for step in saved if self.is_kept(step) or checkpoints.must_stay(step)}
        if healthy is not None:
            fixed.update([step for step in saved if step <= healthy][-1:])
            fixed.update(sorted(saved, key=lambda step: abs(step - healthy))[:1])
        left = self._thinned(saved, fixed.__contains__) if not coming else saved
        for step in coming:
            if set(saved) & set(left) <= fixed:
                break
            left = self._thinned(sorted({*left, step}), lambda each: each in fixed or self.is_kept(each))
        return sorted(set(saved) - set(left))

    def _thinned(self, steps: list[int], stays: Callable[[int], bool]) -> list[int]:
        """Drop the older checkpoint whose neighbours are closest together, until `spread` are left.

        The gaps around n candidates add up to at most twice the run so far. So no deletion opens a gap of
        more than 2/(spread + 1) of it.
        """
        left = list(steps)
        older = [step for step in steps[: -self.last] if not stays(step)]

        def gap(step: int) -> int:
            at = bisect_left(left, step)
            return left[at + 1] - (left[at - 1] if at else self.first)

        while len(older) > self.spread:
            older.remove(step := min(older, key=gap))
            left.remove(step)
        return left

    def most(self, checkpoints: Checkpoints, end: int, checkpoint_every: int) -> int:
        """An upper bound on the checkpoints that exist at once, the one that is being written included."""
        saved = checkpoints.steps()
        steps = {*saved, self.first, *self.coming(self.first, end, checkpoint_every)} - {0}
        kept = sum(self.is_kept(step) or (step in saved and checkpoints.must_stay(step)) for step in steps)
        room = self.last + self.spread + 2  # with the two around the last healthy step
        return max(min(kept + room, len(steps)), len(saved) + (checkpoints.newest() < end))


def set_pin(run: Run, step: int, pinned: bool) -> list[int]:
    """Keep a checkpoint for good, or let it go again. Returns the steps of all that are never pruned."""
    checkpoints, retention = run.checkpoints, Retention.of(run)
    if not (saved := checkpoints.steps()):
        raise RunError(f"{run.path} has no checkpoint yet. Try again once it has saved one.")
    if step in saved and not pinned and retention.is_kept(step):
        raise RunError(
            f"The checkpoint of step {step:,} is not kept by a pin: the run's schedule ends or branches "
            "there, or a sweep, --keep-every or --keep-steps asks for it. If you are sure that you will not "
            f"need it, delete {checkpoints.path(step)}."
        )
    if not checkpoints.set_kept(step, pinned):
        later = f" To keep a step that is still to come, resume the run with --keep-steps {step}."
        raise RunError(
            f"{run.path} has no checkpoint at step {step}. Give --step one of these: "
            f"{checkpoints.listed_near(step)}.{later * (saved[-1] < step <= run.schedule.steps)}"
        )
    return [each for each in checkpoints.steps() if retention.is_kept(each) or checkpoints.must_stay(each)]
