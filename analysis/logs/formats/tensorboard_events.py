"""TensorBoard's event files, read with protobuf alone."""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lrplan.analysis.logs.columns import ColumnSelection
from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.log import Log

SPLIT_FOLDERS = {"train", "training", "val", "valid", "validation", "eval", "training_eval", "test"}

# The fields that scalars need, with their numbers in TensorFlow's event.proto, summary.proto and
# tensor.proto. A type that ends in * is repeated.
_MESSAGES = {
    "Event": {"wall_time": (1, "double"), "step": (2, "int64"), "summary": (5, "Summary")},
    "Summary": {"value": (1, "Value*")},
    "Value": {"tag": (1, "bytes"), "simple_value": (2, "float"), "tensor": (8, "Tensor")},
    "Tensor": {
        "dtype": (1, "int32"),
        "content": (4, "bytes"),
        "floats": (5, "float*"),
        "doubles": (6, "double*"),
    },
}
_DTYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<f4"), 2: np.dtype("<f8")}


def is_event_file(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(64)
    return "tfevents" in path.name or (b"brain.Event:" in head and head[4:8] == bytes(4))


def read_events(files: list[Path], source: Path, choice: ColumnSelection) -> Log:
    """One run from its event files. Each restart adds a file, and a split may have a folder of its own."""
    log = Log(str(source), (source if source.is_dir() else source.parent).resolve().name, choice)
    for file in sorted(files, key=lambda file: (file.name, file)):  # the name holds the starting time
        check_size(file)
        split = file.parent.name
        prefix = f"{split}/" if split in SPLIT_FOLDERS and source not in (file, file.parent) else ""
        for event in _events(file, log):
            for value in event.summary.value:
                number = _scalar(value)
                if number is not None:
                    tag = prefix + value.tag.decode(errors="replace")
                    log.add({tag: number, "step": event.step, "wall time": event.wall_time})
    return log


def _events(path: Path, log: Log) -> Iterator[Any]:
    """A record is a length, its checksum, an event and its checksum."""
    from google.protobuf.message import DecodeError

    parse = _event_class().FromString
    left = path.stat().st_size
    with path.open("rb") as file:
        while left > 0:
            (length,) = struct.unpack("<Q4x", file.read(12).ljust(12, b"\0"))
            if length == 0 or length + 16 > left:
                log.notes.append(f"Left out the last {left:,} bytes of {path.name}: a record is cut off.")
                return
            try:
                yield parse(file.read(length + 4)[:-4])
            except DecodeError:
                raise LogError(f"{path} is damaged {left:,} bytes before its end. Copy it again.") from None
            left -= length + 16


def _scalar(value: Any) -> float | None:
    if value.HasField("simple_value"):
        return _single(value.simple_value)
    tensor = value.tensor
    dtype = _DTYPES.get(tensor.dtype)
    if dtype is None:
        return None
    packed = len(tensor.content) == dtype.itemsize
    numbers = np.frombuffer(tensor.content, dtype) if packed else [*tensor.floats, *tensor.doubles]
    if len(numbers) != 1:
        return None
    return _single(numbers[0]) if dtype.itemsize == 4 else float(numbers[0])


def _single(number: float) -> float:
    """The shortest decimal for a 32-bit float, so that a rate of 0.001 does not become 0.0010000000475."""
    return float(str(np.float32(number)))


@cache
def _event_class() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="event.proto")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, kind) in fields.items():
            label = kinds.LABEL_REPEATED if kind.endswith("*") else kinds.LABEL_OPTIONAL
            field = message.field.add(name=field_name, number=number, label=label)
            if kind[0].isupper():
                field.type, field.type_name = kinds.TYPE_MESSAGE, kind.rstrip("*")
            else:
                field.type = getattr(kinds, f"TYPE_{kind.rstrip('*').upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))
