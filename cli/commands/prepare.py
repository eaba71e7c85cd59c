"""`lrplan prepare`: text to a token store."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from lrplan.cli.render.output import console, print_json

if TYPE_CHECKING:
    from lrplan.data import TokenStore
    from lrplan.data.folder import Progress

LOG_EVERY_S = 30  # where standard error is a file


def prepare(
    *sources: str,
    out: Path,
    tokenizer: str | None = None,
    val_fraction: float | None = None,
    max_tokens: str | None = None,
    text_column: str = "text",
    text_unit: Literal["line", "paragraph", "file"] | None = None,
    config: str | None = None,
    split: str | None = None,
    revision: str | None = None,
    skip_broken: bool = False,
    json: bool = False,
) -> None:
    """Tokenize text into a token store.

    Give the command again to go on after a stop, or with a larger --max-tokens to grow the store.

    Parameters
    ----------
    sources
        Files, folders or quoted globs (JSON lines, JSON, parquet, Arrow, CSV, text, or tokens in .bin and
        .npy); a data set on the Hub as owner/name; or slimpajama-6b, slimpajama, openwebtext2, stdlib.
    out
        The store's folder.
    tokenizer
        gpt2 (the default for a new store), a model on the Hub, a local tokenizer, another store, or bpe:SIZE
        to train one on the source.
    val_fraction
        The share of documents held out for validation. By default 0.0005, or more for a small source.
    max_tokens
        Stop at this many training tokens, sampled across the source's files: 5000000, 5e6, 5M or 20.5B.
    text_column
        The column or JSON field that holds the text.
    text_unit
        What one document is in plain text. By default a line of a .txt file, and the whole of any other.
    config
        The configuration of a data set on the Hub.
    split
        The split to read; train by default.
    revision
        The branch, tag or commit of a data set on the Hub.
    skip_broken
        Leave out and count broken rows and files, where otherwise they are an error.
    json
        Print the result as one JSON object.
    """
    from lrplan import data

    limit = None if max_tokens is None else _count(max_tokens)
    with _showing_progress(limit) as (progress, note):
        store = data.prepare(
            sources,
            out,
            tokenizer=tokenizer,
            val_fraction=val_fraction,
            max_tokens=limit,
            text_column=text_column,
            text_unit=text_unit,
            config=config,
            split=split,
            revision=revision,
            skip_broken=skip_broken,
            progress=progress,
            note=note,
        )
    if os.environ.get("RANK", "0") == "0":
        (print_json if json else _print_summary)(_summary(store))


def _count(text: str) -> int:
    from lrplan.data import DataError

    match = re.fullmatch(
        r"(\d{1,3}(?:,\d{3})+|\d[\d_]*(?:\.\d+)?(?:e\+?\d\d?)?)([kmbt]?)", text.strip().lower()
    )
    count = match and Decimal(match[1].replace(",", "")) * 1000 ** " kmbt".index(match[2] or " ")
    if count is None or count != int(count):
        raise DataError(f"--max-tokens is {text!r}. Give a whole number, such as 5000000, 5e6, 5M or 20.5B.")
    return int(count)


@contextmanager
def _showing_progress(
    limit: int | None,
) -> Iterator[tuple[Callable[["Progress"], None], Callable[[str], None]]]:
    from rich.live import Live

    errors = console(stderr=True)
    live = Live(console=errors, transient=True, auto_refresh=False)
    began, first, logged = 0.0, -1, time.monotonic()

    def show(now: "Progress") -> None:
        nonlocal began, first, logged
        if first < 0:
            began, first = time.monotonic(), now.train_tokens
        line = _progress_line(now, limit, (now.train_tokens - first) / max(time.monotonic() - began, 1e-9))
        if errors.is_terminal:
            live.start()
            live.update(line, refresh=True)
        elif time.monotonic() - logged >= LOG_EVERY_S:
            errors.print(line, soft_wrap=True)
            logged = time.monotonic()

    try:
        yield show, lambda note: errors.print(note, soft_wrap=True)
    finally:
        live.stop()


def _progress_line(now: "Progress", limit: int | None, rate: float) -> str:
    share = f"{min(now.train_tokens / limit, 1):.0%}" if limit else f"{now.documents:,} documents"
    words = [
        f"{now.train_tokens:,} tokens ({share})",
        f"{now.files_done:,} of {now.files:,} files",
        f"{rate / 1e6:.2f}M tokens/s",
    ]
    if limit and rate:
        words.append(f"{timedelta(seconds=round(max(limit - now.train_tokens, 0) / rate))} left")
    return " | ".join(words)


def _summary(store: "TokenStore") -> dict[str, Any]:
    manifest = store.manifest
    return {
        "path": str(store.path),
        "train_tokens": store.train_tokens,
        "val_tokens": store.val_tokens,
        "train_documents": manifest.splits["train"].documents,
        "val_documents": manifest.splits["val"].documents,
        "val_fraction": manifest.reading.val_fraction,
        "skipped": manifest.reading.skipped,
        "source_used_up": manifest.reading.used_up,
        "tokenizer": manifest.tokenizer.name,
        "vocab_size": store.vocab_size,
        "fingerprint": store.fingerprint,
    }


def _print_summary(summary: dict[str, Any]) -> None:
    labels = {"empty": "empty document(s)", "broken_rows": "broken row(s)", "broken_files": "broken file(s)"}
    skipped = ", ".join(f"{count:,} {labels[kind]}" for kind, count in summary["skipped"].items() if count)
    lines = {
        "Token store": summary["path"],
        "Training": f"{summary['train_tokens']:,} tokens in {summary['train_documents']:,} documents",
        "Validation": f"{summary['val_tokens']:,} tokens in {summary['val_documents']:,} documents",
        "Tokenizer": f"{summary['tokenizer']}, {summary['vocab_size']:,} ids",
        "Skipped": skipped or "nothing",
        "Source": "used up"
        if summary["source_used_up"]
        else "not read to its end; a larger --max-tokens adds more",
    }
    for label, value in lines.items():
        console().print(f"{label:<12} {value}", soft_wrap=True)
