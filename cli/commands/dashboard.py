from typing import Annotated

from lrplan.cli.flags import Json, about
from lrplan.cli.render.output import answer


def dashboard(
    project: Annotated[str, about("PROJECT or ENTITY/PROJECT, as given to --wandb.")],
    /,
    *,
    name: Annotated[str, about("The name of the view.")] = "lrplan",
    json: Json = False,
) -> None:
    """Save a ready workspace in a wandb project, and print its address.

    It is added as a new saved view; the project's other views stay as they are.
    """
    from lrplan.train.tracking.workspace import save_workspace

    url = save_workspace(project, name)
    answer(json, {"url": url}, url)
