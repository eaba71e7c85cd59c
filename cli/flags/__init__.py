"""How a flag states its help and default, and the flags and groups of flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter, validators

_PICTURE = validators.Path(ext=(".png", ".svg", ".pdf"))


def about(help: str, default: str = "", **options: Any) -> Parameter:
    """`default` is what the help shows as `[default: ...]` for a flag whose None means "not given"."""
    return Parameter(help=help, show_default=(lambda _: default) if default else None, **options)


Json = Annotated[bool, about("Print the result as one JSON object.")]
Logs = Annotated[str, about("Run folders, a sweep's folder, or the logs of another trainer.", name="LOG")]
Plot = Annotated[Path | None, about("Draw the result in this .png, .svg or .pdf file.", validator=_PICTURE)]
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
