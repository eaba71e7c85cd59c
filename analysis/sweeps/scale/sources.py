"""From sweep folders, runs, logs and tables to trials whose losses compare."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from lrplan.analysis.logs.columns import is_training
from lrplan.analysis.logs.curve import LogError, LossCurve
from lrplan.analysis.logs.health import health_of
from lrplan.analysis.logs.read import read_curves
from lrplan.analysis.logs.schedule_fit.kind import kind_of
from lrplan.analysis.logs.setup import SIZES, USUAL, notes_on_setup, setup_of_run
from lrplan.analysis.notes import Note
from lrplan.analysis.sweeps.endings import LogReader, ending_of, find_runs
from lrplan.analysis.sweeps.fit import UNFINISHED, base_lr, last_loss, left_out, reached_end
from lrplan.analysis.sweeps.scale.recipe import choose_setup, ignored_columns, stated, with_recipe
from lrplan.analysis.sweeps.scale.table import COLUMNS, read_table
from lrplan.analysis.sweeps.scale.trials import AXES, NAMES, Trial, Trials
from lrplan.analysis.sweeps.scale.validation import check_lowest_losses, check_units, too_high
from lrplan.analysis.wording import counted
from lrplan.models.config import ModelConfig
from lrplan.records import Run
from lrplan.records.files import user_path
from lrplan.records.run import run_folder
from lrplan.records.stages import describe_value

Source = str | os.PathLike[str] | LossCurve | Mapping[str, Any]

_RECIPE = ("schedule", "cooldown", "shape", "final", "cycle", "seq_len", "betas", "clip", "skip_spikes")
_ANY_SOURCE = ("optimizer", "seq_len")  # that tables, logs and our runs state alike
_STAGED = "whose recipe changed during training"
_RESHAPED = "whose shape differs from that of most runs of the same width and depth"
_NUMBERS = Trial._fields[:6]


class Gathered(NamedTuple):
    trials: Trials
    notes: tuple[Note, ...]


def gather_runs(sources: Source | Iterable[Source], read_logs: LogReader = read_curves) -> Gathered:
    single = isinstance(sources, str | os.PathLike | LossCurve | Mapping)
    listed: Any = [sources] if single else sources
    found, runs = _Found(), []
    for number, source in enumerate(listed, 1):
        if isinstance(source, Mapping):
            found.tables[None].append(_from_mapping(source, f"Row {number}"))
        elif isinstance(source, LossCurve) or not found.add_table(user_path(source, may_be_url=True)):
            runs.append(source)
    for run in find_runs(runs, read_logs):
        found.add_run(run) if isinstance(run, Run) else found.add_curve(run)
    return found.gathered()


def _from_mapping(row: Mapping[str, Any], where: str) -> Trial:
    try:
        numbers = {key: float(row[key]) for key in _NUMBERS if key not in AXES or row.get(key) is not None}
    except (KeyError, TypeError, ValueError):
        raise LogError(f"{where} needs {COLUMNS}, and any setting, as numbers.") from None
    rest = {str(k): "" if v is None or v != v else str(v) for k, v in row.items() if k not in _NUMBERS}
    return with_recipe(Trial.of(numbers).checked(where), rest)


def _with_setup(trial: Trial, setup: Mapping[str, object]) -> Trial:
    return trial._replace(recipe=tuple((key, str(value)) for key, value in setup.items()))


class _Found:
    def __init__(self) -> None:
        self.tables: dict[Path | None, list[Trial]] = defaultdict(list)  # the mappings are one, with no path
        self.logged: list[Trial] = []
        self.diverged: list[Trial] = []  # logs that stopped anywhere, so that their schedule may be unknown
        self.own: list[tuple[Trial, ModelConfig]] = []
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.notes: list[Note] = []

    def add_table(self, path: Path) -> bool:
        table = read_table(path) if path.is_file() and not run_folder(path) else None
        if table and path.resolve() not in self.tables:
            self.tables[path.resolve()] = table[0]
            self.notes += table[1]
        return bool(table)

    def add_run(self, run: Run) -> None:
        ending, folder = ending_of(run), run.path
        if run.is_branch:
            self.left_out["that continued another run"].append(folder.name)
        elif len(run.stages) > 1:
            self.left_out[_STAGED].append(folder.name)
        elif ending.state != "unfinished":
            model, stage, tokens = run.shape, run.stages[0], run.tokens_at(run.schedule.steps)
            setup = {key: run.config.get(key) for key in _RECIPE} | setup_of_run(run)
            setup["data"] = describe_value(stage.mix) if len(stage.mix) > 1 else "from one store"
            setup["validation set"] = run.data_summary.val_fingerprint[-8:]
            numbers = model.body_parameters, tokens, run.tokens_per_step, run.lr, ending.mean(["val_loss"])
            trial = Trial(*numbers, stage.weight_decay, str(folder), warmup=run.settings.warmup)
            flops = tokens * model.flops_per_token(stage.seq_len)
            self.own.append((_with_setup(trial._replace(flops=flops), setup), model))
        else:
            self.left_out[UNFINISHED].append(folder.name)

    def add_curve(self, curve: LossCurve) -> None:
        if not (curve.parameters and curve.tokens_per_step):
            lacks = "tokens per step" if curve.parameters else "parameters"
            name, flag = curve.source or curve.name, lacks.replace(" ", "-")
            raise LogError(f"{name} does not state its {lacks}. Give --{flag}, or a table of the runs.")
        health, lr = health_of(curve), base_lr(curve)
        tokens = max(len(curve.lrs), curve.planned_steps or 0) * curve.tokens_per_step
        trial = Trial(curve.parameters, tokens, curve.tokens_per_step, lr, math.nan, curve.weight_decay)
        facts = {key: curve.setup[key] for key in (*_ANY_SOURCE, "dataset", "mix") if key in curve.setup}
        facts |= {key: value for key, value in curve.setup.items() if USUAL.get(key, value) != value}
        trial = with_recipe(trial._replace(where=curve.name or curve.source or "A curve"), facts)
        if any(change.keys for change in curve.changes):
            self.left_out[_STAGED].append(curve.name)
        elif health.kind == "diverged":
            self.diverged.append(trial)
        elif health.severe or health.kind == "spiked":
            self.left_out["that spiked or overfitted"].append(curve.name)
        elif not reached_end(curve):
            self.left_out[UNFINISHED].append(curve.name)
        else:
            kind = kind_of(curve.lrs)
            measured = "final" if curve.final_loss else "training" if is_training(curve.column) else "sampled"
            setup = {"schedule": f"{kind.shape} over {kind.cooldown:.1f} to {kind.final:.1f}"}
            setup |= {"loss": f"{measured}, in {curve.unit}"} | stated(trial)
            self.logged.append(_with_setup(trial._replace(loss=curve.final_loss or last_loss(curve)), setup))

    def _own_runs(self) -> Iterator[Trial]:
        """A size such as kv_heads may grow with the width, so a setup says only whether it is the default.

        A sweep at one --kv-heads stays whole, though at one of its widths that value is the default.
        """
        models = [model for _, model in self.own]
        unusual = {(key, getattr(each, key)) for each in models for key in {*SIZES} - each.sizes_at_default()}
        shapes: dict[object, dict[object, list[Trial]]] = defaultdict(lambda: defaultdict(list))
        for trial, model in self.own:
            setup = dict(trial.recipe)
            setup |= {key: "set" for key in SIZES if (key, getattr(model, key)) in unusual}
            by_shape = shapes[*setup.items(), model.layers, model.width]
            by_shape[model.key_heads, model.head_size, model.hidden_size].append(_with_setup(trial, setup))
        for by_shape in shapes.values():
            *others, commonest = sorted(by_shape.values(), key=len)
            yield from commonest
            for trial in chain(*others):
                self.left_out[_RESHAPED].append(Path(str(trial.folder)).name)

    def gathered(self) -> Gathered:
        trials = choose_setup([*self._own_runs(), *self.logged], notes := self.notes)
        notes += [Note("left_out", left_out(names, why)) for why, names in self.left_out.items()]
        setup = stated(trials[0]) if trials else {}
        trials += _agreeing(self.diverged, setup, setup, notes)
        notes += check_units([run for run in trials if not run.folder], "bits" not in setup.get("loss", ""))
        notes += chain(*map(check_units, self.tables.values()))
        tabled = choose_setup(_agreeing([*chain(*self.tables.values())], setup, _ANY_SOURCE, notes), notes)
        trials += tabled
        # A table's `init` names how the weights are drawn, and no checkpoint.
        optimizer = stated(tabled[0]).get("optimizer", "") if tabled else ""
        notes += [*notes_on_setup({"optimizer": optimizer, **setup}), *ignored_columns(tabled)]
        if not trials:
            raise LogError(" ".join(["There is no finished run.", *notes]))
        for axis in AXES:
            known = [trial for trial in trials if getattr(trial, axis) is not None]
            if len({getattr(trial, axis) for trial in known}) > 1 and len(known) < len(trials):
                text = f"Left out {len(trials) - len(known)} of the runs, which state no {NAMES[axis]}."
                trials, notes = known, [*notes, Note("left_out", text)]
        if len({trial.folder is None for trial in trials}) > 1:
            text = "Other trainers' runs must have the same validation set, and sizes without the embedding."
            notes.append(Note("counted", text))
        check_lowest_losses(trials)
        found = Trials.of(trials)
        return Gathered(found, (*notes, *too_high(found)))


def _agreeing(
    trials: list[Trial], setup: Mapping[str, str], keys: Iterable[str], notes: list[Note]
) -> list[Trial]:
    """Those that state no other value than `setup` for any of `keys`."""
    for key in (key for key in keys if key in setup):
        if others := [trial for trial in trials if stated(trial).get(key, setup[key]) != setup[key]]:
            text = f"Left out {counted(len(others), 'run')} whose {key} is not {setup[key]}."
            notes.append(Note("left_out", text))
            trials = [trial for trial in trials if trial not in others]
    return trials
