"""One HTML page that holds all it needs: the decision, the runs, and the charts."""

import base64
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from jinja2 import Environment, StrictUndefined
from plotly.offline import get_plotlyjs

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.mixtures.advice import advise_mixture
from lrplan.analysis.mixtures.sources import fit_mixture
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.report.charts import chart_data, charted_stores
from lrplan.analysis.report.labels import with_numbers
from lrplan.analysis.report.runs import FULL_SPLIT, RunEntry, as_csv, schedule_name
from lrplan.analysis.sweeps.endings import BY_NAME
from lrplan.analysis.sweeps.fit import ScheduleGroup, fit_sweep
from lrplan.analysis.sweeps.ranking import rank
from lrplan.analysis.sweeps.scale.advice import advise
from lrplan.analysis.sweeps.scale.laws import Laws
from lrplan.analysis.sweeps.scale.sources import gather_runs
from lrplan.analysis.wording import duration_text, loss_text, lr_text, short
from lrplan.records.outputs import write_output

T = TypeVar("T")

OPENING = "<!DOCTYPE html>\n<!-- lrplan report, format "  # how a report is told from any other file
SCRIPTS = ("chart.js", "filter.js", "runs.js", "page.js", "sweep.js", "memory.js")  # in order of need


class ReportError(ValueError):
    """A report cannot be written where it was asked for."""


def check_destination(out: Path) -> None:
    opening = None
    if out.is_file():
        with out.open(encoding="utf-8", errors="replace") as text:
            opening = text.read(len(OPENING))
    if out.exists() and opening not in (OPENING, ""):
        raise ReportError(f"{out} exists and is not an lrplan report. Give another --out.")
    if out.suffix.lower() not in (".html", ".htm"):
        raise ReportError(f"A browser would not open {out} as a page. Give an --out that ends in .html.")


def write_report(out: Path, tree: Sequence[RunEntry], comparison: Comparison, commands: object) -> None:
    """The template calls `commands` for the command of a candidate, and its `shortage` for what it lacks."""
    assert comparison.history.curve is not None
    chosen = next(entry for entry in tree if entry.curve.name == comparison.history.curve.name)
    curves, column = [entry.curve for entry in tree], chosen.curve.column
    schedules = sweep.schedules if (sweep := _if_any(fit_sweep, curves)) else ()
    sizes = Counter(member.group for member in schedules)  # of the schedules whose losses compare
    groups = {title: [m for m in schedules if m.group == title] for title, _ in sizes.most_common()}
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.filters |= {"count": "{:,}".format, "loss": loss_text, "lr": lr_text}
    jinja.filters |= {"duration": duration_text, "short": short, "schedule_name": schedule_name}
    jinja.filters["base64"] = lambda content: base64.b64encode(content).decode()
    jinja.filters["with_numbers"] = partial(with_numbers, tree)
    jinja.filters["measured_on"] = partial(_measured_on, tree)
    jinja.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = jinja.from_string(_asset("page.html")).render(
        tree=tree,
        chosen=chosen,
        comparison=comparison,
        commands=commands,
        loss_names=_loss_names(tree),
        notes=_notes(tree),
        stores=charted_stores(tree),
        full_split=FULL_SPLIT,
        sweep=sweep,
        scale=_if_any(_scale, curves),
        groups=groups,
        mixtures=_if_any(_mixtures, curves) if len({str(entry.mixture) for entry in tree}) > 1 else None,
        ranking=_if_any(rank, curves, column if column.startswith(BY_NAME) else None),
        csv=as_csv(tree).encode("utf-8-sig", errors="replace"),
        data=chart_data(tree, chosen, comparison, groups.values()),
        style=_asset("page.css"),
        scripts=[get_plotlyjs(), *map(_asset, SCRIPTS)],
    )
    check_destination(out)
    write_output(out, f"{OPENING}1 -->\n{page}".encode(errors="replace"))  # a file name may not be UTF-8


def _if_any(find: Callable[..., T], *arguments: object) -> T | None:
    """Most logs are no sweep, do not compare, or do not state their sizes. Their page lacks that section."""
    try:
        return find(*arguments)
    except LogError:
        return None


def _scale(curves: Sequence[LossCurve]) -> bytes | None:
    """The picture of `lrplan scale` for four times the largest size, if sizes or batch sizes differ."""
    if len({(c.parameters, c.tokens_per_step, *map(c.setup.get, ("width", "layers"))) for c in curves}) < 2:
        return None
    laws = Laws.fit(gather_runs(curves).trials)
    if "lr" not in laws.valley.axes:
        return None
    from lrplan.analysis.report import pictures, scale_plot  # matplotlib is slow to import

    largest = laws.loss_law.runs.trials[-1]
    return pictures.picture_of(scale_plot.draw(advise(laws, 4 * largest.parameters, largest.tokens)))


def _mixtures(curves: Sequence[LossCurve]) -> bytes:
    """The picture of `lrplan fit-mix`."""
    advice = advise_mixture(fit_mixture(curves))
    from lrplan.analysis.report import mixture_plot, pictures

    return pictures.picture_of(mixture_plot.draw(advice))


def _loss_names(tree: Sequence[RunEntry]) -> str:
    """A column that some run has on the validation sample is named once, with that set."""
    names = {entry.curve.column: entry.loss_name for entry in sorted(tree, key=lambda e: len(e.loss_name))}
    return "; ".join(names.values())


def _measured_on(tree: Sequence[RunEntry], member: ScheduleGroup) -> str:
    """Which loss its fit took. That is the full split only if all of its runs have that loss."""
    entries = [entry for entry in tree if entry.curve.name in member.runs]
    is_full = all(entry.curve.final_loss is not None for entry in entries)
    return f"on {FULL_SPLIT}" if is_full else f"the last {_loss_names(entries)}"


def _notes(tree: Sequence[RunEntry]) -> dict[Note, list[int]]:
    """What was taken from the logs, rebuilt or skipped: each note once, with the numbers of its runs."""
    notes = (note for entry in tree for note in entry.curve.notes)
    return {note: [e.number for e in tree if note in e.curve.notes] for note in dict.fromkeys(notes)}


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
