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
from functools import cached_property, partial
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
    start_id: int | None

    def tokenized(self) -> Generator[Entry, None, None]:
        """The job's share of the stream, with tokens in place of text."""
        cursors, ahead = self.stream.start(), deque[Future[list[Entry]]]()
        with closing(self.stream.entries()) as entries, ThreadPoolExecutor(BATCHES_AHEAD) as threads:
            while not (cores := self._processes(cursors)) and (batch := _take_batch(entries, BATCH_CHARS)):
                for entry in batch:
                    cursors[entry.lane] = entry.cursor
                ahead.append(threads.submit(self.tokenize, batch))
                if len(ahead) > BATCHES_AHEAD:
                    yield from ahead.popleft().result()
            while ahead:
                yield from ahead.popleft().result()
        if cores:
            yield from _in_processes(self, replace(self.stream, cursors=cursors), cores)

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

    @cached_property
    def entries(self) -> Iterator[Entry]:
        return self.stream.entries()

    def __call__(self, chars: int) -> bytes:
        """The next batch. It is pickled, so that the process that passes it on need not look inside."""
        batch = _take_batch(self.entries, chars)
        return pickle.dumps(batch) if batch else b""


def _in_processes(job: Assignment, stream: Stream, cores: int) -> Iterator[Entry]:
    """A tokenizing process for each core, fed by a few processes that read."""

    def executor(size: int) -> ThreadPoolExecutor:
        threads.callback((made := ThreadPoolExecutor(size)).shutdown, cancel_futures=True)
        return made

    def tokenize(batch: bytes) -> list[Entry]:
        process = idle.get()
        try:
            return process(batch)
        finally:
            idle.put(process)

    def submitted(read: Process) -> Iterator[Future[list[Entry]]]:
        while batch := read(BATCH_CHARS):
            if len(batch) < LONG_BYTES:
                yield batches.submit(tokenize, batch)
                continue
            yield long_batches.submit(job.tokenize_pickled, batch)
            for _ in range(len(batch) // LONG_BYTES):  # it counts as many, so that memory stays bounded
                yield long_batches.submit(list)

    with ExitStack() as threads, ExitStack() as processes:  # these end first, so that no thread waits for one
        batches, long_batches, idle = executor(cores), executor(BATCHES_AHEAD), SimpleQueue[Process]()
        function, shares = pickle.dumps(job.tokenize_pickled), []
        for _ in range(cores):
            idle.put(processes.enter_context(closing(Process(function))))
        for share in stream.divided(min(math.ceil(cores / CORES_PER_READER), MAX_READERS)):
            reader = processes.enter_context(closing(Process(pickle.dumps(_Reader(share)))))
            ask = partial(executor(1).submit, next, submitted(reader), None)
            # Each reader starts at once, and stays far enough ahead to fill the cores alone.
            shares.append(_in_order(deque(ask() for _ in range(2 * cores + 2)), ask))
        yield from merge(shares)


def _in_order(ahead: deque[Future[Any]], ask: Callable[[], Future[Any]]) -> Iterator[Entry]:
    """Each of `ahead` is a batch that is being read, and that gives the future of its tokens."""
    while batch := ahead.popleft().result():
        ahead.append(ask())
        yield from batch.result()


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
        is_local = any(file.unpacked for file in job.stream.files)  # no other node can open those
        own, *shares = job.stream.divided(1 if is_local else len(self._working))
        others = self._working[1 : 1 + len(shares)]
        for rank, share in zip(others, shares, strict=True):
            self._send(replace(job, stream=share), rank)
        with closing(replace(job, stream=own).tokenized()) as entries:
            yield from merge([entries, *map(self._entries_of, others)])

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
