"""The wandb workspace that `lrplan dashboard` saves."""

from typing import Any

from lrplan.records.metrics import MEAN_LOSS
from lrplan.train.jobs.expectation import FORECAST_KEYS


class DashboardError(ValueError):
    """wandb did not take the workspace."""


def save_workspace(project: str, name: str) -> str:
    """Add the workspace to PROJECT or ENTITY/PROJECT as a new saved view, and return its address."""
    entity, _, short = project.rpartition("/")
    if not short or "/" in entity:
        raise DashboardError(f"{project!r} is not a wandb project. Give PROJECT or ENTITY/PROJECT.")
    import wandb

    try:
        api = wandb.Api()
        entity = entity or api.settings["entity"] or api.default_entity or ""
        return _workspace(entity, short, name).save().url
    except Exception as error:  # the library passes on whatever its transport or its validators raise
        raise DashboardError(
            f"wandb did not save a workspace in {project}: {error}\n"
            "Check `wandb login` and the network, and that a run has been logged to that project."
        ) from None


def _workspace(entity: str, project: str, name: str) -> Any:
    from wandb_workspaces import workspaces as ws
    from wandb_workspaces.reports.v2 import LinePlot

    def plot(title: str, *y: str, x: str = "step") -> LinePlot:
        return LinePlot(title=title, x=x, y=list(y), title_x=x)

    planned = [f"plan/{key}" for key in FORECAST_KEYS]
    sections = {
        "Loss": [
            plot("Validation loss", "val_loss"),
            plot("Validation loss by tokens", "val_loss", x="tokens"),
            LinePlot(title="Validation loss by store", x="step", title_x="step", metric_regex="^val_loss/"),
            LinePlot(title="Accuracy by task", x="step", title_x="step", metric_regex="^accuracy/"),
            LinePlot(title="Bits per byte by task", x="step", title_x="step", metric_regex="^task_loss/"),
            plot("Training loss", MEAN_LOSS, "train_loss"),
            plot("Training loss by tokens", MEAN_LOSS, "train_loss", x="tokens"),
        ],
        "Forecast": [
            plot("Planned learning rate, to the end", "plan/lr", x="plan/step"),
            plot("Forecast and 90% interval, to the end", *planned, x="plan/step"),
            plot("Validation loss, forecast and 90% interval", "val_loss", *FORECAST_KEYS),
        ],
        "Optimiser": [
            plot("Learning rate", "lr"),
            plot("Gradient norm", "grad_norm"),
            plot("Largest gradient norm since the last logged step", "grad_norm_max"),
            plot("Share of updates clipped", "clipped_fraction"),
            plot("RMS of the weights", "weight_rms"),
        ],
        "Speed": [plot("Tokens per second", "tokens_per_s"), plot("Model FLOPs utilisation", "mfu")],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[ws.Section(name=title, panels=[*plots], is_open=True) for title, plots in sections.items()],
        settings=ws.WorkspaceSettings(x_axis="step", max_runs=50),
        # A family, then each of its runs: the offline pieces of one run make one line.
        runset_settings=ws.RunsetSettings(groupby=[ws.Metric("Group"), ws.Config("run_name")]),
    )
