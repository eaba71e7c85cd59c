"""The examples in the source's docstrings."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = Path(__file__).parents[1] / ".typing" / "lrplan"
WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGES).with_suffix("").parts)
    for package in sorted(PACKAGES.iterdir())
    for file in sorted(package.rglob("*.py"))
    if ">>>" in file.read_text()
]


def test_examples_are_found_in_subfolders_too():
    assert {"scheduler.families", "analysis.forecast.predict"} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_the_docstrings_hold(name):
    result = doctest.testmod(import_module(f"lrplan.{name}"))
    assert result.attempted > 0
    assert result.failed == 0
