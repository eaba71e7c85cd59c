"""A picture of `lrplan fit-mix`: each loss against each share, and for two stores the trade between them."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from lrplan.analysis.mixtures.advice import MixtureAdvice

RUNS, FIT, ADVICE = "#0072B2", "#000000", "#C1002A"
MOST_PANELS = 6  # in a row or a column


def draw(advice: MixtureAdvice) -> Figure:
    """Along a curve one share changes, and the others keep their proportions in the advice."""
    fit = advice.fit
    best = np.array(list(advice.mix.values())) if advice.mix else fit.shares.mean(axis=0)
    lowest, is_pair = fit.law.losses(best[None])[:, 0], len(fit.stores) == 2
    stores = [0] if is_pair else sorted(np.argsort(-best)[:MOST_PANELS])  # a pair's shares mirror each other
    shown = fit.stores if is_pair else [fit.stores[at] for at in stores]
    losses = np.argsort([name not in shown for name in fit.names], kind="stable")[:MOST_PANELS]
    shape = (1, len(losses) + (len(losses) > 1)) if is_pair else (len(losses), len(stores))
    figure = Figure(figsize=(max(7, 3 * shape[1]), 1.5 + 2.1 * shape[0]), layout="constrained")
    grid = figure.subplots(*shape, squeeze=False, sharey=False if is_pair else "row")
    for (loss, store), axes in zip(product(losses, stores), grid.flat, strict=False):
        tried, alone = fit.shares[:, store], np.eye(len(best))[store]
        shares = np.linspace(min(tried.min(), best[store]), max(tried.max(), best[store]), 200)
        others = (best + 1e-9) * (1 - alone)
        path = np.outer(shares, alone) + np.outer(1 - shares, others / others.sum())
        curves, margin = fit.law.losses(path), fit.law.margins(path)[loss]
        axes.plot(tried, fit.losses[loss], ".", color=RUNS, alpha=0.6, label="Runs")
        axes.plot(shares, curves[loss], color=FIT, label="Fit and 90% interval, near the advice")
        axes.fill_between(shares, curves[loss] - margin, curves[loss] + margin, color=FIT, alpha=0.1, lw=0)
        if advice.mix:
            axes.plot(best[store], lowest[loss], "*", color=ADVICE, ms=12, label="Advice")
        axes.set_xlabel(f"share of {fit.stores[store]}", parse_math=False)
        axes.set_ylabel(f"loss on {fit.names[loss]}", parse_math=False)
    if is_pair and len(losses) > 1:
        axes, pair = grid[0, -1], losses[:2]
        axes.plot(*fit.losses[pair], ".", color=RUNS, alpha=0.6)
        axes.plot(*curves[pair], color=FIT)
        axes.plot(*lowest[pair], "*", color=ADVICE, ms=12, visible=bool(advice.mix))
        axes.set_xlabel(f"loss on {fit.names[pair[0]]}", parse_math=False)
        axes.set_ylabel(f"loss on {fit.names[pair[1]]}", parse_math=False)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if max(len(fit.stores), len(fit.names)) > MOST_PANELS:
        figure.suptitle(f"At most {MOST_PANELS} losses are shown, and the stores with the largest shares")
    return figure
