"""Score `lrplan scale` on the sweeps of Step Law: fit the smaller sizes, and predict the largest.

    python scripts/score_scale.py LOGS/step-law/sweeps.csv    # the figures of scripts/score_scale.md

The excess is the loss at the advice, interpolated linearly over ln(lr) and ln(batch), minus the grid's
lowest. Advice outside the grid gets the nearest run's loss plus 0.01. A forecast is compared with the lowest.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata

from lrplan.analysis import ScaleAdvice, advise_scale

COLUMNS = ("parameters", "tokens", "batch_tokens", "lr", "loss")


def ask(runs: np.ndarray, grid: np.ndarray, batch: float | None = None) -> ScaleAdvice:
    rows = [dict(zip(COLUMNS, run, strict=True)) for run in runs]
    return advise_scale(rows, to_parameters=grid[0, 0], to_tokens=grid[0, 1], to_batch_tokens=batch)


def excess(grid: np.ndarray, batch: float, lr: float) -> float:
    points, at = np.log(grid[:, 2:4]), np.log([[batch, lr]])
    loss = griddata(points, grid[:, 4], at)[0]
    if np.isnan(loss):
        loss = griddata(points, grid[:, 4], at, "nearest")[0] + 0.01
    return loss - grid[:, 4].min()


def split(table: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """The runs of the smaller sizes, and a grid for each length of the largest."""
    runs = np.loadtxt(table, delimiter=",", skiprows=1)
    large = runs[runs[:, 0] == runs[:, 0].max()]
    return runs[runs[:, 0] < large[0, 0]], [large[large[:, 1] == tokens] for tokens in np.unique(large[:, 1])]


def main(table: Path, draws: int) -> None:
    small, grids = split(table)
    scores, fixed = [], []
    for grid in grids:
        advice, lowest = ask(small, grid), grid[:, 4].min()
        scores.append((excess(grid, advice.batch_tokens, advice.lr), abs(advice.loss - lowest)))
        print(
            f"{grid[0, 1]:.3g} tokens: lr {advice.lr}, batch {advice.batch_tokens}, "
            f"excess {scores[-1][0]:.4f}, forecast {advice.loss} in {advice.interval['loss']} for {lowest}"
        )
        for batch in np.unique(grid[:, 2])[1::3]:
            row = grid[grid[:, 2] == batch]
            lrs, losses = row[row[:, 3].argsort(), 3:].T
            fixed.append(np.interp(np.log(ask(small, grid, batch).lr), np.log(lrs), losses) - losses.min())
    print("Mean excess {:.4f}, mean error of the loss {:.4f}".format(*np.mean(scores, axis=0)))
    print(f"With {len(fixed)} fixed batch sizes: mean excess {np.mean(fixed):.4f}, worst {max(fixed):.4f}")

    quarters = []
    for seed in range(draws):
        quarter = np.random.default_rng(seed).permutation(small)[: len(small) // 4]
        answers = [(grid, ask(quarter, grid)) for grid in grids]
        quarters.append(np.mean([excess(grid, each.batch_tokens, each.lr) for grid, each in answers]))
    print(f"From a quarter, {draws} draws: mean excess {np.mean(quarters):.4f}, worst {max(quarters):.4f}")

    runs = np.concatenate([small, *grids])
    many, start = np.concatenate([runs, runs[: 2000 - len(runs)]]), time.process_time()
    ask(many, grids[0] * 4)
    print(f"An answer on {len(many):,} runs: {time.process_time() - start:.2f} CPU seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--draws", type=int, default=10)
    main(**vars(parser.parse_args()))
