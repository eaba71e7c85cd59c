"""The real wandb-workspaces, against a mock on loopback."""

import json

import pytest
import wandb
from wandb_mock import serve


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    wandb.teardown()  # the client reads its environment once
    with serve(monkeypatch, tmp_path) as server:
        yield server
        wandb.teardown()


def test_the_workspace_has_the_loss_on_steps_and_tokens_and_groups_families(cli, server):
    result = cli("dashboard", "llm", "--json")
    assert result.code == 0, result.err
    (view,) = server.views
    assert (view["entityName"], view["projectName"], view["displayName"]) == ("team", "llm", "lrplan")
    assert result.json["url"].startswith(f"http://127.0.0.1:{server.server_port}/team/llm?nw=")
    section = json.loads(view["spec"])["section"]
    panels = [panel["config"] for part in section["panelBankConfig"]["sections"] for panel in part["panels"]]
    drawn = {(panel["xAxis"], *panel.get("metrics", ())) for panel in panels}
    assert {"^val_loss/", "^accuracy/", "^task_loss/"} <= {panel.get("metricRegex") for panel in panels}
    assert {("step", "val_loss"), ("tokens", "val_loss"), ("step", "lr"), ("step", "grad_norm")} <= drawn
    assert ("step", "val_loss", "forecast", "forecast_low", "forecast_high") in drawn
    assert ("plan/step", "plan/lr") in drawn
    assert ("plan/step", "plan/forecast", "plan/forecast_low", "plan/forecast_high") in drawn
    assert section["runSets"][0]["grouping"] == [
        {"section": "run", "name": "group"},
        {"section": "config", "name": "run_name.value"},
    ]


def test_an_entity_and_a_name_can_be_given(cli, server):
    assert "/lab/llm?nw=" in cli("dashboard", "lab/llm", "--name", "Week 3").out
    assert [(view["entityName"], view["displayName"]) for view in server.views] == [("lab", "Week 3")]


def test_a_project_that_wandb_does_not_have_is_named(cli, server):
    result = cli("dashboard", "missing")
    assert result.code == 2
    assert "in missing" in result.err and "project not found" in result.err


def test_without_a_login_it_says_how_to_get_one(cli, server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    result = cli("dashboard", "llm")
    assert (result.code, server.views) == (2, [])
    assert "wandb login" in result.err


@pytest.mark.parametrize(
    ("project", "words"), [("", "PROJECT is empty"), ("team/", "ENTITY/PROJECT"), ("a/b/c", "ENTITY/PROJECT")]
)
def test_a_malformed_project_is_refused(cli, project, words):
    result = cli("dashboard", project)
    assert result.code == 2 and words in result.err
