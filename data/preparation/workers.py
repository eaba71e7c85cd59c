"""Sharing a prepare between cores and nodes. Processes read, others tokenize, and rank 0 alone writes.

The tokenizer's own threads cannot fill a large machine: they leave the reading, and turning their output into
arrays, to one Python thread. They serve only where a process is not worth starting.
"""

import math
import os
import pickle
import socket
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from queue import SimpleQueue
from typing import Any

from lrplan.data.errors import DataError
from lrplan.data.preparation.processes import Process
from lrplan.data.sources.stream import Entry, Stream, broken, merge
from lrplan.data.store.manifest import Cursor
from lrplan.data.store.store import TokenStore
from lrplan.data.store.tokenizer import MAX_PIECE_CHARS, Tokenizer
from lrplan.records.ranks import node_rank, world_size

BATCH_CHARS = 2**18
BATCH_ENTRIES = 2**13
BATCHES_AHEAD = 2  # the tokenizer's threads take one while another is read and a third is written
FEW_CORES = 2  # those threads fill so many
SMALL_CHARS = 2**23  # so much of a source is tokenized before any process is started
LONG_BYTES = 2**22  # a longer batch has a long document, whose pieces the tokenizer's threads share
CORES_PER_READER, MAX_READERS = 4, 8  # enough to hide the wait for the Hub


@dataclass(frozen=True)
class Assignment:
    stream: Stream
    tokenizer: Tokenizer
    cursors: list[Cursor]
    start_id: int | None = None
    share: int = 0  # the job takes the lanes `share::shares`
    shares: int = 1

    def tokenized(self) -> Generator[Entry, None, None]:
        """The job's share of the stream, with tokens in place of text."""
        cursors, ahead = list(self.cursors), deque[Future[list[Entry]]]()
        reader = _Reader(self.stream, self.cursors, self.share, self.shares)
        with closing(reader), ThreadPoolExecutor(BATCHES_AHEAD) as threads:
            while not (cores := self._processes(cursors)):
                if not (batch := _take_batch(reader.entries, BATCH_CHARS)):
                    break
                for entry in batch:
                    cursors[entry.lane] = entry.cursor
                ahead.append(threads.submit(self.tokenize, batch))
                if len(ahead) > BATCHES_AHEAD:
                    yield from ahead.popleft().result()
            while ahead:
                yield from ahead.popleft().result()
        if not cores:
            return
        with ExitStack() as stack:
            pool = _Pool(self, cores, stack)
            count = 1 if reader.is_extracted else min(math.ceil(cores / CORES_PER_READER), MAX_READERS)
            shares = range(self.share, len(cursors), self.shares)[:count]
            readers = [replace(reader, cursors=cursors, share=n, shares=self.shares * count) for n in shares]
            yield from merge([pool.tokenized(reader) for reader in readers])

    def _processes(self, cursors: list[Cursor]) -> int:
        """How many processes should tokenize what follows `cursors`."""
        if self.stream.of_tokens or sum(cursor.offset for cursor in cursors) < SMALL_CHARS:
            return 0
        from joblib import cpu_count  # it respects the CPU affinity and a container's quota

        return cores if (cores := cpu_count()) > FEW_CORES else 0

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

    def tokenize_pickled(self, batch: bytes) -> list[Entry]:
        return self.tokenize(pickle.loads(batch))


@dataclass
class _Reader:
    stream: Stream
    cursors: list[Cursor]
    share: int
    shares: int

    @property
    def is_extracted(self) -> bool:
        """Then it is read in this process, since another would have to extract the archive again."""
        return any(file.locate for file in self.stream.files)

    @cached_property
    def entries(self) -> Generator[Entry, None, None]:
        return self.stream.entries(self.cursors, self.share, self.shares)

    def __call__(self, chars: int) -> bytes:
        """The next batch. It is pickled, so that the process that passes it on need not look inside."""
        batch = _take_batch(self.entries, chars)
        return pickle.dumps(batch) if batch else b""

    def close(self) -> None:
        self.entries.close()


