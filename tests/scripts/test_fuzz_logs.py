import runpy
from collections import Counter
from pathlib import Path

FUZZ = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fuzz_logs.py"))


def test_damaged_logs_give_a_curve_or_a_typed_error(tmp_path):
    counts = Counter()
    for number in range(200):
        data, keywords = FUZZ["make_input"](0, number)
        (tmp_path / "log").write_bytes(data)
        counts[FUZZ["outcome"](tmp_path / "log", keywords)] += 1
    assert counts["read"] > 40 and counts["refused"] > 40
