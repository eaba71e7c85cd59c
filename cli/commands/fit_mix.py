from functools import partial
from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.flags.train import MixtureFlags, gather
from lrplan.cli.flags.values import check_picture
from lrplan.cli.render.output import print_json
from lrplan.train.sweep.axes import MixtureTarget


def fit_mix(
    *runs: Annotated[str, about("A sweep's folder, run folders, or a table of runs.", name="RUNS")],
    wanted: MixtureFlags = MixtureFlags(),
    plot: Annotated[
        Path | None, about("Draw each loss against each share in this .png, .svg or .pdf.")
    ] = None,
    json: Json = False,
) -> None:
    """From runs on many mixtures, find the best one, the losses to expect, and the command that trains it.

    `lrplan sweep --mixtures N` trains such runs. A table has the columns mix/NAME and val_loss/NAME.
    """
    from lrplan.analysis.mixtures.advice import advise_mixture
    from lrplan.analysis.mixtures.sources import fit_each_setup
    from lrplan.cli.render.fit_mix import as_json, page
    from lrplan.train.sweep.mixed import commands, largest_shares

    check_picture(plot)
    target = MixtureTarget(**gather(None, wanted))
    fits, notes = fit_each_setup(runs)
    best, *others = advise_mixture(
        fits, target.target, target.at_most, partial(largest_shares, target=target)
    )
    command, trials = commands(best, target) if best.mix else (None, [])
    if plot:
        from lrplan.analysis.report.mixture_plot import draw
        from lrplan.analysis.report.pictures import save_picture

        save_picture(draw(best), plot)
    if json:
        print_json(as_json(best) | {"command": command, "runs_to_add": trials, "notes": notes})
    else:
        print(page(best, others, command, trials, notes))
