"""A program that follows the manual of 059d428 keeps working, or CHANGELOG.md has its upgrade step."""

import json
from pathlib import Path
from pkgutil import resolve_name

import pytest
import test_manual
from test_manual import ROOT, made  # noqa: F401

from lrplan.cli.app import build_app

MANUAL = json.loads((Path(__file__).with_name("fixtures") / "manual-059d428.json").read_text())
CHANGELOG = (ROOT / "CHANGELOG.md").read_text()
UPGRADES = {"--lr-multiplier 0.7 --cooldown": "--lr-multiplier 0.7 --to-cooldown"}


@pytest.mark.parametrize("command", MANUAL["flags"])
def test_every_flag_stays_or_has_its_upgrade_step(command):
    arguments = build_app(command)[command].assemble_argument_collection()
    gone = set(MANUAL["flags"][command].split()) - {argument.name for argument in arguments}
    assert [flag for flag in gone if f"`{command} {flag}`" not in CHANGELOG] == []


def test_every_python_name_stays():
    assert None not in map(resolve_name, MANUAL["names"])


@pytest.mark.slow  # test_manual.py runs those that the manual still shows
@pytest.mark.parametrize("name", MANUAL["pages"])
def test_every_command_and_snippet_runs(name, cli, store, made, tmp_path, monkeypatch):  # noqa: F811
    text = "".join(f"{line}\n" for block in MANUAL["pages"][name] for line in block)
    for old, new in UPGRADES.items():
        text = text.replace(old, new)
    (page := tmp_path / f"{name}.md").write_text(text)
    if name == "mixtures":
        monkeypatch.setattr(test_manual, "MIXTURES", page)
        test_manual.test_each_stores_loss_follows_its_share_in_the_example_of_mixtures(
            cli, tmp_path, monkeypatch
        )
    else:
        test_manual.test_a_pages_commands_and_snippets_run(page, cli, store, made, tmp_path, monkeypatch)
