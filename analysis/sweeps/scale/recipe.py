"""What a row of a table says about its run besides the six numbers."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

from lrplan.analysis.logs.columns import listing, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.trials import Trial

Setup = tuple[tuple[str, str], ...]  # what must agree for two losses to compare

ADAMW = "adamw"
_ADAMW = re.compile(r"(torch|optim|fused)*adamw?(torch|fused|hf)*")
_SPELLINGS = {
    "optimizer": r"(opt|optim|optimi[sz]er)( name| type)?",
    "seq_len": r"(max )?(seq|sequence|context|ctx) ?(len|length)|block size|context|n ctx",
    "warmup": r"(lr |num )?warm ?up( steps| iters| iterations| updates)?",
    "warmup tokens": r"(lr )?warm ?up tokens",
    "warmup share": r"(lr )?warm ?up (ratio|frac|fraction|share)",
    "schedule": r"(lr )?(sched|schedule|scheduler|decay style)( name| type)?",
    "data": r"(train |training )?(data|dataset|data set|corpus)( name)?",
}
_RECIPE = re.compile(
    r"\b(optimi[sz]er|scheduler?|cooldown|dataset|mix|mixture|tokeni[sz]er|vocab|betas?|beta ?[12]|momentum"
    r"|eps|epsilon|clip|clipping|dropout|arch|architecture|activation|init|parameteri[sz]ation|mup|precision"
    r"|dtype|recipe|variant|method|document mask|tie embeddings)\b(?! (steps|iters|tokens|size|lr)$)"
)
_BOOKKEEPING = {"seed", "repeat", "date", "time", "note", "notes", "comment", "status", "steps", "loss"}
_OTHER = "other: "  # before the name of a column that is not known to be part of the recipe


def _float(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def with_recipe(trial: Trial, cells: Mapping[str, str], read: Callable[[str], float] = _float) -> Trial:
    """`cells` are the row's other columns, and `read` gives a count or NaN. The warmup becomes steps."""
    recipe = {}
    for column, cell in cells.items():
        name, value = " ".join(words(column)), " ".join(cell.casefold().split())
        key = next((key for key, spelled in _SPELLINGS.items() if re.fullmatch(spelled, name)), "")
        if key.startswith("warmup") or key == "seq_len":
            if value:
                recipe[key.split()[0]] = str(_count(key, value, trial, column, read))
        elif key == "optimizer":
            recipe[key] = ADAMW if _ADAMW.fullmatch(re.sub(r"[\W_]", "", value)) else value
        elif key or _RECIPE.search(name):
            number = _float(value)
            recipe[key or name] = f"{number:g}" if math.isfinite(number) else value
        elif name and not _BOOKKEEPING & set(name.split()):
            recipe[_OTHER + column] = value
    return trial._replace(recipe=tuple(sorted(recipe.items())))


def _count(key: str, text: str, trial: Trial, column: str, read: Callable[[str], float]) -> int:
    steps, share = trial.tokens / trial.batch_tokens, _float(text.removesuffix("%"))
    share /= 100 if text.endswith("%") else 1
    if key == "warmup share" or (key == "warmup" and (share < 1 or text.endswith("%"))):
        count = share * steps
    else:
        count = read(text) / (trial.batch_tokens if key == "warmup tokens" else 1)
    if key != "seq_len" and not 0 <= count <= 10 * steps:  # a sweep may keep one warmup for every run
        raise LogError(
            f"{trial.where}: {column} is {text!r}, and the run has {steps:,.0f} steps. Give steps or a share "
            "such as 1% under warmup, or tokens under warmup_tokens."
        )
    if key == "seq_len" and not 1 <= count < math.inf:
        raise LogError(f"{trial.where}: {column} is {text!r}. Give the tokens in a sequence.")
    if key == "seq_len" and text.endswith("k") and count % 1000 == 0:  # a context of 2k has 2,048 tokens
        count *= 1.024
    return round(count)


def by_setup(trials: Sequence[Trial]) -> dict[Setup, list[Trial]]:
    """The warmup may follow a run's length, so it makes no other setup."""
    keys = [key for key in _varying(trials) if key != "warmup" and not key.startswith(_OTHER)]
    groups = defaultdict(list)
    for trial in trials:
        recipe = dict(trial.recipe)
        if "optimizer" in keys and recipe.get("optimizer") == "":
            raise LogError(f"{trial.where} has no optimizer, and other rows have. Fill it in.")
        groups[tuple((key, recipe.get(key) or "not stated") for key in keys)].append(trial)
    return groups


def stated(trial: Trial) -> dict[str, str]:
    return {key: value for key, value in trial.recipe if value and not key.startswith(_OTHER)}


def ignored_columns(trials: Sequence[Trial]) -> Iterator[Note]:
    """Not a column that only names the run or describes its size or its batch."""
    names = []
    for key in _varying(trials):
        if key == "warmup" or key.startswith(_OTHER):
            cells = [dict(trial.recipe).get(key) for trial in trials]
            causes = [slice(3)] if key == "warmup" else [slice(1), slice(2, 3)]
            follows = any(_follows(cells, [trial[cause] for trial in trials]) for cause in causes)
            if not follows and len(set(cells)) <= len(trials) / 2:
                names.append(key.removeprefix(_OTHER))
    if names:
        yield Note(
            "ignored",
            f"The runs differ in {listing(names, most=5)}, and are fitted as one recipe. If that changes the "
            "loss, give only the rows of one value, or name the column `variant`.",
        )


def _follows(cells: Sequence[object], causes: Sequence[object]) -> bool:
    return len(set(zip(causes, cells, strict=True))) == len(set(causes))


def _varying(trials: Sequence[Trial]) -> list[str]:
    values = defaultdict(set)
    for key, value in (pair for trial in trials for pair in trial.recipe):
        values[key].add(value)
    return sorted(key for key in values if len(values[key]) > 1)
