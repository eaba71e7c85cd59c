"""What `lrplan fit-mix` says: the mixture, its command and its losses, and then how far to trust them."""

from collections.abc import Sequence
from typing import Any

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.mixtures.advice import MixtureAdvice
from lrplan.analysis.wording import counted, loss_text
from lrplan.cli.render.output import table, wrap


def as_json(advice: MixtureAdvice) -> dict[str, Any]:
    fit, mix, test = advice.fit, advice.mix or None, advice.fit.held_back
    return {
        "mix": mix,
        "losses": mix and fit.predict(mix),
        "interval": mix and fit.interval(mix),
        "reason": advice.reason or None,
        "setup": fit.runs[0].setup or None,
        "correlation": dict(zip(fit.names, test.correlations.tolist(), strict=True)),
        "error": dict(zip(fit.names, test.errors.tolist(), strict=True)),
    }


def page(
    advice: MixtureAdvice,
    others: Sequence[MixtureAdvice],
    command: str | None,
    trials: list[str],
    notes: list[str],
) -> str:
    fit, mix = advice.fit, advice.mix
    if not mix:
        return "\n\n".join([wrap(f"There is no advice. {advice.reason}"), _losses(advice), *map(wrap, notes)])
    shares = [("store", "share", "tried")]
    for (name, share), tried in zip(mix.items(), fit.shares.T, strict=True):
        shares.append((name, f"{share:.1%}", f"{tried.min():.1%} to {tried.max():.1%}"))
    setup = f", with {fit.runs[0].setup}" if fit.runs[0].setup else ""
    parts = [f"{wrap(f'The best mixture{setup}:')}\n{table(shares)}", f"  {command}", _losses(advice)]
    if advice.limited:
        text = f"A larger share of {listing([*advice.limited])} would repeat tokens."
        parts.append(wrap(f"{text} Prepare more, or raise --max-passes."))
    if trials:
        text = f"The share of {listing(advice.beyond)} is beyond those tried. Add these runs, and fit again:"
        parts.append("\n  ".join([wrap(text), *trials]))
    for other in others:
        outcome = (
            f"the target ends {loss_text(other.loss - advice.loss)} higher."
            if other.mix
            else "there is no advice."
        )
        parts.append(wrap(f"With {other.fit.runs[0].setup}, {outcome} {other.reason}"))
    return "\n\n".join([*parts, *map(wrap, notes)])


def _losses(advice: MixtureAdvice) -> str:
    fit, test = advice.fit, advice.fit.held_back
    columns = [["loss", *fit.names]]
    if advice.mix:
        intervals = (" to ".join(map(loss_text, ends)) for ends in fit.interval(advice.mix).values())
        columns += [
            ["expect", *map(loss_text, fit.predict(advice.mix).values())],
            ["90% interval", *intervals],
        ]
    columns.append(["error", *map(loss_text, test.errors)])
    columns.append(["rank correlation", *(f"{each:.2f}" for each in test.correlations)])
    text = (
        f"The fit rests on {counted(len(fit.runs), 'run')}. The last two columns show how it predicted "
        f"{test.runs} of them that it had left out. These losses hold only for runs of the same size and "
        "length. For a larger run, expect only the order of the mixtures to carry over."
    )
    return f"{table(zip(*columns, strict=True))}\n\n{wrap(text)}"
