from pathlib import Path
from typing import Annotated

from lrplan.cli.flags import default
from lrplan.cli.render.demo import announce, print_result
from lrplan.cli.render.output import print_json


def demo(
    *, out: Path = Path("out/demo"), steps: Annotated[int | None, default("600")] = None, json: bool = False
) -> None:
    """Watch the whole job on the source of Python's standard library: prepare, train, plan and extend.

    It runs on the CPU, downloads nothing, and goes on where it stopped when it is given again.

    Parameters
    ----------
    out
        The folder for the token store, the runs and the plot.
    steps
        The length of the first run. The learning rate is tuned for the default.
    json
        Print the result as one JSON object.
    """
    from lrplan.train.demo import run_demo

    (print_json if json else print_result)(run_demo(out, steps, announce))
