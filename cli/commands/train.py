from pathlib import Path

from lrplan.cli.flags.train import RecipeFlags, RunFlags, gather
from lrplan.cli.render.train import DryRunFlags, start


def train(
    *,
    data: Path,
    out: Path,
    preset: str | None = None,
    config: Path | None = None,
    recipe: RecipeFlags = RecipeFlags(),
    settings: RunFlags = RunFlags(),
    dry: DryRunFlags = DryRunFlags(),
) -> None:
    """Train a model. The same command again resumes it.

    For several processes: `torchrun --standalone --nproc-per-node N -m lrplan.cli train ...`

    Parameters
    ----------
    data
        A token store from `lrplan prepare`.
    out
        The run's folder.
    preset
        A model and its recipe: tiny (for CPUs), 33m, 53m, 60m, 93m, 124m (the default), 166m, 210m or 360m.
    config
        A TOML file of settings, named as the flags but with underscores. Flags override it.
    """
    from lrplan.train.config import TrainConfig
    from lrplan.train.job import train_job

    start(train_job(data, out, TrainConfig.resolve(gather(config, recipe, settings, preset=preset))), dry)
