"""The progress line and the summary of `lrplan prepare`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from lrplan.cli.render.output import console, table

if TYPE_CHECKING:
    from lrplan.data import TokenStore
    from lrplan.data.preparation.writer import Progress

LOG_EVERY_S = 30  # where standard error is a file
SHOWN_SOURCES = 20


@contextmanager
def showing_progress(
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


def _progress_line(now: "Progress", limit: int | None, tokens_per_s: float) -> str:
    share = f"{min(now.train_tokens / limit, 1):.0%}" if limit else f"{now.documents:,} documents"
    words = [
        f"{now.train_tokens:,} tokens ({share})",
        f"{now.files_done:,} of {now.files:,} files",
        f"{tokens_per_s / 1e6:.2f}M tokens/s",
    ]
    if limit and tokens_per_s:
        words.append(f"{timedelta(seconds=round(max(limit - now.train_tokens, 0) / tokens_per_s))} left")
    return " | ".join(words)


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
                "source": counts.source,
                "files": counts.files,
                "train_tokens": counts.train_tokens,
                "val_tokens": counts.val_tokens,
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
    if len(summary["sources"]) > 1:
        console().print("\n" + _shares(summary["sources"]), soft_wrap=True)


def _shares(sources: list[dict[str, Any]]) -> str:
    groups = [(source["source"], [source]) for source in sources]
    if len(groups) > SHOWN_SOURCES:
        others = sources[SHOWN_SOURCES - 1 :]
        groups[SHOWN_SOURCES - 1 :] = [(f"{len(others):,} others (--json lists them)", others)]
    rows = [["Source", "Files", "Training", "Validation"]]
    for name, group in groups:
        files, train, val = (
            sum(source[key] for source in group) for key in ("files", "train_share", "val_share")
        )
        rows.append([name, f"{files:,}", f"{train:.1%}", f"{val:.1%}"])
    return table(rows)
