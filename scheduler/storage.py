"""Write and read the JSON that holds a schedule's fields."""

import json
from typing import Any

from lrplan.scheduler import landmarks
from lrplan.scheduler.checks import ScheduleError, choice, count, number, per_step, show
from lrplan.scheduler.pieces import DECAYS, FORMULAS, Cooldown, Formula, Piece, Table

FORMAT = "lrplan-schedule"
VERSION = 1

Fields = tuple[int, tuple[Piece, ...], float, Cooldown | None]  # steps, pieces, after and cooldown


def dumps(schedule: Fields, tuned: Fields | None) -> str:
    document = {"format": FORMAT, "version": VERSION, **_encode(*schedule)}
    document["tuned"] = _encode(*tuned) if tuned else None
    return json.dumps(document)


def loads(text: str | bytes) -> tuple[Fields, Fields | None]:
    """The fields of a schedule, and those of the schedule that it was tuned for."""
    if not isinstance(text, str | bytes):
        raise ScheduleError(f"from_json takes JSON text, not {show(text)}. Give it a file's read_bytes().")
    try:
        document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ScheduleError(f"The schedule is not valid JSON: {error}. Give what to_json() wrote.") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ScheduleError(
            f'This JSON is not a schedule: it lacks "format": "{FORMAT}". '
            "Give what Schedule.to_json() or `lrplan plan --save-schedule` wrote."
        )
    if (version := document.pop("version", None)) != VERSION:
        raise ScheduleError(
            f"The schedule has format version {show(version)}, and this lrplan reads only {VERSION}. "
            "Upgrade lrplan."
        )
    try:
        *_, tuned = _fields("it", document, "steps", "pieces", "after", "cooldown", "tuned")
        del document["tuned"]
        return _decode("it", document), None if tuned is None else _decode("tuned", tuned)
    except ScheduleError as error:
        raise ScheduleError(f"The schedule's JSON is damaged: {error} Save the schedule again.") from None


def _encode(steps: int, pieces: tuple[Piece, ...], after: float, cooldown: Cooldown | None) -> dict[str, Any]:
    return {
        "steps": steps,
        "pieces": [_encode_piece(piece) for piece in pieces],
        "after": after,
        "cooldown": cooldown._asdict() if cooldown else None,
    }


def _encode_piece(piece: Piece) -> dict[str, Any]:
    head = {"start": piece.start, "shape": piece.shape}
    if isinstance(piece, Table):
        return head | {"factors": piece.values.tolist()}
    return head | {"span": float(piece.span), "first": piece.first, "last": piece.last}


def _fields(name: str, document: Any, *keys: str) -> list[Any]:
    if not isinstance(document, dict):
        raise ScheduleError(f"{name} is {show(document)}, not an object.")
    if missing := [key for key in keys if key not in document]:
        raise ScheduleError(f"{name} lacks the key {show(missing[0])}.")
    if unknown := [key for key in document if key not in keys]:
        raise ScheduleError(f"{name} has the unknown key {show(unknown[0])}.")
    return [document[key] for key in keys]


def _decode(name: str, document: Any) -> Fields:
    steps, listed, after, cooldown = _fields(name, document, "steps", "pieces", "after", "cooldown")
    steps = count("steps", steps, least=1)
    if not isinstance(listed, list) or not listed:
        raise ScheduleError(f"pieces is {show(listed)}, not a list of pieces.")
    pieces = tuple(_decode_piece(piece) for piece in listed)
    _check_cover(pieces, steps)
    if cooldown is not None:
        fraction, shape, final = _fields("cooldown", cooldown, *Cooldown._fields)
        fraction, final = number("fraction", fraction, 0, 1), number("final", final, 0, 1)
        cooldown = Cooldown(fraction, choice("shape", shape, DECAYS), final)
    return steps, pieces, number("after", after, 0), cooldown


def _decode_piece(document: Any) -> Piece:
    shapes = (*FORMULAS, Table.shape)
    if isinstance(document, dict) and choice("a piece's shape", document.get("shape"), shapes) == Table.shape:
        start, _, factors = _fields("a table", document, "start", "shape", "factors")
        return Table(count("start", start), per_step("factors", factors).tobytes())
    start, shape, span, first, last = _fields("a piece", document, "start", "shape", "span", "first", "last")
    first, last = number("first", first, 0), number("last", last, 0)
    if (shape == "constant" and first != last) or (shape == "exponential" and 0 in (first, last)):
        raise ScheduleError(f"no {shape} piece goes from {show(first)} to {show(last)}.")
    return Formula(count("start", start), shape, number("span", span, 1), first, last)


def _check_cover(pieces: tuple[Piece, ...], steps: int) -> None:
    """Every step must belong to one piece that has a factor for it."""
    if pieces[0].start != 0:
        raise ScheduleError(f"the first piece starts at step {pieces[0].start}, not 0.")
    for piece, stop in landmarks.spans(pieces, steps):
        length = stop - piece.start
        if isinstance(piece, Table):
            fits = length == piece.values.size
        elif stop == steps and piece.shape in DECAYS and piece.shape != "cosine":
            # Only a cosine is ever meant to end above its floor: any other was cut by an edit of `steps`.
            fits = piece.start + piece.span == steps
        else:
            fits = length > 0 and (length <= piece.span or piece.shape in ("constant", "inv_sqrt"))
        if not fits:
            raise ScheduleError(f"the {piece.shape} piece at step {piece.start} cannot end at step {stop}.")
    if landmarks.peak(pieces, steps) == 0:
        raise ScheduleError("all its factors are zero.")
