"""Multiple-choice tasks: read, checked, and tokenized as lm-evaluation-harness tokenizes them."""

import math
import re
from functools import lru_cache
from pathlib import Path
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from lrplan.data import DataError
from lrplan.data.sources import hub
from lrplan.data.sources.files import SourceFile, format_of
from lrplan.data.sources.listing import hub_files, is_on_hub, normalize
from lrplan.data.sources.readers import read_rows
from lrplan.data.store.manifest import SourceSettings
from lrplan.data.store.tokenizer import Tokenizer, load_tokenizer
from lrplan.records.run import Init

KEYS, EXAMPLE = ("query", "choices", "gold"), '{"query": "Ice is", "choices": ["hot", "cold"], "gold": 1}'
Passage = tuple[np.ndarray, int]  # ids, and how many of the last ones are scored


class Task(NamedTuple):
    name: str
    passages: list[Passage]  # each query with each of its choices
    rows: list[tuple[slice, int, int]]  # a row's passages, the right one among them, and that answer's bytes

    def figures(self, likelihoods: np.ndarray) -> dict[str, float]:
        """For the log, from the log-likelihood of each passage."""
        right = sum(int(likelihoods[choices].argmax()) == gold for choices, gold, _ in self.rows)
        bits = -sum(float(likelihoods[choices][gold]) for choices, gold, _ in self.rows) / math.log(2)
        size = sum(size for _, _, size in self.rows)
        return {f"accuracy/{self.name}": right / len(self.rows), f"task_loss/{self.name}": bits / size}


def load_tasks(
    sources: tuple[str, ...], tokenizer: Path, start_id: int | None, init: Init | None, seq_len: int
) -> list[Task]:
    """`tokenizer` is a store or a model's folder. The start token and the context are those of an export."""
    start_id = init.start_id if init and start_id is None else start_id
    context, tasks = max(seq_len, init.context if init else 0), dict[str, Task]()
    for source in sources:
        edited = tuple(path.stat().st_mtime_ns for path in (Path(source), tokenizer) if path.exists())
        task = _load(source, tokenizer, start_id, context, edited)
        if tasks.setdefault(task.name, task) is not task:
            raise DataError(f"Two tasks would be logged as accuracy/{task.name}. Rename {source}.")
    return list(tasks.values())


@lru_cache(64)  # a sweep asks for each of its runs. `edited` is there to outdate the entry
def _load(source: str, folder: Path, start_id: int | None, context: int, edited: object) -> Task:
    task = Task(re.sub(r"(?i)\.(jsonl?|ndjson|parquet|arrow)(\.\w+)?$", "", Path(source).name), [], [])
    tokenizer, place = load_tokenizer(str(folder)), source
    files = [SourceFile(source, Path(source).name, 0, format_of(source) or "jsonl")]
    try:
        if is_on_hub(normalize(source)):
            names = hub.list_files(hub.pin(source, None), SourceSettings([]), ("validation", "test", "train"))
            files = hub_files(names)
        for file in files:
            columns: list[Any] = [read_rows(file, SourceSettings([], key), as_cells=True) for key in KEYS]
            for (where, query), (_, choices), (_, gold) in list(zip(*columns, strict=True)):
                place, first = f"{where} of {file}", len(task.passages)
                gold = _gold_index(query, choices, gold)
                task.passages.extend(_passages(query, choices, tokenizer, start_id, context))
                size = len(f"{query} {choices[gold]}".encode()) - len(query.rstrip().encode())
                task.rows.append((slice(first, len(task.passages)), gold, size))
        if not task.rows:
            raise ValueError("it has no rows")
    except (ValueError, OSError) as error:
        # The readers name the file too, and end with advice for `prepare`.
        why = re.sub(r"(?s)^Cannot \w+ .*?: |(; name the| \(choose|\.\sGive).*", "", str(error))
        raise DataError(f"Cannot use {place}: {why}. Give --tasks rows such as {EXAMPLE}.") from None
    return task


def _gold_index(query: Any, choices: Any, gold: Any) -> int:
    """Check a row. `gold` counts from 0, or is a choice's letter or its text. It may be alone in a list."""
    if broken := next((cell for cell in (query, choices, gold) if isinstance(cell, Exception)), None):
        raise broken
    if not isinstance(query, str):
        raise ValueError(f"its query is {query!r:.60}, which is not text")
    if not (type(choices) is list and choices[1:] and all(type(c) is str and c.strip() for c in choices)):
        raise ValueError(f"its choices are {choices!r:.60}, and must be two or more texts that are not blank")
    gold = gold[0] if type(gold) is list and len(gold) == 1 else gold
    spellings = ((at, str(at), ascii_uppercase[at : at + 1] or at, text) for at, text in enumerate(choices))
    meant = [at for at, each in enumerate(spellings) if gold in each and type(gold) is not bool]
    if len(meant) != 1:
        how = "could mean several choices" if meant else "names no choice"
        raise ValueError(f"its gold {gold!r:.60} {how}, and should be a number from 0 to {len(choices) - 1}")
    return meant[0]


def _passages(
    query: str, choices: list[str], tokenizer: Tokenizer, start_id: int | None, context: int
) -> list[Passage]:
    """A space joins the two. White space that ends the query is scored, and a long query loses its start."""
    texts = [query.rstrip(), *(f"{query} {choice}" for choice in choices)]
    asked, *joined = (ids[:-1] for ids in tokenizer.encode_cut([[text] for text in texts], start_id))
    answers = [ids[len(asked) :] for ids in joined]
    if not all(0 < len(answer) <= context for answer in answers):
        raise ValueError(f"each choice must have from 1 to {context:,} tokens, the length of the context")
    asked = asked if len(asked) else np.array([tokenizer.info.eot_id])
    return [(np.concatenate([asked, answer])[-context - 1 :], len(answer)) for answer in answers]
