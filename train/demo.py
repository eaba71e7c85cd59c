import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import console, print_json

if TYPE_CHECKING:
    from lrplan.records import Run

TORCHRUN = ("--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2")


class DemoStopped(RuntimeError):
    """One of the demo's commands did not finish."""


def demo(*, out: Path = Path("out/demo"), steps: int | None = None, json: bool = False) -> None:
    """Watch the whole job on the source of Python's standard library: prepare, train, plan and extend.

    It runs on the CPU, downloads nothing, and goes on where it stopped when it is given again.

    Parameters
    ----------
    out
        The folder for the token store, the runs and the plot.
    steps
        The length of the first run (600). The rate is tuned for that length.
    json
        Print the result as one JSON object.
    """
    from lrplan.analysis.report.family_plot import plot_family
    from lrplan.train.config import TrainConfig

    config = TrainConfig.resolve({"preset": "tiny"} | ({} if steps is None else {"steps": steps}))
    config = replace(config, warmup=config.steps // 12)
    config.build_schedule()  # a length that cannot be trained is refused before anything is written
    store, first, longer = out / "store", out / "wsd", 2 * config.steps
    out.mkdir(parents=True, exist_ok=True)

    _lrplan(
        "Prepare the text",
        "prepare",
        "stdlib",
        "--tokenizer",
        "bpe:2048",
        "--val-fraction",
        0.02,
        "--out",
        store,
    )
    recipe = ("--preset", "tiny", "--steps", config.steps, "--warmup", config.warmup, "--eval-every", 25)
    runs = {"wsd": _train("Train a small Llama", first, "train", "--data", store, *recipe)}
    _lrplan("Compare the ways to train for twice as long", "plan", first, "--to-steps", longer)
    for method, title in (("same", "Extend it at the same rate"), ("rho", "Extend it at the computed rate")):
        runs[method] = _train(title, out / method, "extend", first, "--to-steps", longer, "--method", method)
    schedule = ("--steps", config.steps, "--warmup", config.warmup, "--lr", config.lr)
    _lrplan("Carry the rate over to linear decay", "transfer", *schedule, "--to-schedule", "linear")

    plot_family(runs, out / "demo.png")
    result = {
        "runs": [_summary(name, run) for name, run in runs.items()],
        "token_entropy": _token_entropy(store),
        "plot": str(out / "demo.png"),
    }
    (print_json if json else _print_result)(result)


def _lrplan(title: str, *words: object, processes: bool = False) -> None:
    """Show a command as a user would type it, and run it. All that it prints is progress."""
    command = [str(word) for word in words]
    shown = ["torchrun", *TORCHRUN, "-m", "lrplan.cli"] if processes else ["lrplan"]
    errors = console(stderr=True)
    errors.print(f"\n{title}", style="bold")
    errors.print(f"$ {shlex.join([*shown, *command])}", style="cyan", soft_wrap=True)
    launcher = ["-m", "torch.distributed.run", *TORCHRUN] if processes else []
    threads = os.environ.get("OMP_NUM_THREADS", str(min(4, max(1, (os.cpu_count() or 2) // 2))))
    env = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | ({"OMP_NUM_THREADS": threads} if processes else {})
    with subprocess.Popen(
        [sys.executable, *launcher, "-m", "lrplan.cli", *command], stdout=2, env=env
    ) as child:
        try:
            child.wait()
        finally:
            child.wait()  # Ctrl-C reaches the child too: let it save
    if child.returncode:
        raise DemoStopped("The command above failed. Mend what it names, or give the demo another --out.")


def _train(title: str, out: Path, *words: object) -> "Run":
    from lrplan.records import Run

    _lrplan(title, *words, "--out", out, processes=True)
    run = Run.open(out)
    if run.status().state != "finished":
        raise DemoStopped(f"{out} was stopped before its end. Give the demo's command again to go on.")
    return run


def _summary(name: str, run: "Run") -> dict[str, Any]:
    from lrplan.scheduler import bound

    schedule = run.schedule
    return {
        "name": name,
        "steps": schedule.steps,
        "lr": run.lr * schedule(schedule.branch_step),
        "bound": bound(schedule).at(bound(schedule.tuned).best_lr),
        "val_loss": run.metrics()[-1]["full_val_loss"],
    }


def _token_entropy(path: Path) -> float:
    """The loss of a model that knows how common each token is, and nothing else."""
    import numpy as np

    from lrplan.data import TokenStore

    store = TokenStore.open(path)
    shares = np.bincount(store.read("train", 0, store.train_tokens)) / store.train_tokens
    return float(-np.sum(shares[shares > 0] * np.log(shares[shares > 0])))


def _print_result(result: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Column, Table

    headers = ("steps", "rate before the cooldown", "bound", "validation loss")
    table = Table("run", *(Column(header, justify="right") for header in headers), box=box.SIMPLE_HEAD)
    for run in result["runs"]:
        table.add_row(
            run["name"],
            f"{run['steps']:,}",
            f"{run['lr']:.2e}",
            f"{run['bound']:.4f}",
            f"{run['val_loss']:.4f}",
        )
    extensions = result["runs"][1:]
    winner, loser = sorted(extensions, key=lambda run: run["val_loss"])
    expected = min(extensions, key=lambda run: run["bound"])
    verdict = (
        "as the bound predicted" if winner is expected else f"though the bound favoured {expected['name']}"
    )
    console().print(table)
    console().print(
        f"{winner['name']} ended {loser['val_loss'] - winner['val_loss']:.4f} nats below {loser['name']}, "
        f"{verdict}. This is one seed of a very small model. "
        f"Knowing only how common each token is would give a loss of {result['token_entropy']:.2f}."
    )
    console().print(f"The plot is {result['plot']}", soft_wrap=True)
