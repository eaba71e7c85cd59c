"""Sharing a prepare between the processes of torchrun: all tokenize, and rank 0 alone writes tokens."""

import math
import os
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from lrplan.data.errors import DataError
from lrplan.data.manifest import Cursor
from lrplan.data.store import TokenStore
from lrplan.data.stream import Entry, Stream, broken, merge
from lrplan.data.tokenizer import MAX_PIECE_CHARS, Tokenizer
from lrplan.records.lock import OpenFolder

BATCH_CHARS = 2**18 * min(os.cpu_count() or 1, 16)
BATCH_ENTRIES = 2**13
BATCHES_AHEAD = 2  # the cores tokenize one while another is read and a third is written


@dataclass(frozen=True)
class Job:
    stream: Stream
    tokenizer: Tokenizer
    cursors: list[Cursor]
    start_id: int | None = None
    downloads: Path | None = None  # the store's folder for what is fetched from the Hub

    def batches(self, rank: int, ranks: int) -> Generator[list[Entry], None, None]:
        """This rank's share of the stream, with tokens in place of text."""
        ahead: deque[Future[list[Entry]]] = deque()
        with ExitStack() as stack:
            stream = self.stream
            with suppress(OSError):  # a node that does not see the store keeps nothing
                if self.downloads:
                    stream = replace(stream, downloads=stack.enter_context(OpenFolder(self.downloads)).path)
            entries = stack.enter_context(closing(stream.entries(self.cursors, rank, ranks)))
            pool = stack.enter_context(ThreadPoolExecutor(BATCHES_AHEAD))
            while batch := _take_batch(entries):
                ahead.append(pool.submit(self.tokenize, batch))
                if len(ahead) > BATCHES_AHEAD:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def tokenize(self, batch: list[Entry]) -> list[Entry]:
        recipe, entries, texts = self.stream.recipe, list(batch), {}
        limit = MAX_PIECE_CHARS if recipe.rules > 1 else math.inf
        for number, entry in enumerate(batch):
            if isinstance(entry.content, str):
                try:
                    texts[number] = list(self.tokenizer.pieces(entry.content, limit))
                except ValueError as error:
                    where = f"{self.stream.file_of(entry)}, document {entry.cursor.rows},"
                    entries[number] = (
                        entry._replace(kind="broken_rows", content=None)
                        if recipe.skip_broken
                        else entry._replace(kind="failure", content=broken(where, str(error), "row"))
                    )
        encoded = self.tokenizer.encode_cut(list(texts.values()), self.start_id)
        for number, tokens in zip(texts, encoded, strict=True):
            eot_texts = sum(map(str(batch[number].content).count, self.tokenizer.eot_texts))
            entries[number] = batch[number]._replace(content=tokens, eot_texts=eot_texts)
        return entries


def _take_batch(entries: Iterator[Entry]) -> list[Entry]:
    batch, chars = [], 0
    for entry in entries:
        batch.append(entry)
        chars += entry.cursor.offset - entry.offset
        if chars >= BATCH_CHARS or len(batch) >= BATCH_ENTRIES:
            break
    return batch


class Workers:
    """Rank 0 sends each other rank a `Job`, then asks for its batches, and at last tells it the outcome."""

    NEXT = "next"

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank: int = group.rank() if group else 0
        self.size: int = group.size() if group else 1

    def tokenized(self, job: Job) -> Generator[Entry, None, None]:
        """On rank 0: the entries of all ranks, merged into the order of the stream."""
        for rank in range(1, self.size):
            self._send(job, rank)
        with closing(job.batches(0, self.size)) as own:
            shares = [own, *(self._batches_of(rank) for rank in range(1, self.size))]
            yield from merge((entry for batch in share for entry in batch) for share in shares)

    def finish(self, outcome: TokenStore | DataError) -> None:
        for rank in range(1, self.size):
            self._send(outcome, rank)

    def serve(self) -> TokenStore:
        """On the other ranks: work until rank 0 finishes. Return the store, or raise rank 0's error."""
        batches = None
        try:
            while not isinstance(message := self._receive(0), TokenStore):
                if isinstance(message, DataError):
                    raise message
                if isinstance(message, Job):
                    batches = message.batches(self.rank, self.size)
                elif batches is not None:
                    self._send(next(batches, []), 0)
            return message
        finally:
            if batches is not None:
                batches.close()

    def _batches_of(self, rank: int) -> Iterator[list[Entry]]:
        while True:
            self._send(self.NEXT, rank)
            if not (batch := self._receive(rank)):
                return
            yield batch

    def _send(self, message: Any, rank: int) -> None:
        from torch import distributed

        distributed.send_object_list([message], rank, self._group)

    def _receive(self, rank: int) -> Any:
        from torch import distributed

        box = [None]
        distributed.recv_object_list(box, rank, self._group)
        return box[0]


@contextmanager
def join_workers() -> Iterator[Workers]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
        yield Workers()
        return
    from torch import distributed

    timeout = timedelta(hours=24)  # ranks wait while rank 0 lists files or trains a tokenizer
    if distributed.is_initialized():
        group = distributed.new_group(backend="gloo", timeout=timeout)
    else:
        distributed.init_process_group("gloo", timeout=timeout)
        group = distributed.group.WORLD
    try:
        yield Workers(group)
    finally:
        distributed.destroy_process_group(group)
