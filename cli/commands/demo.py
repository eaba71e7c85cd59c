from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import answer


def demo(
    *,
    out: Annotated[Path, about("The folder for the token store, the runs and the plot.")] = Path("out/demo"),
    steps: Annotated[int | None, about("The length of the first run.", "400")] = None,
    json: Json = False,
) -> None:
    """Watch the whole job on the source of Python's standard library: prepare, train, plan and extend.

    It runs on the CPU, downloads nothing, and goes on where it stopped when it is given again.
    """
    from lrplan.cli.demo import run_demo
    from lrplan.cli.render.demo import result_text

    result = run_demo(out, steps)
    answer(json, result, result_text(result))
