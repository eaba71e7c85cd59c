"""Score `lrplan fit-mix` on public runs, and time it.

python scripts/score_mixture.py LOGS    # the figures of scripts/score_mixture.md
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from lrplan.analysis import MixtureFit, fit_mixture
from lrplan.cli import main

RUNS = 32


def fit_rows(table: Path, rows: list[int]) -> MixtureFit:
    header, *lines = table.read_text().splitlines()
    with tempfile.TemporaryDirectory() as folder:
        (part := Path(folder, "runs.csv")).write_text("\n".join([header, *(lines[row] for row in rows)]))
        return fit_mixture(part)


def read(table: Path, fit: MixtureFit) -> tuple[np.ndarray, np.ndarray]:
    """A row of shares for each run, and a row of losses for each name."""
    columns = np.genfromtxt(table, delimiter=",", names=True, deletechars="")
    shares = np.column_stack([columns[f"mix/{store}"] for store in fit.stores])
    return shares / shares.sum(1, keepdims=True), np.array([columns[f"val_loss/{n}"] for n in fit.names])


def score_regmix(logs: Path, sets: range) -> tuple[float, float, float]:
    """The rank correlation with the 60M runs, on average and for Pile-CC, and the coverage at 1M."""
    small, scores = logs / "mixtures/regmix-1m.csv", []
    for rows in (list(range(RUNS * each, RUNS * (each + 1))) for each in sets):
        fit = fit_rows(small, rows)
        shares, losses = read(logs / "mixtures/regmix-60m.csv", fit)
        ranks = [spearmanr(*pair).statistic for pair in zip(fit.law.losses(shares), losses, strict=True)]
        shares, losses = read(small, fit)
        holds = np.delete(abs(fit.law.losses(shares) - losses) <= fit.law.margins(shares), rows, axis=1)
        scores.append((np.mean(ranks), ranks[fit.names.index("pile_cc")], holds.mean()))
    return tuple(np.mean(scores, axis=0))


def score_replay(logs: Path) -> list[float]:
    """For each run, the larger error of its two losses, from the other four."""
    table, errors = logs / "mixtures/replay-70m.csv", []
    for row in range(5):
        fit = fit_rows(table, [other for other in range(5) if other != row])
        shares, losses = read(table, fit)
        errors.append(abs(fit.law.losses(shares) - losses)[:, row].max())
    return errors


def time_command(runs: int, stores: int) -> float:
    """On a made-up table with a loss for each store."""
    random = np.random.default_rng(0)
    shares = random.dirichlet(np.full(stores, 0.5), runs)
    worth = np.exp(random.normal(size=(stores, stores)) + 3 * np.eye(stores))
    losses = 4 - 0.4 * np.log(shares**0.7 @ worth) + random.normal(0, 0.01, (runs, stores))
    header = ",".join(f"{kind}/s{n}" for kind in ("mix", "val_loss") for n in range(stores))
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, np.hstack([shares, losses]), "%.6f", ",", header=header, comments="")
        start = time.process_time()
        assert main(["fit-mix", file.name]) == 0
        return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path)
    logs = parser.parse_args().logs
    seconds = time_command(1000, 50), time_command(100, 5)
    print("\nCPU seconds for 1,000 runs over 50 stores, and 100 over 5: {:.1f}, {:.2f}".format(*seconds))
    for sets in (range(8), range(8, 16)):
        figures = "correlation {:.4f}, for Pile-CC {:.4f}; {:.1%} of the intervals hold"
        print(f"RegMix, sets {sets[0] + 1} to {sets[-1] + 1}: {figures.format(*score_regmix(logs, sets))}")
    print("Replay, each run left out:", ", ".join(f"{error:.4f}" for error in score_replay(logs)))
