"""How a flag states its help and default, and the flags and groups of flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter


def about(help: str, default: str = "", **options: Any) -> Parameter:
    """`default` is what the help shows as `[default: ...]` for a flag whose None means "not given"."""
    return Parameter(help=help, show_default=(lambda _: default) if default else None, **options)


Json = Annotated[bool, about("Print the result as one JSON object.")]
Logs = Annotated[str, about("Run folders, a sweep's folder, or the logs of another trainer.", name="LOG")]
WhichRun = Annotated[
    str | None,
    about(
        "Among several logs: a path, or a part of a name. `report` also takes a number or label of its page.",
        "the longest",
        converter=lambda _, tokens: tokens[0].value,  # cyclopts would take a run named none for None
    ),
]
FromStep = Annotated[int | None, about("The step to branch at.", "where the cooldown begins, else the end")]
Ramp = Annotated[
    int | None, about("Steps to reach the new learning rate.", "0, but auto ramps after a decay")
]
WeightDecay = Annotated[float | None, about("AdamW's, where the log does not state it. The advice uses it.")]
TokensPerStep = Annotated[float | None, about("The tokens in one update.", "the log's")]
RunFolder = Annotated[Path, about("The run's folder. It is never written to.")]
Step = Annotated[int | None, about("The checkpoint to take.", "the newest")]
Average = Annotated[int, about("Take the mean of this many checkpoints, the last ones up to --step.")]
Device = Annotated[Literal["auto", "cuda", "cpu"], about("As for `train`.")]
Store = Annotated[Path | None, about("A token store from `lrplan prepare`. For several, give --mix.")]
OtherStore = Annotated[Path | None, about("A token store with the run's tokenizer.", "the run's own")]
Config = Annotated[
    Path | None, about("A TOML file of settings, with _ for - in their names. Flags override it.")
]
