from typing import Annotated

from lrplan.cli.flags import Average, Device, Json, OtherStore, RunFolder, Step, about
from lrplan.cli.render.output import escaped, print_json
from lrplan.records.ranks import is_first_process


class Text(str):
    """A flag's value as it was typed. In a `str`, a leading ~ would be taken for the home folder."""


def sample(
    run: RunFolder,
    /,
    *,
    prompt: Annotated[
        Text,
        about(
            "The start of a document, for the model to continue.",
            "none, so the model begins one",
            allow_leading_hyphen=True,
            converter=lambda _, tokens: tokens[0].value,
        ),
    ] = Text(),  # noqa: B008 (a string never changes)
    max_new_tokens: Annotated[int, about("Stop after this many, if the document has not ended.")] = 200,
    temperature: Annotated[float, about("0 always takes the likeliest token.")] = 0.8,
    top_p: Annotated[float, about("Draw from the likeliest tokens that have this probability in all.")] = 1.0,
    top_k: Annotated[int, about("Draw from this many of the likeliest tokens. 0 means all.")] = 0,
    seed: Annotated[int, about("Another seed gives another text.")] = 0,
    step: Step = None,
    average: Average = 1,
    data: OtherStore = None,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Print the text with which a run's model continues a prompt."""
    from lrplan.train.export.sampling import Decoding, continue_text
    from lrplan.train.export.trained import Trained
    from lrplan.train.launch import say_once

    if not is_first_process():
        return
    decoding = Decoding(max_new_tokens, temperature, top_p, top_k, seed)
    result = continue_text(Trained.open(run, step, average), prompt, decoding, data, device)
    if json:
        return print_json(result._asdict())
    print(escaped(prompt + result.text), flush=True)
    why = "The model ended the document" if result.ended else "Stopped at --max-new-tokens"
    say_once(f"{why}. New tokens: {len(result.ids):,}.")
