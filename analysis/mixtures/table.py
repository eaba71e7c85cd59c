"""A table with one run a row, and the columns mix/NAME and val_loss/NAME."""

import math
import re
from itertools import zip_longest
from pathlib import Path
from statistics import median

from lrplan.analysis.logs.curve import LogError
from lrplan.analysis.logs.formats.table import CsvFile, table_header
from lrplan.analysis.logs.formats.text import check_size
from lrplan.analysis.logs.numbers import GAPS, read_number
from lrplan.analysis.logs.series import MAX_LOSS
from lrplan.analysis.mixtures.fit import FEWEST_MIXTURES, MixedRun
from lrplan.analysis.sweeps.scale.recipe import as_setting
from lrplan.analysis.sweeps.scale.table import DIVERGED, MAX_BYTES, column_named
from lrplan.records.tables import Header

_COLUMN = re.compile(r"(mix|val[_ ]loss|task[_ ]loss) ?/ ?(.+)", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"seed|repeat|date\b|time|note|comment|status|loss|^$", re.IGNORECASE)
_SAME_TOTAL = 0.03  # rounded shares do not add up exactly


def read_mixtures(path: Path) -> list[MixedRun]:
    """A loss is NaN where its cell is empty, or says that the run diverged."""
    check_size(path, MAX_BYTES, "a table of runs")
    if (header := table_header(path, _known_columns)) is None:
        raise LogError(f"{path} needs a column mix/NAME for each store, and val_loss/NAME for each loss.")
    columns = {at: found for at, name in enumerate(header.names) if (found := _COLUMN.fullmatch(name))}
    keys = {at: (found[1].lower().replace(" ", "_"), found[2]) for at, found in columns.items()}
    stores = {name.casefold(): name for kind, name in keys.values() if kind == "mix"}
    for at, (kind, name) in keys.items():  # the fit pairs a store with its loss by their name
        if kind == "val_loss" and ("mix", name) not in keys.values():
            keys[at] = kind, stores.get(name.casefold(), name)
    if twice := [columns[at][0] for at, key in keys.items() if list(keys.values()).count(key) > 1]:
        raise LogError(f"{path} has the column {twice[0]} twice. Rename or remove one.")
    table, runs, totals = CsvFile(path, header, list(columns)), [], {}
    by_column = zip_longest(header.names, *table.rows(), fillvalue="")
    settings = [at for at, column in enumerate(by_column) if at not in columns and _is_setting(*column)]
    for row in table.rows():
        cells = [cell for cell, _ in zip_longest(row, header.names, fillvalue="")]
        values = {key: _number(table, cells[at], *key) for at, key in keys.items()}
        weights = {name: value for (kind, name), value in values.items() if kind == "mix"}
        losses = {f"{kind}/{name}": value for (kind, name), value in values.items() if kind != "mix"}
        totals[table.line] = total = sum(weights.values())
        setup = ", ".join(f"{header.names[at]} {as_setting(cells[at])}" for at in settings)
        shares = {name: weight / (total or 1) for name, weight in weights.items()}
        runs.append(MixedRun(shares, losses, setup))
    usual = median(totals.values() or [0]) or 1
    if odd := [line for line, total in totals.items() if abs(total / usual - 1) > _SAME_TOTAL]:
        raise LogError(
            f"{path}, line {odd[0]}: the shares add up to {totals[odd[0]]:g}, and those of other rows to "
            f"{usual:g}. Correct them, or add the mix/NAME column that is missing."
        )
    return runs


def _is_setting(name: str, *cells: str) -> bool:
    """A column that `scale` knows sets runs apart, and so does any other whose values many runs share."""
    is_shared = len(set(cells)) <= len(cells) / FEWEST_MIXTURES
    return bool(column_named(name)[0] or is_shared) and not _BOOKKEEPING.search(name)


def _known_columns(header: Header) -> int:
    kinds = [found[1].lower() == "mix" for found in map(_COLUMN.fullmatch, header.names) if found]
    return len(kinds) if any(kinds) and not all(kinds) else 0


def _number(table: CsvFile, cell: str, kind: str, name: str) -> float:
    if cell.casefold() in (GAPS if kind == "mix" else GAPS | DIVERGED):
        return 0.0 if kind == "mix" else math.nan
    text = cell.removesuffix("%").strip()
    mark = table.mark_of(text)
    try:
        value = read_number(text, mark) / (100 if cell.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not (0 <= value < 1e30 if kind == "mix" else 0 < value < MAX_LOSS):
        wanted = "a share of 0 or more" if kind == "mix" else "a loss in nats, or NaN if the run diverged"
        raise LogError(f"{table.path}, line {table.line}: {kind}/{name} is {cell!r}. Give {wanted}.")
    return value
