"""A sweep as ordinary jobs, checked against the runs that its folder already holds. Nothing is written."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lrplan.data import DataOrder, TokenStore
from lrplan.data.sampling.mixture import Mixture
from lrplan.models.config import SHAPE
from lrplan.records import Run, RunError
from lrplan.records.run import RUN_FILE
from lrplan.train.jobs.branching import branch_job
from lrplan.train.jobs.job import Job, open_data, refuse_changes, train_job
from lrplan.train.jobs.pretrained import require_same_model
from lrplan.train.settings.config import RECIPE_KEYS, SCHEDULE_KEYS, TINY, TrainConfig, run_settings
from lrplan.train.settings.declare import ConfigError, flag
from lrplan.train.sweep.axes import RULES, Grid
from lrplan.train.sweep.grid import BRANCH_KEYS, NAMED, SCALES, Fork, Point, config_at
from lrplan.train.sweep.mixtures import draw_mixtures, sequences_left
from lrplan.train.sweep.share import share

MOST_RUNS = 1000


class Sweep:
    def __init__(
        self, data: Path | None, out: Path, given: dict[str, Any], flags: Sequence[str] = ()
    ) -> None:
        """`given` holds a `Grid` and the settings of `train`. Those that are `flags` come from no file."""
        if (out / RUN_FILE).exists():
            raise RunError(f"{out} holds a run. A sweep makes a folder for each run: give another --out.")
        self.out, self.given = out, dict(given)
        self.grid, mix = Grid.take_from(self.given), self.given.pop("mix", None)
        self.axes = self.grid.axes(flags)
        if (size := math.prod(map(len, self.axes.values())) * (self.grid.mixtures or 1)) > MOST_RUNS:
            raise ConfigError(f"The grid has {size:,} runs, and the limit is {MOST_RUNS:,}. Give fewer.")
        self.fork = self._fork()
        self.first_step = self.fork.step if self.fork else 0
        self.settings = (self.fork.defaults() if self.fork else {}) | self.given
        if self.fork and not (data or mix):
            mix = DataOrder.of(self.fork.run).weights
        mixtures = [open_data(None, each) for each in self.axes.get("mix", ())] or [open_data(data, mix)]
        self.stores = {str(store.path): store for each in mixtures for store in each.stores + each.idle}
        earlier = self._earlier()
        names = " ".join(run.path.name for run in earlier)
        # What the sweep has varied so far stays an axis, even if this command gives it one value.
        self.varied = {key for key in RULES if key in self.axes or f"-{key}=" in names}
        self.varied |= {key for key in SCALES if len({run.config[key] for run in earlier}) > 1}
        self.varied |= {"mix"} if self.grid.mixtures else set()
        has_lr = earlier or self.grid.refine or "lr" in self.given | self.axes
        if "init" in self.given | self.axes and not has_lr:
            raise ConfigError("Give --lrs or --lr with --init. The default learning rate is for a new model.")
        self.points = self._points(mixtures, earlier)
        self.point_in: dict[Path, Point] = {}  # by the folders of the runs that have been planned

    def _fork(self) -> Fork | None:
        path, step = self.grid.from_run, self.grid.from_step
        if path is None:
            if step is not None:
                raise ConfigError("--from-step is a checkpoint of --from-run. Give both, or neither.")
            return None
        if fixed := (self.given | self.axes).keys() & {"preset", *RECIPE_KEYS} - {*BRANCH_KEYS}:
            free = ", ".join(map(flag, BRANCH_KEYS))
            raise ConfigError(f"A branch cannot change {flag(min(fixed))}. Set only the data, {free}.")
        run = Run.open(path)
        return Fork(run, run.schedule.branch_step if step is None else step)

    def _points(self, mixtures: Sequence[Mixture], earlier: Sequence[Run]) -> list[Point]:
        axes = {key: values for key, values in self.axes.items() if key != "mix"}
        places = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
        configs = [config_at(self.settings, at, self.first_step, next(iter(earlier), None)) for at in places]
        mixes = [dict.fromkeys(sorted(self.stores), 0) | each.by_path for each in mixtures]
        mixes = self._drawn(mixes[0], self.grid.mixtures, configs) if self.grid.mixtures else mixes
        if "mix" in self.varied:  # every run measures every store, also those that only earlier runs read
            others = {path for run in earlier for path in self._point_of(run).mix} - self.stores.keys()
            mixes = [mix | dict.fromkeys(sorted(others), 0) for mix in mixes]
        named = Mixture((), (), tuple(map(TokenStore.open, mixes[0]))).named([], [])
        points: dict[object, Point] = {}
        for mix, (at, config) in itertools.product(mixes, zip(places, configs, strict=True)):
            shares = {name: mix[str(store.path)] / sum(mix.values()) for name, store in sorted(named.items())}
            values = self.settings | at | vars(config) | {"mix": shares}
            point = Point(config, mix, {key: values.get(key) for key in self.varied - {*NAMED, *SCALES}})
            points.setdefault(point.key(), point)  # lengths may round to one
        return list(points.values())

    def _drawn(self, mix: dict[str, int], count: int, configs: Sequence[TrainConfig]) -> list[dict[str, int]]:
        if len(mix) < 2:
            raise ConfigError("--mixtures needs two stores or more. Give --mix STORE=WEIGHT,STORE=WEIGHT.")
        step, seq_len = self.first_step, max(each.seq_len for each in configs)
        tokens = max((each.steps - step) * each.batch_size * each.seq_len for each in configs)
        unseen = sequences_left(mix, seq_len, self.fork and self.fork.run, step)
        by_content = {path: mix[path] for path in unseen}  # so that no folder's name decides the draw
        return draw_mixtures(by_content, count, unseen, max(tokens // seq_len, 1))

    def jobs(self, added: Sequence[Point] = ()) -> list[Job]:
        """Those of the grid and of `added`, parents first. Runs in the folder stay, under their names."""
        earlier = self._earlier()
        by_name = sorted(earlier, key=lambda run: -len(run.path.name))  # a copy's name is the longer one
        begun = {self._checked(run).key(): run for run in by_name}
        lineages: dict[object, list[Job]] = {}
        for point in sorted([*self.points, *added], key=lambda point: (point.config.seed, point.config.lr)):
            run = begun.get(point.key())
            job = self._resumed(run, point) if run else self._new(point, earlier)
            self.point_in[job.run.path] = point
            # From a fork, each length has its own cooldown, so its runs have no update in common.
            lineages.setdefault(point.key(*() if self.fork else SCHEDULE_KEYS), []).append(job)
        return [job for lineage in lineages.values() for job in share(lineage)]

    def _earlier(self) -> list[Run]:
        """The runs that began where this sweep's do, with one of its schedules. The latest comes last."""
        names = tuple(self.axes.get("schedule", [str(self.settings.get("schedule", "wsd"))]))
        files = (
            at for at in self.out.glob(f"*-steps*-lr*-seed*/{RUN_FILE}") if at.parent.name.startswith(names)
        )
        runs = [Run.open(file.parent) for file in sorted(files, key=lambda file: file.stat().st_mtime_ns)]
        if self.fork:
            origin = self.fork.run.id, self.fork.step
            return [run for run in runs if run.parent and (run.parent.id, run.parent.step) == origin]
        return [run for run in runs if not run.is_branch]

    def _point_of(self, run: Run) -> Point:
        """A store that has been moved, copied or grown has the path that this command gives it."""
        by_size = sorted(self.stores.values(), key=lambda store: store.train_tokens)  # one may hold another
        legs = DataOrder.of(run).stages[-1].legs
        mix = {str(next(filter(leg.is_in, by_size), leg).path): leg.weight for leg in legs}
        return Point(TrainConfig.from_stored(self.fork.recipe(run) if self.fork else run.config), mix, {})

    def _checked(self, run: Run) -> Point:
        """Its point. An earlier run may differ from this command's only along the axes."""
        point, order, varied = self._point_of(run), DataOrder.from_dict(run.data), self.varied
        before = vars(point.config)
        now = vars(config_at(self.settings, {key: before[key] for key in varied & before.keys()}, begun=run))
        free = {*NAMED, *varied, *(SHAPE if varied & {"preset", "init"} else ())}
        free |= TINY.keys() if "preset" in varied else set()
        refuse_changes(run.path, {key: (before[key], now[key]) for key in RECIPE_KEYS if key not in free})
        order.require_tokenizer(next(iter(self.stores.values())))
        is_measured = all(any(val.is_in(store) for val in order.validated) for store in self.stores.values())
        is_same = "mix" in varied or point.key(*RECIPE_KEYS) == self.points[0].key(*RECIPE_KEYS)
        if not (is_same and (is_measured or self.fork)):  # branches compare on their parent's data
            raise RunError(
                f"This is not the data of this sweep, so the losses would not compare: {run.path} has "
                f"{', '.join(val.path for val in order.validated)}. Give those stores or copies of them, at "
                "the same weights unless you vary the mix, or give another --out for a new sweep."
            )
        return point

    def _resumed(self, run: Run, point: Point) -> Job:
        if run.parent:  # either may have been moved
            parent = self.fork.run.path if self.fork else self.out / Path(run.parent.path).name
            run = replace(run, parent=replace(run.parent, path=str(parent.resolve())))
        config = TrainConfig.from_stored(run.config, **run_settings(self.given))
        return Job.resuming(run, config, Mixture.open(point.mix), in_sweep=True)

    def _new(self, point: Point, earlier: Sequence[Run]) -> Job:
        """For the run settings that were not given, it follows the latest run."""
        config, path, given = point.config, self.out / point.name(self.varied), run_settings(self.given)
        if earlier:
            given = run_settings(asdict(TrainConfig.from_stored(earlier[-1].config, **given, fork_steps=())))
        elif not self.fork:
            given = run_settings(asdict(config))  # a preset has some too
        given["mix"] = point.mix
        if self.fork:
            given |= {key: getattr(config, key) or 0 for key in BRANCH_KEYS}
            given |= {"from_step": self.fork.step, "to_steps": given.pop("steps")}
            job = branch_job(self.fork.run.path, path, None, given)
        else:
            job = train_job(None, path, {key: getattr(config, key) for key in RECIPE_KEYS} | given)
        if alike := [run for run in earlier if run.settings.init == config.init]:
            require_same_model(alike[-1], job.run)
        return replace(job, in_sweep=True)
