"""`lrplan prepare` on worker processes, and under the real torchrun."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import joblib
import psutil
import pytest
import released

from lrplan.data import DataError, TokenStore
from lrplan.data.preparation import prepare, workers, writer
from lrplan.data.sources import stream

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--local-addr", "127.0.0.1"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


# It has no `__main__` guard, and waits for a signal once its workers have delivered.
SCRIPT = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has its background jobs ignore it
from lrplan.data import prepare
from lrplan.data.preparation import workers, writer
workers.SMALL_CHARS, workers.BATCH_CHARS, writer.REPORT_EVERY_S, writer.SAVE_EVERY_S = 0, 200, 0, 0
workers.FEW_CORES = 0
def wait(progress):
    if progress.documents == 5:
        print("working", flush=True)
        time.sleep(100)
try:
    prepare([sys.argv[1]], sys.argv[2], tokenizer=sys.argv[3], val_fraction=0.1, progress=wait)
except KeyboardInterrupt:
    pass
"""


def running_workers(parent=None):
    children = [
        child for child in psutil.Process(parent).children() if child.status() != psutil.STATUS_ZOMBIE
    ]
    return [child for child in children if "import serve" in " ".join(child.cmdline())]


@pytest.mark.parametrize(("cores", "files"), [(1, 3), (3, 70), (2, 1)])
def test_any_number_of_processes_writes_the_bytes_of_none(shop, use_processes, monkeypatch, cores, files):
    text = shop.corpus(files=files, each=210 // files)
    shop.jsonl("text/000.jsonl", [*shop.texts(50), "", "long <|endoftext|> " * 500, *shop.texts(50, "after")])
    seen = set()
    monkeypatch.setattr(writer, "REPORT_EVERY_S", 0)
    shop.prepare(text, "alone", progress=lambda now: now.documents % 50 or seen.update(running_workers()))
    assert not seen
    use_processes(cores)
    monkeypatch.setattr(workers, "LONG_BYTES", 4000)
    shop.prepare(text, progress=lambda now: now.documents % 50 or seen.update(running_workers()))
    assert shop.contents("store") == shop.contents("alone")
    assert len(seen) == cores + min(cores, files)
    assert not running_workers()


def test_processes_write_the_tokens_that_059d428_wrote(shop, use_processes, monkeypatch):
    stored = TokenStore.open(released.FIXTURES / "store-v2-grown")
    monkeypatch.setattr(prepare, "SHARD_TOKENS", stored.manifest.layout.shard_tokens)
    monkeypatch.setattr(prepare, "BLOCK_TOKENS", stored.manifest.layout.block_tokens)
    released.write_sources("store-v2-grown", shop.folder)
    use_processes(2)
    store = shop.prepare(shop.folder / "text", tokenizer=shop.folder / "bytes.json", max_tokens=2500)
    assert released.token_files(store.path) == released.token_files(stored.path)


def test_the_readers_of_two_nodes_take_each_file_once(shop, use_processes, monkeypatch):
    def on_two_nodes(self, job):
        yield from stream.merge(replace(job, stream=share).tokenized() for share in job.stream.divided(2))

    shop.prepare(text := shop.corpus(files=7, each=20), "alone")
    use_processes(2)
    monkeypatch.setattr(workers.Workers, "tokenized", on_two_nodes)
    shop.prepare(text)
    assert shop.contents("store") == shop.contents("alone")


@pytest.mark.cuda
def test_a_process_that_holds_a_gpu_prepares_on_all_of_its_cores(shop, monkeypatch):
    import torch

    held, seen = torch.ones(2, device="cuda"), set()
    monkeypatch.setattr(prepare, "SHARD_TOKENS", 2**24)
    monkeypatch.setattr(writer, "REPORT_EVERY_S", 0)
    for number in range(8):
        shop.jsonl(f"text/{number}.jsonl", [text * 100 for text in shop.texts(1000, number)])
    shop.prepare(
        shop.folder / "text", progress=lambda now: now.documents % 1000 or seen.update(running_workers())
    )
    assert len(seen) > joblib.cpu_count() or joblib.cpu_count() <= workers.FEW_CORES
    monkeypatch.setattr(workers, "SMALL_CHARS", 2**40)
    shop.prepare(shop.folder / "text", "alone")
    assert shop.contents("store") == shop.contents("alone")
    assert held.sum().item() == 2


def test_an_archive_is_unpacked_once_although_processes_read_it(shop, use_processes):
    archive = Path(shutil.make_archive(shop.folder / "text", "zip", shop.corpus()))
    shop.prepare(archive, "alone")
    use_processes(2)
    shop.prepare(archive, progress=lambda now: archive.unlink(missing_ok=True))
    assert shop.contents("store") == shop.contents("alone")


def test_no_other_node_is_asked_to_read_an_unpacked_archive(shop, monkeypatch):
    archive, sent = shutil.make_archive(shop.folder / "text", "zip", shop.corpus()), []
    shop.prepare(archive, "alone")
    monkeypatch.setattr(prepare, "join_workers", lambda: nullcontext(workers.Workers(nodes="ab")))
    monkeypatch.setattr(workers.Workers, "_send", lambda self, message, rank: sent.append(message))
    assert sent == [shop.prepare(archive)]
    assert shop.contents("store") == shop.contents("alone")


def test_a_broken_row_that_a_worker_meets_is_named_and_counts_only_if_it_is_reached(shop, use_processes):
    use_processes(2)
    rows = [json.dumps({"text": f"document {number:03}"}) for number in range(100)]
    path = shop.file("a.jsonl", "\n".join([*rows, "{broken"]))
    assert len(shop.documents(shop.prepare(path, val_fraction=0, max_tokens=99 * 13))) == 99
    with pytest.raises(DataError, match=r"a\.jsonl, line 101, is broken"):
        shop.prepare(path, val_fraction=0)
    assert not running_workers()


def test_a_killed_worker_is_an_error_and_never_the_end_of_the_source(shop, use_processes, monkeypatch):
    def kill_the_reader(now):
        if now.documents == 50:
            max(running_workers(), key=lambda worker: (worker.create_time(), worker.pid)).kill()

    use_processes(1)
    monkeypatch.setattr(writer, "REPORT_EVERY_S", 0)
    with pytest.raises(DataError, match="worker process ended with code -9"):
        shop.prepare(shop.corpus(), progress=kill_the_reader)
    assert not running_workers()
    assert not (shop.folder / "store" / "manifest.json").exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_a_stopped_script_leaves_no_worker_and_no_traceback_and_resumes(shop, stop):
    text = shop.corpus()
    command = [sys.executable, shop.file("script.py", SCRIPT), text, shop.folder / "store", shop.tokenizer]
    env = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}
    with subprocess.Popen(command, env=env, process_group=0, **PIPES) as script:
        assert script.stdout.readline() == "working\n"
        assert len(running_workers(script.pid)) == 2
        os.killpg(script.pid, stop)
        assert script.communicate(timeout=60) == ("", "")  # until the workers have closed the pipes too
    assert shop.documents(shop.prepare(text)) == shop.documents(shop.prepare(text, "clean"))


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
            meeting = [
                "--nnodes=2",
                "--nproc-per-node=2",
                "--master-addr=127.0.0.1",
                f"--master-port={free.getsockname()[1]}",
            ]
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
