"""What a row of a table says about its run besides the six numbers, and which runs compare."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

from lrplan.analysis.logs.columns import listing, words
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.scale.trials import Trial
from lrplan.analysis.wording import counted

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
    "flops": r"(total |train |training )?(flops|flo ps)",
    "width": r"width|d model|hidden (size|dim)|n embd",
    "vocab": r"vocab(ulary)?( size)?",
    "body": r"(without|non) embeddings?( parameters| params)?",
}
_COUNTS = ("warmup", "seq_len", "flops", "width", "vocab", "body")
_RECIPE = re.compile(
    r"\b(optimi[sz]er|scheduler?|cooldown|dataset|mix|mixture|tokeni[sz]er|vocab|betas?|beta ?[12]|momentum"
    r"|eps|epsilon|clip|clipping|dropout|arch|architecture|activation|init|parameteri[sz]ation|mup|precision"
    r"|dtype|recipe|variant|method|document mask|tie embeddings)\b(?! (steps|iters|tokens|size|lr)$)"
)
_BOOKKEEPING = {"seed", "repeat", "date", "time", "note", "notes", "comment", "status", "steps", "loss"}
_OTHER = "other: "  # before the name of a column that is not known to be part of the recipe


def _float(text: str, read: Callable[[str], float] = float) -> float:
    try:
        return read(text)
    except ValueError:
        return math.nan


def as_setting(cell: str) -> str:
    """So that 1e-3 and 0.001 are the same."""
    number = _float(cell.replace(",", "."))
    return f"{number:g}" if math.isfinite(number) else cell


def with_recipe(trial: Trial, cells: Mapping[str, str], read: Callable[[str], float] = float) -> Trial:
    """`cells` are the row's other columns, and `read` reads a count. The warmup becomes steps."""
    recipe, counts = {}, dict[str, int]()
    for column, cell in cells.items():
        name, value = " ".join(words(column)), " ".join(cell.casefold().split())
        key = next((key for key, spelled in _SPELLINGS.items() if re.fullmatch(spelled, name)), "")
        if key.startswith(_COUNTS):
            counts |= {key.split()[0]: _count(key, value, trial, column, read)} if value else {}
        elif key == "optimizer":
            recipe[key] = ADAMW if _ADAMW.fullmatch(re.sub(r"[\W_]", "", value)) else value
        elif key or _RECIPE.search(name):
            recipe[key or name] = as_setting(value)
        elif name and not _BOOKKEEPING & set(name.split()):
            recipe[_OTHER + column] = value
    recipe |= {key: str(counts[key]) for key in ("seq_len", "vocab") if key in counts}
    matrix = counts.get("width", 0) * counts.get("vocab", 0)  # counted never, once if tied, or twice
    embeddings = [trial.parameters - counts["body"]] if "body" in counts else sorted({0, matrix, 2 * matrix})
    return trial._replace(
        recipe=tuple(sorted(recipe.items())),
        warmup=counts.get("warmup"),
        flops=counts.get("flops"),
        embeddings=tuple(each for each in embeddings if each < trial.parameters),
    )


def _count(key: str, text: str, trial: Trial, column: str, read: Callable[[str], float]) -> int:
    if not key.startswith("warmup"):
        least = trial.parameters * trial.tokens / 10 if key == "flops" else 1
        if not least <= (count := _float(text, read)) < math.inf:
            raise LogError(f"{trial.where}: {column} is {text!r}. Give a count of {least:.1g} or more.")
        is_rounded = key == "seq_len" and text.endswith("k") and count % 1000 == 0
        return round(count * 1.024 if is_rounded else count)  # a context of 2k has 2,048 tokens
    if not trial.batch_tokens:
        raise LogError(f"{trial.where} has a warmup but no batch_tokens. Add that, or remove {column}.")
    steps, share = trial.tokens / trial.batch_tokens, _float(text.removesuffix("%").replace(",", "."))
    share /= 100 if text.endswith("%") else 1
    if key == "warmup share" or (key == "warmup" and (share < 1 or text.endswith("%"))):
        count = share * steps
    else:
        count = _float(text, read) / (trial.batch_tokens if key == "warmup tokens" else 1)
    if not 0 <= count <= 10 * steps:  # a sweep may keep one warmup for every run
        raise LogError(
            f"{trial.where}: {column} is {text!r}, and the run has {steps:,.0f} steps. Give steps or a share "
            "such as 1% under warmup, or tokens under warmup_tokens."
        )
    return round(count)


def choose_setup(trials: Sequence[Trial], notes: list[Note]) -> list[Trial]:
    """The runs of the setup with the most sizes, then lengths, and then the lowest loss."""
    keys = [key for key in _varying(trials) if not key.startswith(_OTHER)]
    groups = defaultdict(list)
    for trial in trials:
        recipe = dict(trial.recipe)
        if "optimizer" in keys and recipe.get("optimizer") == "":
            raise LogError(f"{trial.where} has no optimizer, and other rows have. Fill it in.")
        groups[tuple(f"{key} {recipe.get(key) or 'not stated'}" for key in keys)].append(trial)
    chosen = max(sorted(groups), key=lambda setup: _coverage(groups[setup]), default=())
    if others := sorted({each for setup in groups for each in setup} - set(chosen)):
        count = counted(len(trials) - len(groups[chosen]), "run")
        rest = f"{count} with another setup ({listing(others, most=3)})"
        fix = "Give those alone for advice on them, or remove a table's column if it makes no difference."
        notes.append(Note("left_out", f"The advice is for {', '.join(chosen)}. Left out {rest}. {fix}"))
    return groups[chosen]


def _coverage(trials: Sequence[Trial]) -> tuple[int, int, float]:
    ended = [trial for trial in trials if math.isfinite(trial.loss)]
    sizes, lengths = ({f"{trial[at]:.2g}" for trial in ended} for at in (0, 1))
    return len(sizes), len(lengths), -min((trial.loss for trial in ended), default=math.inf)


def stated(trial: Trial) -> dict[str, str]:
    return {key: value for key, value in trial.recipe if value and not key.startswith(_OTHER)}


def ignored_columns(trials: Sequence[Trial]) -> Iterator[Note]:
    """Not a column that only names the run or describes its size or its batch."""
    names = []
    for key in (key for key in _varying(trials) if key.startswith(_OTHER)):
        cells = [dict(trial.recipe).get(key) for trial in trials]
        causes = ([trial.parameters for trial in trials], [trial.batch_tokens for trial in trials])
        follows = any(len(set(zip(cause, cells, strict=True))) == len(set(cause)) for cause in causes)
        if not follows and len(set(cells)) <= len(trials) / 2:
            names.append(key.removeprefix(_OTHER))
    if names:
        text = f"The runs differ in {listing(names, most=5)}, and are fitted as one recipe."
        yield Note("ignored", f"{text} To keep them apart, name the column `variant`.")


def _varying(trials: Sequence[Trial]) -> list[str]:
    recipes = [dict(recipe) for recipe in {trial.recipe for trial in trials}]
    return sorted(key for key in set().union(*recipes) if len({each.get(key) for each in recipes}) > 1)
