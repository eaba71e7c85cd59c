"""The flags of the commands that train, made from the settings that train/settings/config.py declares."""

from dataclasses import asdict, dataclass, fields, make_dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from lrplan.cli.flags import Json, about
from lrplan.train.settings.config import Branching, Changes, Extension, Mix, Preset, Recipe, RunSettings
from lrplan.train.sweep.axes import Grid, MixtureTarget, ScaleTarget


def flags_of(title: str, sort_key: int, *declared: type) -> type:
    """A class with a flag for each setting. None means not given: a file, a preset or a parent decides."""
    flags = []
    for each in (each for settings in declared for each in fields(settings)):
        known, kind = each.metadata, each.metadata["rule"].flag_type
        options = {"metavar": known["metavar"]}
        options |= {"negative": None, "negative_bool": "no-"} if kind is bool else {}
        options |= {"consume_multiple": True} if kind == list[str] else {}
        hint = Annotated[kind | None, about(known["help"], known["shown"], **options)]  # type: ignore[valid-type]
        flags.append((each.name, hint, None))
    made = make_dataclass("Flags", flags, kw_only=True, eq=False, repr=False)
    made.__module__ = __name__  # cyclopts does not look into a class of the standard library
    return Parameter(name="*", group=Group(title, sort_key=sort_key))(made)


GridFlags: Any = flags_of("The grid", 0, Grid)
TargetFlags: Any = flags_of("The target", 0, ScaleTarget)
MixtureFlags: Any = flags_of("The target", 0, MixtureTarget)
ExtensionFlags: Any = flags_of("The extension", 0, Extension)
BranchFlags: Any = flags_of("The branch", 0, Branching)
MixFlags: Any = flags_of("A mixture", 0, Mix)
ChangeFlags: Any = flags_of("Changes to the recipe, from the branch step on", 1, Changes)
RecipeFlags: Any = flags_of("Recipe (fixed for a run's life; the defaults are 124m's)", 1, Preset, Recipe)
RunFlags: Any = flags_of("Run (may change at a resume; a branch starts with its parent's)", 2, RunSettings)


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
