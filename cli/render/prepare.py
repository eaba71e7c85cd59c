"""The progress line and the summary of `lrplan prepare`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import console, table

if TYPE_CHECKING:
    from lrplan.data import TokenStore
    from lrplan.data.preparation.writer import Progress

LOG_EVERY_S = 30  # where standard error is a file
SHOWN_SOURCES = 20


@contextmanager
def showing_progress(limit: int | None) -> Iterator[Callable[["Progress"], None]]:
    from rich.live import Live

    errors, logged = console(stderr=True), time.monotonic()
    live = Live(console=errors, transient=True, auto_refresh=False)

    def show(now: "Progress") -> None:
        nonlocal logged
        share = f"{min(now.train_tokens / limit, 1):.0%}" if limit else f"{now.documents:,} documents"
        line = f"{now.train_tokens:,} tokens ({share}) | {now.files_done:,} of {now.files:,} files"
        line += f" | {now.tokens_per_s / 1e6:.2f}M tokens/s"
        if limit and now.tokens_per_s:
            line += f" | {timedelta(seconds=round(max(limit - now.train_tokens, 0) / now.tokens_per_s))} left"
        if errors.is_terminal:
            live.start()
            live.update(line, refresh=True)
        elif time.monotonic() - logged >= LOG_EVERY_S:
            errors.print(line, soft_wrap=True)
            logged = time.monotonic()

    try:
        yield show
    finally:
        live.stop()


def summarize(store: "TokenStore") -> dict[str, Any]:
    manifest = store.manifest
    return {
        "path": str(store.path),
        "train_tokens": store.train_tokens,
        "val_tokens": store.val_tokens,
        "train_documents": manifest.splits["train"].documents,
        "val_documents": manifest.splits["val"].documents,
        "val_fraction": manifest.reading.val_fraction,
        "sources": [
            {
                **asdict(counts),
                "train_share": counts.train_tokens / max(store.train_tokens, 1),
                "val_share": counts.val_tokens / max(store.val_tokens, 1),
            }
            for counts in manifest.reading.sources
        ],
        "skipped": manifest.reading.skipped,
        "source_used_up": manifest.reading.used_up,
        "tokenizer": manifest.tokenizer.name,
        "vocab_size": store.vocab_size,
        "start_id": store.start_id,
        "fingerprint": store.fingerprint,
    }


def print_summary(summary: dict[str, Any]) -> None:
    labels = {"empty": "empty document(s)", "broken_rows": "broken row(s)", "broken_files": "broken file(s)"}
    skipped = ", ".join(f"{count:,} {labels[kind]}" for kind, count in summary["skipped"].items() if count)
    start = "" if summary["start_id"] is None else f"; each document starts with id {summary['start_id']}"
    lines = {
        "Token store": summary["path"],
        "Training": f"{summary['train_tokens']:,} tokens in {summary['train_documents']:,} documents",
        "Validation": f"{summary['val_tokens']:,} tokens in {summary['val_documents']:,} documents",
        "Tokenizer": f"{summary['tokenizer']}, {summary['vocab_size']:,} ids{start}",
        "Skipped": skipped or "nothing",
        "Source": "read to the end" if summary["source_used_up"] else "raise --max-tokens to read more",
    }
    for label, value in lines.items():
        console().print(f"{label:<12} {value}", soft_wrap=True)
    if len(sources := summary["sources"]) > 1:
        rows = [["Source", "Files", "Training", "Validation"]]
        for each in sources[:SHOWN_SOURCES]:
            shares = f"{each['train_share']:.1%}", f"{each['val_share']:.1%}"
            rows.append([each["source"], f"{each['files']:,}", *shares])
        console().print("\n" + table(rows), soft_wrap=True)
    if len(sources) > SHOWN_SOURCES:
        console().print(f"--json lists all {len(sources):,} sources.")
