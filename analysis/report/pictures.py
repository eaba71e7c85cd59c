"""Write a matplotlib figure to a file."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from lrplan.records.outputs import write_output


def save_picture(figure: Figure, file: Path) -> None:
    """In the format of the file's suffix. The file is complete or absent."""
    picture = io.BytesIO()
    figure.savefig(picture, format=file.suffix[1:].lower(), dpi=110)
    write_output(file, picture.getvalue())
