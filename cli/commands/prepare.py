from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import print_json
from lrplan.cli.render.prepare import print_summary, showing_progress, summarize
from lrplan.records.ranks import is_first_process
from lrplan.train.settings.declare import TOKENS

SOURCES = (
    "Files, folders, archives or quoted globs (JSON lines, JSON, parquet, Arrow, CSV, text, or tokens in "
    ".bin and .npy); a data set on the Hub as owner/name; or slimpajama-6b, slimpajama, openwebtext2, stdlib."
)
TOKENIZERS = "A model on the Hub, a local tokenizer, another store, or bpe:SIZE to train one on the source."


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class PrepareFlags:
    tokenizer: Annotated[str | None, about(TOKENIZERS, "gpt2 for a new store")] = None
    val_fraction: Annotated[
        float | None,
        about("The fraction of documents held out for validation.", "0.05, or less for a large source"),
    ] = None
    text_column: Annotated[str, about("The column or JSON field that holds the text.")] = "text"
    text_unit: Annotated[
        Literal["line", "paragraph", "file"] | None,
        about("What counts as one document in plain text.", "line for .txt, else file"),
    ] = None
    config: Annotated[str | None, about("The configuration of a data set on the Hub.")] = None
    split: Annotated[str | None, about("The split to read.", "train")] = None
    revision: Annotated[str | None, about("The branch, tag or commit of a data set on the Hub.")] = None
    skip_broken: Annotated[
        bool, about("Skip and count broken rows and files, instead of stopping at them.")
    ] = False
    separator: Annotated[str | None, about("Split documents at this text, such as '<|endoftext|>'.")] = None
    quoting: Annotated[
        Literal["csv", "none"] | None,
        about("Whether quotes in a table enclose a cell or are ordinary text.", "csv, unless ambiguous"),
    ] = None
    start_token: Annotated[
        bool | None, about("Write the tokenizer's start token before each document.", "off for a new store")
    ] = None
    allow_duplicates: Annotated[bool, about("Read files that begin with the same text as another.")] = False


def prepare(
    *sources: Annotated[str, about(SOURCES)],
    out: Annotated[Path, about("The store's folder.")],
    max_tokens: Annotated[str | None, about("Stop at this many training tokens: 5e6, 5M or 20.5B.")] = None,
    flags: PrepareFlags = PrepareFlags(),
    json: Json = False,
) -> None:
    """Tokenize text into a token store.

    Give the command again to resume after a stop, or with a larger --max-tokens to grow the store.
    """
    from lrplan import data
    from lrplan.train.tracking.progress import say

    limit = None if max_tokens is None else TOKENS.check("max_tokens", max_tokens)
    with showing_progress(limit) as progress:
        store = data.prepare(sources, out, max_tokens=limit, progress=progress, note=say, **asdict(flags))
    if is_first_process():
        (print_json if json else print_summary)(summarize(store))
