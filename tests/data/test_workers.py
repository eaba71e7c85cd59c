"""`lrplan prepare` under the real torchrun."""

import json
import socket
import subprocess
import sys

import pytest

from lrplan.data import TokenStore

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--local-addr", "127.0.0.1"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.mark.slow
def test_two_nodes_fail_with_one_message_and_then_write_the_bytes_of_one_process(shop):
    text = shop.corpus(files=5)
    good = (text / "003.jsonl").read_text()
    words = [
        "-m",
        "lrplan.cli",
        "prepare",
        text,
        "--tokenizer",
        shop.tokenizer,
        "--val-fraction",
        "0.1",
        "--json",
    ]

    def on_two_nodes(*flags):
        with socket.create_server(("127.0.0.1", 0)) as free:
            meeting = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
        commands = [[*TORCHRUN, *meeting, f"--node-rank={node}", *words, *flags] for node in (0, 1)]
        agents = [subprocess.Popen(command, **PIPES) for command in commands]
        outputs = [agent.communicate(timeout=300) for agent in agents]
        return [agent.returncode for agent in agents], *map("".join, zip(*outputs, strict=True))

    (text / "003.jsonl").write_text(good.replace('{"text": "text3-40 ', "{broken"))
    codes, _, errors = on_two_nodes("--out", shop.folder / "store")
    assert 0 not in codes
    assert errors.count("003.jsonl, line 41, is broken") == 1

    (text / "003.jsonl").write_text(good)
    codes, out, errors = on_two_nodes("--out", shop.folder / "store", "--max-tokens", "20000")
    assert codes == [0, 0], errors
    assert json.loads(out)["fingerprint"] == TokenStore.open(shop.folder / "store").fingerprint
    subprocess.run(
        [sys.executable, *words, "--out", shop.folder / "alone", "--max-tokens", "20000"], check=True
    )
    assert shop.contents("store") == shop.contents("alone")
