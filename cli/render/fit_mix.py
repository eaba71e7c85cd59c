"""What `lrplan fit-mix` says: the mixture, its command and its losses, and then how far to trust them."""

from typing import Any

from lrplan.analysis.logs.columns import listing
from lrplan.analysis.mixtures.advice import MixtureAdvice
from lrplan.analysis.mixtures.fit import MixtureFit
from lrplan.analysis.wording import counted, loss_text
from lrplan.cli.render.output import table, wrap


def as_json(advice: MixtureAdvice, commands: list[str], notes: list[str]) -> dict[str, Any]:
    fit, mix, test = advice.fit, advice.mix or None, advice.fit.held_back
    return {
        "mix": mix,
        "losses": mix and fit.predict(mix),
        "interval": mix and fit.interval(mix),
        "command": commands[0] if mix else None,
        "runs_to_add": commands[1:],
        "notes": notes,
        "reason": advice.reason or None,
        "setup": fit.runs[0].setup or None,
        "correlation": dict(zip(fit.names, test.correlations.tolist(), strict=True)),
        "error": dict(zip(fit.names, test.errors.tolist(), strict=True)),
    }


def page(advice: MixtureAdvice, others: list[MixtureAdvice], result: dict[str, Any]) -> str:
    setup = f", with {result['setup']}" if result["setup"] else ""
    parts = [wrap(f"There is no advice{setup}. {advice.reason}")]
    if advice.mix:
        shares = [("store", "share", "tried")]
        for (name, share), tried in zip(advice.mix.items(), advice.fit.shares.T, strict=True):
            shares.append((name, f"{share:.1%}", f"{tried.min():.1%} to {tried.max():.1%}"))
        parts = [f"{wrap(f'The best mixture{setup}:')}\n{table(shares)}", f"  {result['command']}"]
    parts.append(_losses(advice.fit, result))
    if advice.limited:
        text = f"A larger share of {listing([*advice.limited])} would repeat tokens."
        parts.append(wrap(f"{text} Prepare more, or raise --max-passes."))
    if beyond := list(advice.beyond):
        text = f"The share of {listing(beyond)} is beyond those tried. Add these runs, and fit again:"
        parts.append("\n  ".join([wrap(text), *result["runs_to_add"]]))
    for other in others:
        outcome = other.reason or f"The target ends {loss_text(other.loss - advice.loss)} higher."
        parts.append(wrap(f"With {other.fit.runs[0].setup or 'the other runs'}: {outcome}"))
    return "\n\n".join([*parts, *map(wrap, result["notes"])])


def _losses(fit: MixtureFit, result: dict[str, Any]) -> str:
    columns = [["loss", *fit.names]]
    if result["mix"]:
        intervals = (" to ".join(map(loss_text, ends)) for ends in result["interval"].values())
        columns += [["expect", *map(loss_text, result["losses"].values())], ["90% interval", *intervals]]
    columns.append(["error", *map(loss_text, fit.held_back.errors)])
    columns.append(["rank correlation", *(f"{each:.2f}" for each in fit.held_back.correlations)])
    text = (
        f"The fit rests on {counted(len(fit.runs), 'run')}. The last two columns show how it predicted "
        f"{fit.held_back.runs} of them that it had left out. These losses hold only for runs of the same "
        "size and length. For a larger run, expect only the order of the mixtures to carry over."
    )
    return f"{table(zip(*columns, strict=True))}\n\n{wrap(text)}"
