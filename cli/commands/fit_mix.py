from typing import Annotated

from lrplan.cli.flags import Json, Plot, about
from lrplan.cli.flags.train import MixtureFlags, gather
from lrplan.cli.render.output import answer
from lrplan.train.sweep.axes import MixtureTarget


def fit_mix(
    *runs: Annotated[str, about("A sweep's folder, run folders, or a table of runs.", name="RUNS")],
    wanted: MixtureFlags = MixtureFlags(),
    plot: Plot = None,
    json: Json = False,
) -> None:
    """From runs on many mixtures, find the best one, the losses to expect, and the command that trains it.

    `lrplan sweep --mixtures N` trains such runs. A table has the columns mix/NAME and val_loss/NAME.
    """
    from lrplan.analysis.mixtures.advice import advise_mixture
    from lrplan.analysis.mixtures.sources import fit_each_setup
    from lrplan.cli.render.fit_mix import as_json, page
    from lrplan.train.sweep.mixed import commands, largest_shares

    target = MixtureTarget(**gather(None, wanted))
    fits, notes = fit_each_setup(runs)
    found = (advise_mixture(fit, target.target, target.at_most, largest_shares(fit, target)) for fit in fits)
    best, *others = sorted(found, key=lambda advice: advice.loss)
    if best.mix and target.to_tokens:
        notes.append("The learning rate and the losses were not tested at the length of --to-tokens.")
    result = as_json(best, commands(best, target) if best.mix else [], notes)
    if plot:
        from lrplan.analysis.report.mixture_plot import draw
        from lrplan.analysis.report.pictures import save_picture

        save_picture(draw(best), plot)
    answer(json, result, page(best, others, result))
