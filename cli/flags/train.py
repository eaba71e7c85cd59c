"""The flags of the commands that train, made from the settings that train/settings/config.py declares."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar

from cyclopts import Group, Parameter

from lrplan.cli.flags import Json, about
from lrplan.train.settings.config import Branching, Changes, Extension, Mix, Preset, Recipe, RunSettings
from lrplan.train.sweep.axes import Grid, MixtureTarget, ScaleTarget

T = TypeVar("T", bound=type)


def flags_of(*declared: type, title: str, sort_key: int) -> Callable[[T], T]:
    """Give a class a flag for each setting. None means not given: a file, a preset or a parent decides."""

    def fill(cls: T) -> T:
        for each in (each for settings in declared for each in fields(settings)):
            known, kind = each.metadata, each.metadata["rule"].flag_type
            options = {"metavar": known["metavar"]}
            options |= {"negative": None, "negative_bool": "no-"} if kind is bool else {}
            options |= {"consume_multiple": True} if kind == list[str] else {}
            cls.__annotations__[each.name] = Annotated[
                kind | None, about(known["help"], known["shown"], **options)
            ]
            setattr(cls, each.name, None)
        dataclass(kw_only=True, eq=False, repr=False)(cls)
        return Parameter(name="*", group=Group(title, sort_key=sort_key))(cls)

    return fill


@flags_of(Grid, title="The grid", sort_key=0)
class GridFlags: ...


@flags_of(ScaleTarget, title="The target", sort_key=0)
class TargetFlags: ...


@flags_of(MixtureTarget, title="The target", sort_key=0)
class MixtureFlags: ...


@flags_of(Extension, title="The extension", sort_key=0)
class ExtensionFlags: ...


@flags_of(Branching, title="The branch", sort_key=0)
class BranchFlags: ...


@flags_of(Mix, title="A mixture", sort_key=0)
class MixFlags: ...


@flags_of(Changes, title="Changes to the recipe, from the branch step on", sort_key=1)
class ChangeFlags: ...


@flags_of(Preset, Recipe, title="Recipe (fixed for the life of a run; the defaults are 124m's)", sort_key=1)
class RecipeFlags: ...


@flags_of(RunSettings, title="Run (may change at a resume; a branch starts with its parent's)", sort_key=2)
class RunFlags: ...


def gather(config: Path | None, *groups: Any) -> dict[str, Any]:
    """The settings of the config file, overridden by the flags that were given."""
    from lrplan.train.settings.config_file import with_file

    values = {key: value for group in groups for key, value in asdict(group).items()}
    # A list is several words after one flag, as in `--betas 0.9 0.95`.
    given = {k: " ".join(v) if isinstance(v, list) else v for k, v in values.items() if v is not None}
    return with_file(config, values, given)


@Parameter(name="*", group=Group("Dry run and output", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class DryRunFlags:
    dry_run: Annotated[
        bool, about("Check the settings, the data and the disk, say what the run takes, and train nothing.")
    ] = False
    processes: Annotated[int | None, about("With --dry-run: the number of processes to estimate for.")] = None
    json: Json = False
