"""One HTML page that holds all it needs: the decision, the runs, and the charts."""

import base64
import io
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from plotly.offline import get_plotlyjs

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.mixtures.advice import advise_mixture
from lrplan.analysis.mixtures.sources import fit_mixture
from lrplan.analysis.notes import Note
from lrplan.analysis.planning.candidate import Candidate
from lrplan.analysis.planning.comparison import Comparison
from lrplan.analysis.report.charts import chart_data, charted_stores
from lrplan.analysis.report.labels import with_numbers
from lrplan.analysis.report.runs import FULL_SPLIT, RunEntry, as_csv, schedule_name
from lrplan.analysis.sweeps.endings import BY_NAME
from lrplan.analysis.sweeps.fit import ScheduleGroup, fit_sweep
from lrplan.analysis.sweeps.ranking import Ranking, rank
from lrplan.analysis.wording import duration_text, loss_text, lr_text, short
from lrplan.records.outputs import write_output

Commands = Callable[[Candidate], str | None]  # gives the command that carries out a candidate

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


def write_report(out: Path, tree: Sequence[RunEntry], comparison: Comparison, commands: Commands) -> None:
    assert comparison.history.curve is not None
    chosen = next(entry for entry in tree if entry.curve.name == comparison.history.curve.name)
    groups, sweep_notes = _sweep(tree)
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.filters |= {"count": "{:,}".format, "loss": loss_text, "lr": lr_text}
    jinja.filters |= {"duration": duration_text, "short": short, "schedule_name": schedule_name}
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
        sweep_notes=sweep_notes,
        scale=_scale(tree),
        groups=groups,
        mixtures=_mixtures(tree),
        ranking=_ranking(tree, chosen.curve.column),
        csv=base64.b64encode(as_csv(tree).encode("utf-8-sig", errors="replace")).decode(),
        data=chart_data(tree, chosen, comparison, groups.values()),
        style=_asset("page.css"),
        scripts=[get_plotlyjs(), *map(_asset, SCRIPTS)],
    )
    check_destination(out)
    write_output(out, f"{OPENING}1 -->\n{page}".encode(errors="replace"))  # a file name may not be UTF-8


def _sweep(tree: Sequence[RunEntry]) -> tuple[dict[str, list[ScheduleGroup]], Sequence[str]]:
    """The schedules whose losses compare, by a title and with the largest group first, and notes."""
    try:
        sweep = fit_sweep(entry.curve for entry in tree)
    except LogError:  # most reports are not of a sweep
        return {}, ()
    sizes = Counter(member.group for member in sweep.schedules)
    groups = {title: [m for m in sweep.schedules if m.group == title] for title, _ in sizes.most_common()}
    return groups, sweep.notes


def _ranking(tree: Sequence[RunEntry], column: str) -> Ranking | None:
    try:
        return rank([entry.curve for entry in tree], column if column.startswith(BY_NAME) else None)
    except LogError:  # the runs do not compare
        return None


def _scale(tree: Sequence[RunEntry]) -> str | None:
    """The picture of `lrplan scale` in base64, if the runs differ in size or batch size."""
    curves = [entry.curve for entry in tree]
    if len({(c.parameters, c.tokens_per_step, *map(c.setup.get, ("width", "layers"))) for c in curves}) < 2:
        return None
    from lrplan.analysis.report.scale_plot import report_picture  # matplotlib is slow to import

    picture = report_picture(curves)
    return base64.b64encode(picture).decode() if picture else None


def _mixtures(tree: Sequence[RunEntry]) -> str | None:
    """The picture of `lrplan fit-mix` in base64, if there are runs on enough mixtures."""
    try:
        advice = advise_mixture(fit_mixture(entry.curve for entry in tree))
    except LogError:
        return None
    from lrplan.analysis.report.mixture_plot import draw

    draw(advice).savefig(picture := io.BytesIO(), format="png")
    return base64.b64encode(picture.getvalue()).decode()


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
