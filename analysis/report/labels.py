"""What a report calls each run, and which run such words mean."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median

from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.report.runs import RunEntry, run_tree
from lrplan.analysis.wording import lr_text, short
from lrplan.records.stages import describe_value

LONG_NAME = 48  # characters; a longer name is most often a list of every setting
USUAL = 0.8  # a minor setting that this share of the runs has is named only on the others
MAJOR = ("size", "schedule", "lr", "steps")
_SHAPE = re.compile("layer|width|head|embd|hidden|mlp|model|vocab")


def labelled_tree(curves: Sequence[LossCurve]) -> list[RunEntry]:
    """The tree of runs. Each label is unique, and has the settings in which the runs differ."""
    tree = run_tree(curves)
    # Two stores may have one name, so data is named only where names tell it apart as fingerprints do.
    data = {(entry.curve.setup.get("data"), describe_value(entry.mixture)) for entry in tree if entry.mixture}
    settings = [_settings(entry, by_name=len(data) == len({name for _, name in data})) for entry in tree]
    common = _common_settings(settings)
    for entry, own in zip(tree, settings, strict=True):
        entry.label = ", ".join(text for key, text in own.items() if (key, text) not in common)
    has_short_names = median(len(curve.name) for curve in curves) <= LONG_NAME
    if not has_short_names:
        _make_labels_unique(tree)
    for entry, own in zip(tree, settings, strict=True):
        entry.title = entry.curve.name if has_short_names else entry.label
        shown = [key for key, text in own.items() if key in MAJOR or (key, text) not in common]
        entry.details = [own[key] for key in shown if has_short_names or (key, own[key]) in common]
        if (peak := lr_text(entry.curve.peak_lr)) != lr_text(entry.lr):
            entry.details.append(f"peak lr {peak}")
        if has_short_names:
            apart = (entry.parent and entry.changed) or entry.label
            entry.label = f"{entry.title} ({apart})" if apart else entry.title
    return tree


def _settings(entry: RunEntry, by_name: bool) -> dict[str, str]:
    curve, size = entry.curve, entry.parameters
    known = {
        "schedule": entry.schedule,
        "lr": f"lr {lr_text(entry.lr)}",
        "steps": f"{entry.steps:,} steps",
        "size": size and short(size) + (" parameters" if size < 1e6 else ""),  # 50k alone looks like steps
        "tokens": "batch_size" not in curve.setup
        and curve.tokens_per_step
        and f"{curve.tokens_per_step:,.0f} tokens per step",
        "warmup": entry.stored and f"warmup {entry.stored.schedule.warmup}",
        "seed": entry.stored and f"seed {entry.stored.settings.seed}",
    }
    setup = {key: f"{key} {value}" for key, value in curve.setup.items() if key != "changes"}
    if by_name and entry.mixture:
        setup["data"] = f"data {describe_value(entry.mixture)}"
    return {key: text for key, text in known.items() if isinstance(text, str)} | setup


def _common_settings(settings: Sequence[dict[str, str]]) -> set[tuple[str, str]]:
    counts = Counter(item for own in settings for item in own.items())
    common = set()
    for (key, text), count in counts.items():
        values = {own[key] for own in settings if key in own}
        by_size = {(own.get("size"), own[key]) for own in settings if key in own}
        follows_size = _SHAPE.search(key) and len(by_size) == len({size for size, _ in by_size})
        if len(values) == 1 or follows_size or (key not in MAJOR and count >= USUAL * len(settings)):
            common.add((key, text))
    return common


def _make_labels_unique(tree: Sequence[RunEntry]) -> None:
    """Runs with the same settings get the parts of their names that differ, or else their names."""
    groups: dict[str, list[RunEntry]] = {}
    for entry in tree:
        groups.setdefault(entry.label, []).append(entry)
    for label, alike in groups.items():
        if len(alike) == 1 and label:
            continue
        parts = [re.split("/|_(?!.*/)", entry.curve.name) for entry in alike]  # a folder is one part
        own = ["_".join(p for p in mine if not all(p in theirs for theirs in parts)) for mine in parts]
        if len(set(own)) < len(alike) or not (label or all(own)):
            own = [entry.curve.name for entry in alike]
        for entry, part in zip(alike, own, strict=True):
            entry.label = ", ".join(filter(None, (label, part)))


def with_numbers(tree: Sequence[RunEntry], note: str) -> str:
    """The note with each long name replaced by the number of its run."""
    for entry in sorted(tree, key=lambda entry: -len(entry.curve.name)):
        name, short = entry.curve.name, f"run {entry.number}"
        if len(name) > LONG_NAME:
            note = note.replace(repr(name), short).replace(name, short)
    return note


def name_of(tree: Sequence[RunEntry], shown: str) -> str:
    """The name of the run that the page calls `shown`. A path or a part of a name comes back as it is."""
    if any(entry.curve.name == shown for entry in tree):
        return shown
    wanted = shown.removeprefix("↳").split()  # a browser folds spaces
    for entry in tree:
        numbers = (f"{entry.number}", f"run {entry.number}", f"#{entry.number}")
        words = (entry.label, entry.title, f"'{entry.curve.name}")  # the last as in the CSV file
        if wanted in [text.split() for text in (*numbers, *words, *(f"{entry.number} {w}" for w in words))]:
            return entry.curve.name
    if re.fullmatch(r"(run |#)\d+", shown) or (
        shown.isdecimal() and not any(shown in f"{e.curve.name} {e.curve.source}" for e in tree)
    ):
        raise LogError(f"--run is {shown!r}, but the runs are numbered from 1 to {len(tree)}.")
    return shown
