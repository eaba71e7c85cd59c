"""Score `lrplan scale` on public sweeps: fit the smaller sizes, and predict the larger ones.

    python scripts/score_scale.py LOGS    # the figures of scripts/score_scale.md

The excess is the loss at the advice, interpolated linearly over ln(lr) and ln(batch), minus the grid's
lowest. Advice outside the grid gets the nearest run's loss plus 0.01. A forecast is compared with the lowest.
"""

import argparse
import csv
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from lrplan.analysis import ScaleAdvice, advise_scale

COLUMNS = ("parameters", "tokens", "batch_tokens", "lr", "loss")
# Each table, and the largest size that is fitted.
TABLES = {
    "step-law/sweeps.csv": 3e8,
    "scale-tables/openeurollm.csv": 3.1e8,
    "scale-tables/marin.csv": 3.1e8,
    "scale-tables/steplaw-moe.csv": 2.4e8,
}


def read(table: Path) -> list[dict]:
    with table.open() as file:
        return [row | {k: float(row[k]) for k in COLUMNS if k in row} for row in csv.DictReader(file)]


def split(table: Path, largest: float) -> tuple[list[dict], list[np.ndarray]]:
    """The rows of the smaller sizes, and a grid for each larger size and length."""
    rows = read(table)
    large = np.array([[row[name] for name in COLUMNS] for row in rows if row["parameters"] > largest])
    grids = [large[(large[:, :2] == site).all(axis=1)] for site in np.unique(large[:, :2], axis=0)]
    return [row for row in rows if row["parameters"] <= largest], grids


def ask(rows: list[dict], grid: np.ndarray, batch: float | None = None) -> ScaleAdvice:
    return advise_scale(rows, to_parameters=grid[0, 0], to_tokens=grid[0, 1], to_batch_tokens=batch)


def excess(grid: np.ndarray, advice: ScaleAdvice) -> float:
    grid = grid[grid[:, 4].argsort()]
    cells, best = np.unique(np.log(grid[:, 2:4]), axis=0, return_index=True)
    at = np.log([[advice.batch_tokens, advice.lr]])
    try:
        loss = griddata(cells, grid[best, 4], at)[0]
    except QhullError:  # the runs lie on a line
        loss = np.nan
    if np.isnan(loss):
        loss = griddata(cells, grid[best, 4], at, "nearest")[0] + 0.01
    return loss - grid[0, 4]


def holds(advice: ScaleAdvice, loss: float) -> bool:
    low, high = advice.interval["loss"]
    return low <= loss <= high


def batch_errors(rows: list[dict], grid: np.ndarray, advice: ScaleAdvice) -> Iterator[float]:
    """Of the cost of each batch of 2M tokens or more that has three runs."""
    for batch in np.unique(grid[grid[:, 2] >= 2e6, 2]):
        if len(losses := grid[grid[:, 2] == batch, 4]) >= 3:
            yield ask(rows, grid, batch).loss - advice.loss - (losses.min() - grid[:, 4].min())


def score_sweep(table: Path, largest: float) -> list[bool]:
    """Returns whether each interval held."""
    small, grids = split(table, largest)
    scores, costs = [], []
    for grid in grids:
        advice, lowest = ask(small, grid), grid[:, 4].min()
        scores.append((excess(grid, advice), abs(advice.loss - lowest), holds(advice, lowest)))
        costs += batch_errors(small, grid, advice) if grid[0, 0] == grids[-1][0, 0] else []
        low, high = advice.interval["loss"]
        print(
            f"  {grid[0, 0]:.3g} x {grid[0, 1]:.3g}: lr {advice.lr}, batch {advice.batch_tokens}, "
            f"decay {advice.weight_decay}, excess {scores[-1][0]:.4f}, "
            f"loss {advice.loss - lowest:+.4f} ± {(high - low) / 2:.4f}"
        )
    mean, worst = np.mean(scores, axis=0), np.max(scores, axis=0)
    print(f"{table.name}: excess {mean[0]:.4f}, worst {worst[0]:.4f}; ", end="")
    print(f"error of the loss {mean[1]:.4f}, worst {worst[1]:.4f}; ", end="")
    print(f"{mean[2] * len(grids):.0f} of {len(grids)} intervals hold")
    if costs:
        print(f"  The cost of a large batch at the largest size is off by {np.abs(costs).mean():.4f}")
    return [held for *_, held in scores]


def score_step_law(table: Path, largest: float) -> None:
    small, grids = split(table, largest)
    fixed, quarters = [], []
    for grid in grids:
        for batch in np.unique(grid[:, 2])[1::3]:
            row = grid[grid[:, 2] == batch]
            lrs, losses = row[row[:, 3].argsort(), 3:].T
            fixed.append(np.interp(np.log(ask(small, grid, batch).lr), np.log(lrs), losses) - losses.min())
    print(f"With {len(fixed)} fixed batch sizes: mean excess {np.mean(fixed):.4f}, worst {max(fixed):.4f}")
    for seed in range(10):
        quarter = np.random.default_rng(seed).permutation(small)[: len(small) // 4]
        quarters.append(np.mean([excess(grid, ask(quarter, grid)) for grid in grids]))
    print(f"From a quarter, 10 draws: mean excess {np.mean(quarters):.4f}, worst {max(quarters):.4f}")
    many, start = (read(table) * 2)[:2000], time.process_time()
    ask(many, grids[0] * 4)
    print(f"An answer on {len(many):,} runs: {time.process_time() - start:.2f} CPU seconds")


def score_ladder(table: Path, count: str | None = None) -> list[bool]:
    """Delphi's budgets of up to 3e19 FLOPs, as the table is, or with only the sizes of the column `count`."""
    rows, held = [row | {"flops": float(row["flops"])} for row in read(table)], []
    if count:
        kept = ("tokens", "loss", "flops")
        rows = [{"parameters": float(row[count])} | {key: row[key] for key in kept} for row in rows]
    for flops in (9e19, 1.8e20, 3e20):
        advice = advise_scale([row for row in rows if row["flops"] <= 3e19], flops=flops)
        runs = [row for row in rows if row["flops"] == flops]
        lowest = min(row["loss"] for row in runs)
        nearest = min(runs, key=lambda row: abs(np.log(row["parameters"] / advice.parameters)))
        held.append(holds(advice, lowest))
        print(
            f"{table.name} by {count or 'all columns'}, {flops:g} FLOPs: size {advice.parameters:.3g}, "
            f"excess {nearest['loss'] - lowest:.4f}, loss {advice.loss - lowest:+.4f}, held {held[-1]}"
        )
    return held


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path)
    logs = parser.parse_args().logs
    held = [each for name, size in TABLES.items() for each in score_sweep(logs / name, size)]
    score_step_law(logs / "step-law/sweeps.csv", TABLES["step-law/sweeps.csv"])
    held += score_ladder(logs / "scale-tables/delphi.csv")
    for column in ("without_embeddings", "parameters"):
        score_ladder(logs / "scale-tables/delphi.csv", column)
    print(f"Of all tables, {sum(held)} of {len(held)} intervals hold")