class _Pool:
    """A tokenizing process for each core, fed by any number of readers. All end when `stack` closes."""

    def __init__(self, job: Assignment, cores: int, stack: ExitStack) -> None:
        self._job, self._cores, self._threads = job, cores, stack.enter_context(ExitStack())
        self._processes = stack  # they end first, so that no thread still waits for one
        self._batches, self._long_batches = self._executor(cores), self._executor(BATCHES_AHEAD)
        self._idle: SimpleQueue[Process] = SimpleQueue()
        function = pickle.dumps(job.tokenize_pickled)
        for _ in range(cores):
            self._idle.put(stack.enter_context(closing(Process(function))))

    def tokenized(self, reader: _Reader) -> Iterator[Entry]:
        """The reader starts at once, and stays far enough ahead to fill the cores alone."""
        read: Callable[[int], bytes]
        if reader.is_extracted:
            read = self._threads.enter_context(closing(reader))
        else:
            read = self._processes.enter_context(closing(Process(pickle.dumps(reader))))
        reading, submitted = self._executor(1), self._submitted(read)
        ahead = deque(reading.submit(next, submitted, None) for _ in range(2 * self._cores + 2))

        def entries() -> Iterator[Entry]:
            while batch := ahead.popleft().result():
                ahead.append(reading.submit(next, submitted, None))
                yield from batch.result()

        return entries()

    def _submitted(self, read: Callable[[int], bytes]) -> Iterator[Future[list[Entry]]]:
        while batch := read(BATCH_CHARS):
            if len(batch) < LONG_BYTES:
                yield self._batches.submit(self._tokenize, batch)
                continue
            yield self._long_batches.submit(self._job.tokenize_pickled, batch)
            for _ in range(len(batch) // LONG_BYTES):  # it counts as many, so that memory stays bounded
                yield self._long_batches.submit(list)

    def _tokenize(self, batch: bytes) -> list[Entry]:
        process = self._idle.get()
        try:
            return process(batch)
        finally:
            self._idle.put(process)

    def _executor(self, threads: int) -> ThreadPoolExecutor:
        executor = ThreadPoolExecutor(threads)
        self._threads.callback(executor.shutdown, cancel_futures=True)
        return executor


def _take_batch(entries: Iterator[Entry], chars: int) -> list[Entry]:
    batch = []
    for entry in entries:
        batch.append(entry)
        chars -= entry.cursor.offset - entry.offset
        if chars <= 0 or len(batch) >= BATCH_ENTRIES:
            break
    return batch


class Workers:
    """Rank 0 sends an `Assignment` to a rank of each node, asks for its batches, and tells all the result."""

    def __init__(self, group: Any = None, nodes: Sequence[object] = (None,)) -> None:
        self._group, self._size = group, len(nodes)
        self._working = [rank for rank, node in enumerate(nodes) if nodes.index(node) == rank]
        self.rank: int = group.rank() if group else 0

    def tokenized(self, job: Assignment) -> Generator[Entry, None, None]:
        """On rank 0: the entries of all ranks, merged into the order of the stream."""
        job = replace(job, shares=len(self._working))
        for share, rank in enumerate(self._working[1:], 1):
            self._send(replace(job, share=share), rank)
        with closing(job.tokenized()) as own:
            yield from merge([own, *map(self._entries_of, self._working[1:])])

    def finish(self, outcome: TokenStore | DataError) -> None:
        for rank in range(1, self._size):
            self._send(outcome, rank)

    def serve(self) -> TokenStore:
        """On the other ranks: work until rank 0 finishes. Return the store, or raise rank 0's error."""
        with ExitStack() as job:
            while not isinstance(message := self._receive(0), TokenStore):
                if isinstance(message, DataError):
                    raise message
                if isinstance(message, Assignment):
                    job.close()  # a prepare that begins again sends a second one
                    entries = job.enter_context(closing(message.tokenized()))
                else:
                    self._send(_take_batch(entries, 16 * BATCH_CHARS), 0)
            return message

    def _entries_of(self, rank: int) -> Iterator[Entry]:
        while True:
            self._send("next", rank)
            if not (batch := self._receive(rank)):
                return
            yield from batch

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
    if world_size() == 1 or "MASTER_ADDR" not in os.environ:
        yield Workers()
        return
    from torch import distributed

    timeout = timedelta(days=20)  # some ranks wait for the whole prepare
    if distributed.is_initialized():
        group = distributed.new_group(backend="gloo", timeout=timeout)
    else:
        distributed.init_process_group("gloo", timeout=timeout)
        group = distributed.group.WORLD
    try:
        # Ranks that are bound to different cores count as different nodes.
        node = socket.gethostname(), node_rank(), os.sched_getaffinity(0)
        nodes = [None] * distributed.get_world_size(group)
        distributed.all_gather_object(nodes, node, group)
        yield Workers(group, nodes)
    finally:
        distributed.destroy_process_group(group)
