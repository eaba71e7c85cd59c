"""What the other logs say of one run's learning rate, where they are a sweep."""

import numpy as np

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.planning.history import History
from lrplan.analysis.planning.transfer import MEASURED
from lrplan.analysis.sweeps.fit import HorizonFit, fit_sweep


def tuning_of(history: History) -> tuple[float | None, HorizonFit | None]:
    """The best LR for the run's schedule, if it is inside the grid, and the fit with the nearest cooldown."""
    assert history.curve
    try:
        sweep = fit_sweep([history.curve, *history.others])
    except LogError:  # no schedule was run at enough learning rates
        return None, None
    own = next((group for group in sweep.schedules if history.curve.name in group.runs), None)
    if own is None or history.schedule.tuned != history.schedule:
        return None, None
    widest = np.ptp(MEASURED.exponents(None))  # a wider interval says less than other sweeps do
    clear = [
        h
        for h in sweep.horizons
        if h.setup == own.setup and h.low is not None and 2 * (h.exponent - h.low) < widest
    ]
    nearest = min(
        clear, key=lambda h: (abs(h.kind.cooldown - own.kind.cooldown), h.kind != own.kind), default=None
    )
    return None if own.fit.edge else own.fit.best_lr, nearest
