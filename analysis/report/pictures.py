"""The colours of matplotlib figures, and how one is saved."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from lrplan.records.outputs import write_output

# Okabe and Ito's colours, each with a dash of its own, so that no reader has to rely on colour.
STYLES = (("#000000", "-"), ("#E69F00", "--"), ("#0072B2", "-."), ("#009E73", ":"), ("#CC79A7", (0, (6, 1))))


def picture_of(figure: Figure, format: str = "png") -> bytes:
    figure.savefig(picture := io.BytesIO(), format=format, dpi=110)
    return picture.getvalue()


def save_picture(figure: Figure, file: Path) -> None:
    """In the format of the file's suffix. The file is complete or absent."""
    write_output(file, picture_of(figure, file.suffix[1:].lower()))
