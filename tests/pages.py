"""Pick parts out of the pages that `plan` and `forecast` print."""

import shlex


def commands(text):
    return [shlex.split(line)[1:] for line in text.splitlines() if line.startswith("    lrplan ")]


def row(text, label):
    return next(line for line in text.splitlines() if line.startswith(label)).removeprefix(label).split()


def prose(text):
    return " ".join(text.split())
