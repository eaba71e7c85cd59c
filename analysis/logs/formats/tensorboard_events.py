"""TensorBoard's event files."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.analysis.logs.columns import ReadOptions
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.log import Log

SPLIT_FOLDERS = {"train", "training", "val", "valid", "validation", "eval", "training_eval", "test"}

_DTYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<f4"), 2: np.dtype("<f8")}  # DT_FLOAT and DT_DOUBLE


def read_file(path: Path, options: ReadOptions) -> list[Log] | None:
    with path.open("rb") as file:
        head = file.read(64)
    is_events = "tfevents" in path.name or (b"brain.Event:" in head and head[4:8] == bytes(4))
    return [_read_events([path], path, options)] if is_events else None


def read_folder(folder: Path, options: ReadOptions) -> list[Log] | None:
    places = [folder, *(folder / name for name in SPLIT_FOLDERS)]
    files = [file for place in places for file in place.glob("*tfevents*") if file.is_file()]
    return [_read_events(files, folder, options)] if files else None


def _read_events(files: list[Path], source: Path, options: ReadOptions) -> Log:
    """One run from its event files. Each restart adds a file, and a split may have a folder of its own."""
    log = Log(str(source), (source if source.is_dir() else source.parent).resolve().name, options)
    for file in sorted(files, key=lambda file: (file.name, file)):  # the name holds the starting time
        split = file.parent.name
        prefix = f"{split}/" if split in SPLIT_FOLDERS and source not in (file, file.parent) else ""
        for event in _events(file, log):
            for value in event.summary.value:
                number = _scalar(value)
                if number is not None:
                    log.add({prefix + value.tag: number, "step": event.step, "wall time": event.wall_time})
    return log


def _events(path: Path, log: Log) -> Iterator[Any]:
    """A record is a length, its checksum, an event and its checksum."""
    from google.protobuf.message import DecodeError
    from tensorboard.compat.proto.event_pb2 import Event

    # Not TensorBoard's loader, which stops at the first flipped bit and does not say so.
    left = path.stat().st_size
    with path.open("rb") as file:
        while left > 0:
            (length,) = struct.unpack("<Q4x", file.read(12).ljust(12, b"\0"))
            if length == 0 or length + 16 > left:
                log.note("cut_off", f"Left out the last {left:,} bytes of {path.name}: a record is cut off.")
                return
            try:
                yield Event.FromString(file.read(length + 4)[:-4])
            except DecodeError:
                raise LogError(f"{path} is damaged {left:,} bytes before its end. Copy it again.") from None
            left -= length + 16


def _scalar(value: Any) -> float | None:
    """The shortest decimal for its type, so that an LR of 0.001 does not become 0.0010000000475."""
    if value.HasField("simple_value"):
        return float(str(np.float32(value.simple_value)))
    tensor = value.tensor
    dtype = _DTYPES.get(tensor.dtype)
    numbers = [*tensor.float_val, *tensor.double_val]
    if dtype is not None and len(tensor.tensor_content) == dtype.itemsize:
        numbers = list(np.frombuffer(tensor.tensor_content, dtype))
    return float(str(dtype.type(numbers[0]))) if dtype is not None and len(numbers) == 1 else None
