"""What a branch changes in its parent's recipe and data, and the stages that follow from that."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lrplan.data import DataOrder, TokenStore
from lrplan.data.sampling.mixture import Mixture
from lrplan.records import Parent, Run, RunError, Stage
from lrplan.records.stages import SETTINGS, describe_changes
from lrplan.train.jobs.job import open_data
from lrplan.train.settings.config import Changes, TrainConfig
from lrplan.train.settings.declare import keys_of


class BranchRecipe(NamedTuple):
    order: DataOrder
    store: TokenStore  # any one that the branch reads
    stages: tuple[Stage, ...]
    notes: list[str]


@dataclass(frozen=True)
class Asked:
    """The changes in a command."""

    data: Path | None
    mix: Any
    recipe: dict[str, Any]  # only the settings that were given
    skip_batches: int | None
    lr_change: list[float] | None = None

    @classmethod
    def split(cls, data: Path | None, given: Mapping[str, Any]) -> tuple["Asked", dict[str, Any]]:
        """The changes among the settings that were given, and the other settings."""
        others = dict(given)
        asked = {key: others.pop(key) for key in keys_of(Changes) if key in others}
        checked = Changes(**asked)
        recipe = {key: getattr(checked, key) for key in SETTINGS if asked.get(key) is not None}
        return cls(data, asked.get("mix"), recipe, checked.skip_batches), others

    def tokens_per_step(self, parent: Run) -> int:
        return Stage.of(0, parent.config | self.recipe, {}).tokens_per_step

    def mixture(self, order: DataOrder) -> Mixture:
        return open_data(self.data, self.mix, order)

    def beside(self, stored: Run) -> dict[str, tuple[object, object]]:
        """Each change that was given, after the value that the branch `stored` was started with."""
        pairs = {key: (stored.config.get(key), value) for key, value in self.recipe.items()}
        if stored.parent and self.skip_batches is not None:
            pairs["skip_batches"] = stored.parent.skipped_batches, self.skip_batches
        return pairs

    def apply(self, parent: Run, origin: Parent, config: TrainConfig) -> BranchRecipe:
        step, skips = origin.step, self.skip_batches or 0
        if step < (last := parent.stages[-1].first_step):
            raise RunError(
                f"{parent.path} changed its recipe at step {last:,}, after step {step:,}. Give a --from-step "
                f"of {last} or later, or branch from the run that it came from."
            )
        order = DataOrder.from_dict(parent.data)
        mixture, before = self.mixture(order), parent.stage_at(step)
        same_data = order.is_read_from(mixture)  # perhaps in a folder of another name
        order, notes = order.change(step, mixture, config.batch_size, config.seq_len, skips)

        shares = parent.stages[-1].mix if same_data else order.stages[-1].shares
        stage = Stage.of(step, vars(config), shares, skipped_batches=skips, lr_change=self.lr_change)
        stages = [each for each in parent.stages if each.first_step <= step]
        if changes := stage.changes(before):
            notes.insert(0, f"Changes after step {step:,}: {describe_changes(changes)}.")
            stages.append(stage.replacing(stages.pop()) if before.first_step == step else stage)
        if "seq_len" in changes:
            notes.append(
                f"Validation now takes sequences of {config.seq_len:,} too, so its loss cannot be compared "
                "with the loss before."
            )
        return BranchRecipe(order, mixture.stores[0], tuple(stages), notes)
