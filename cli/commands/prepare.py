"""`lrplan prepare`: text to a token store."""

import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Literal

from lrplan.cli.render.output import print_json
from lrplan.cli.render.prepare import print_summary, showing_progress, summarize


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

    Give the command again to resume after a stop, or with a larger --max-tokens to grow the store.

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
        The fraction of documents held out for validation. By default 0.0005, or more for a small source.
    max_tokens
        Stop at this many training tokens, sampled across the source's files: 5000000, 5e6, 5M or 20.5B.
    text_column
        The column or JSON field that holds the text.
    text_unit
        What one document is in plain text. By default a line of a .txt file, and the entire file otherwise.
    config
        The configuration of a data set on the Hub.
    split
        The split to read; train by default.
    revision
        The branch, tag or commit of a data set on the Hub.
    skip_broken
        Skip and count broken rows and files. By default they are an error.
    json
        Print the result as one JSON object.
    """
    from lrplan import data

    limit = None if max_tokens is None else _count(max_tokens)
    with showing_progress(limit) as (progress, note):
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
        (print_json if json else print_summary)(summarize(store))


def _count(text: str) -> int:
    """Parsed as a decimal, since a float would make 20.5B or 0.0025M inexact."""
    from lrplan.data import DataError

    match = re.fullmatch(
        r"(\d{1,3}(?:,\d{3})+|\d[\d_]*(?:\.\d+)?(?:e\+?\d\d?)?)([kmbt]?)", text.strip().lower()
    )
    count = match and Decimal(match[1].replace(",", "")) * 1000 ** " kmbt".index(match[2] or " ")
    if count is None or count != int(count):
        raise DataError(f"--max-tokens is {text!r}. Give an integer, such as 5000000, 5e6, 5M or 20.5B.")
    return int(count)
