"""Train the demo's runs for three seeds, in one process, and print their final validation losses.

python scripts/experiment/demo_seeds.py --out out/demo-seeds   # also draws seed 0, as OUT/demo.png
"""

import argparse
from pathlib import Path

from run import lrplan
from tables import table

from lrplan.analysis.report.family_plot import plot_family
from lrplan.cli import demo
from lrplan.records import Run


def train_seed(out: Path, seed: int) -> list[str]:
    config, first = demo.first_config(), out / f"seed{seed}" / "wsd"
    lrplan("train", *demo.train_flags(config), data=out / "store", seed=seed, out=first)
    losses = {
        m: lrplan("extend", first, *demo.extend_flags(config, m), out=first.with_name(m))["full_val_loss"]
        for m in demo.METHODS
    }
    if seed == 0:
        plot_family({name: Run.open(first.with_name(name)) for name in ("wsd", *losses)}, out / "demo.png")
    plans = lrplan("plan", first, to_steps=2 * config.steps)["plans"]
    (auto,) = (plan for plan in plans if plan["method"] == "auto")
    figures = [f"{loss:.4f}" for loss in (*losses.values(), losses["auto"] - min(losses.values()))]
    return [str(seed), *figures, f"{auto['rho']:.2f}", f"{auto['cooldown_steps'] / auto['steps']:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo-seeds"))
    out = parser.parse_args().out
    lrplan("prepare", *demo.TEXT, out=out / "store")
    header = ["Seed", *(f"`{m}`" for m in demo.METHODS), "Gap of `auto`", "Its multiplier", "Its cooldown"]
    print(table(header, [train_seed(out, seed) for seed in range(3)]))
