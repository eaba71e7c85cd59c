"""`lrplan dashboard`"""

from lrplan.cli.render.output import print_json


def dashboard(project: str, /, *, name: str = "lrplan", json: bool = False) -> None:
    """Save a ready workspace in a wandb project, and print its address.

    It is added as a new saved view; the project's other views stay as they are.

    Parameters
    ----------
    project
        PROJECT or ENTITY/PROJECT, as given to --wandb.
    name
        The name of the view.
    json
        Print one JSON object.
    """
    from lrplan.train.tracking.workspace import save_workspace

    url = save_workspace(project, name)
    print_json({"url": url}) if json else print(url)
