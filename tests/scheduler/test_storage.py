import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrplan.scheduler import Schedule, ScheduleError, wsd

V1 = Path(__file__).parents[1] / "fixtures" / "schedule-v1"
TEXT = wsd(10, 2, 0.4).to_json()


def test_the_example_in_the_manual_is_what_is_written():
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    assert json.loads(manual.split("```json")[1].split("```")[0]) == json.loads(TEXT)


@given(st.lists(st.floats(0, 1e300), min_size=1).filter(any))
def test_any_factors_come_back_exactly(factors):
    assert Schedule.from_json(Schedule.from_factors(factors).to_json()).factors().tolist() == factors


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace(".0,", ",").replace(".0}", "}"),
        json.dumps(json.loads(TEXT), indent=2, sort_keys=True).replace("\n", "\r\n"),
    ],
)
def test_a_file_saved_again_by_another_tool_is_the_same_schedule(text):
    assert Schedule.from_json(text) == wsd(10, 2, 0.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        (TEXT[:-9], "not valid JSON"),
        (b"\x80\x04", "not valid JSON"),
        pytest.param("[" * 200_000, "not valid JSON", id="nested"),
        ("[1, 0.5]", "not a schedule"),
        (Path("schedule.json"), "takes JSON text"),
        (TEXT.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (TEXT.replace('"version": 1', '"version": 2.0'), "version 2.*Upgrade"),
        (TEXT.replace('"steps": 10', '"steps": 20'), "cannot end at step 20"),
        (TEXT.replace('"steps": 10', '"steps": 8'), "cannot end at step 8"),
        (TEXT.replace('"steps": 10', '"steps": 1e12'), "limit"),
        (TEXT.replace('"steps": 10', '"steps": 10, "lr": 1'), "unknown key 'lr'"),
        (TEXT.replace('"after"', '"floor"'), "lacks the key 'after'"),
        (TEXT.replace('"version": 1', '"version": "1"'), "version '1'"),
        (TEXT.replace('"ramp"', '"Table"'), "shape is 'Table'"),
        (TEXT.replace("0.01", "NaN"), "first is nan"),
        (TEXT.replace("0.01", "-0.01"), "first is -0.01"),
        (TEXT.replace('"start": 0', '"start": 1'), "starts at step 1"),
        (TEXT.replace('"tuned": null', f'"tuned": {TEXT}'), "tuned has the unknown key"),
    ],
)
def test_bad_json_is_refused_with_its_cause(text, message):
    with pytest.raises(ScheduleError, match=message):
        Schedule.from_json(text)


JUNK = st.sampled_from([None, True, -1, 0, 3, 0.5, 1e308, 10**400, "table", "cosine", [], [None], [[1]], {}])


@settings(max_examples=300)
@given(st.sampled_from(sorted(path.name for path in V1.glob("*.json"))), JUNK, st.data())
def test_any_wrong_value_is_refused_or_leaves_a_schedule_that_works(name, junk, data):
    document = parent = json.loads((V1 / name).read_text())
    while True:
        key = data.draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not isinstance(parent[key], dict | list) or data.draw(st.integers(0, 4)) == 4:
            break
        parent = parent[key]
    parent[key] = junk
    try:
        s = Schedule.from_json(json.dumps(document))
    except ScheduleError:
        return
    assert s.factors().min() >= 0
    assert s.factors().tolist() == pytest.approx([s(step) for step in range(s.steps)])
