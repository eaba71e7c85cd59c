"""From sweeps, runs and tables to one fit for each setup."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.mixtures.advice import advise_mixture
from lrplan.analysis.mixtures.fit import FEWEST_MIXTURES, MixedRun, MixtureFit
from lrplan.analysis.mixtures.table import read_mixtures
from lrplan.analysis.sweeps.endings import Source, ending_of, find_runs
from lrplan.analysis.wording import counted
from lrplan.records import Run
from lrplan.records.files import user_path


def fit_mixture(source: Source | Iterable[Source]) -> MixtureFit:
    """Fit each loss to the mixture, from a sweep's folder, run folders or a table.

    Where the runs also differ in a setting such as the learning rate, it is the fit at the best one.
    """
    fits, _ = fit_each_setup(source)
    return fits[0] if len(fits) == 1 else min(fits, key=lambda fit: advise_mixture(fit).loss)


def fit_each_setup(sources: Source | Iterable[Source]) -> tuple[list[MixtureFit], list[str]]:
    """With notes on the runs that were left out."""
    runs: list[MixedRun] = []

    def read_tables(paths: list[str]) -> list[LossCurve]:
        for path in map(user_path, paths):
            if not path.is_file():
                raise LogError(f"{path} is neither a sweep, a run of lrplan, nor a table. Give one of those.")
            runs.extend(read_mixtures(path))
        return []

    runs.extend(_own([run for run in find_runs(sources, read_tables) if isinstance(run, Run)]))
    # A loss goes by its NAME, but a task keeps its prefix beside a store of that name.
    names = {key: key.partition("/")[2] for run in runs for key, loss in run.losses.items() if loss > 0}
    names |= {key: key for key in names if key.startswith("task") and f"val_loss/{names[key]}" in names}
    setups: dict[str, list[MixedRun]] = defaultdict(list)
    for run in runs:
        losses = {names[key]: loss for key, loss in run.losses.items() if key in names}
        if losses and all(map(math.isfinite, losses.values())):
            setups[run.setup].append(run._replace(losses=losses))
    notes = []
    if failed := len(runs) - sum(map(len, setups.values())):
        notes.append(f"Left out {counted(failed, 'run')} that diverged, did not finish or lack a loss.")
    counts = {setup: len({str(sorted(run.mix.items())) for run in alike}) for setup, alike in setups.items()}
    fits = [MixtureFit(setups[setup]) for setup, count in counts.items() if count >= FEWEST_MIXTURES]
    if few := [setup for setup, count in counts.items() if setup and count < FEWEST_MIXTURES]:
        notes.append(f"Left out the runs with {listing(few, 3)}, which have too few mixtures.")
    if not fits:
        need = f"A fit needs {FEWEST_MIXTURES} mixtures whose other settings agree, and these runs have"
        text = f"{need} {max(counts.values(), default=0)}. Train more with `lrplan sweep --mixtures`."
        raise LogError(" ".join([text, *notes]))
    if lacking := [name for name in names.values() if any(name not in fit.names for fit in fits)]:
        notes.append(f"Only some runs measured {listing(lacking)}, so not every fit includes that.")
    return fits, notes


def _own(runs: list[Run]) -> Iterator[MixedRun]:
    """Runs compare if they agree in all but their last mixture and their seed."""
    endings, texts = list(map(ending_of, runs)), dict[str, str]()
    setups = [
        each.setting | {"mix": None, "lr": each.lr, "steps": each.steps, "from": each.details.get("from")}
        for each in endings
    ]
    keys = [key for setup in setups[:1] for key in setup if len({str(each.get(key)) for each in setups}) > 1]
    for run, ending, setup in zip(runs, endings, setups, strict=True):
        losses = {key: ending.mean([key]) for key in ending.losses if "_loss/" in key}
        for key in losses.keys() & ending.texts.keys():
            if texts.setdefault(key, ending.texts[key]) != ending.texts[key]:
                raise LogError(f"{run.path} measured {key} on other text than the runs before. Leave it out.")
        said = [f"{key} {setup[key]}" for key in keys if setup.get(key) is not None]
        yield MixedRun(ending.mixture, losses, ", ".join(said), run)
