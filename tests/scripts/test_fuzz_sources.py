import json
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts" / "fuzz_sources.py"


def test_damaged_sources_give_a_store_or_a_typed_error():
    words = [sys.executable, SCRIPT, "--inputs", "200", "--seconds", "600"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    outcomes = json.loads(done.stdout)
    assert outcomes["store"] + outcomes["refused"] == 200
    assert min(outcomes["store"], outcomes["refused"]) > 40
