"""The real `datasets` and `huggingface_hub` against a mock of the Hub on loopback."""

import hashlib
import io
import json
import math
import os
import random
import re
import subprocess
import sys
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pytest
import zstandard
from pyarrow import parquet
from training import train_words

from lrplan.data import TokenStore
from lrplan.data.preparation import workers

# The libraries read HF_ENDPOINT when they are imported, so commands run in a process of their own.
# It records every host that they look up, and lets none but loopback through.
CLIENT = """
import sys; sys.modules["zstandard"] = None  # lrplan does not depend on it
import contextlib, io, json, sys
hosts = []
def watch(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        hosts.append(arguments[0])
        raise OSError("only loopback is allowed")
sys.addaudithook(watch)
import datasets
from lrplan.cli import main
from lrplan.data.preparation import workers
from lrplan.data.sources import files
files.REQUEST_BYTES, workers.FEW_CORES = 2**14, 0
datasets.config.STREAMING_READ_RATE_LIMIT_RETRY_INTERVAL = 0
for line in sys.stdin:
    words, workers.SMALL_CHARS = json.loads(line)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        code = main(words)
    print(json.dumps([code, errors.getvalue(), hosts]), flush=True)
"""


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(path := unquote(urlsplit(self.path).path))
        if self.server.down:
            return self.connection.close()
        route = re.fullmatch(r"(?:/api)?/datasets/([^/]+/[^/]+)(?:/([\w-]+)/?([^/]+)?/?(.*))?", path)
        if route and route[1] in self.server.disabled:
            return self.answer(403, headers={"X-Error-Message": "Access to this resource is disabled."})
        if not route or route[1] not in self.server.repos:
            return self.answer(404, headers={"X-Error-Code": "RepoNotFound"})
        name, verb, revision, inner = route.groups()
        if name in self.server.gated and verb in ("auth-check", "resolve") and inner != "README.md":
            return self.answer(401, headers={"X-Error-Code": "GatedRepo"})
        commits = self.server.repos[name]
        commit = list(commits)[-1] if revision in (None, "main") else revision
        if commit not in commits:
            return self.answer(404, headers={"X-Error-Code": "RevisionNotFound"})
        files = commits[commit]
        if verb in (None, "revision", "auth-check"):
            return self.answer(200, {"id": name, "sha": commit})
        if verb == "resolve" and inner in files:
            return self.send_file(files[inner], commit)
        if verb == "paths-info":
            asked = unquote(self.rfile.read(int(self.headers["Content-Length"])).decode())
            return self.answer(
                200, [entry for entry in self.tree(files) if f"={entry['path']}&" in asked + "&"]
            )
        prefix, recursive = inner + "/" if inner else "", "recursive=true" in self.path.lower()
        below = [entry for entry in self.tree(files) if entry["path"].startswith(prefix)]
        if verb == "tree" and below:
            return self.answer(
                200, [e for e in below if recursive or "/" not in e["path"].removeprefix(prefix)]
            )
        return self.answer(404, headers={"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})

    do_HEAD = do_POST = do_GET

    @staticmethod
    def tree(files):
        folders = {name[:at] for name in files for at, character in enumerate(name) if character == "/"}
        entries = [{"type": "directory", "path": name, "oid": "0" * 40, "size": 0} for name in folders]
        entries += [{"type": "file", "path": n, "oid": "1" * 40, "size": len(c)} for n, c in files.items()]
        return sorted(entries, key=lambda entry: entry["path"])

    def send_file(self, content, commit):
        headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha1(content).hexdigest()}
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return self.answer(200, content, headers)
        if self.server.refusals:
            return self.answer(self.server.refusals.pop())
        if self.server.sent > self.server.quota:
            return self.answer(403)
        headers["Content-Range"] = f"bytes {span[1]}-{span[2]}/{len(content)}"
        self.server.sent += len(piece := content[int(span[1]) : int(span[2]) + 1])
        return self.answer(206, piece, headers)

    def answer(self, status, body=b"", headers=None):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def hub(tmp_path_factory, byte_tokenizer):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.repos, server.requests, server.refusals, server.down = {}, [], [], False
    server.disabled, server.gated, server.sent, server.quota = (), (), 0, math.inf
    threading.Thread(target=server.serve_forever, daemon=True).start()
    env = {k: v for k, v in os.environ.items() if not k.startswith("HF_") and "proxy" not in k.lower()}
    env |= {
        "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        "HF_HOME": str(tmp_path_factory.mktemp("hf")),
        "LOKY_MAX_CPU_COUNT": "2",
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def publish(name, files):
        commit = hashlib.sha1(repr((name, files)).encode()).hexdigest()
        server.repos.setdefault(name, {})[commit] = files
        return commit

    def prepare(source, out, *flags):
        return run(
            "prepare", source, "--out", out, "--tokenizer", byte_tokenizer, "--val-fraction", 0, *flags
        )

    def run(*words):
        print(json.dumps([list(map(str, words)), workers.SMALL_CHARS]), file=client.stdin, flush=True)
        code, errors, other_hosts = json.loads(client.stdout.readline())
        assert other_hosts == []
        return code, errors

    with subprocess.Popen([sys.executable, "-c", CLIENT], env=env, **pipes) as client:
        server.publish, server.prepare, server.run = publish, prepare, run
        yield server
    server.shutdown()
    server.server_close()


def as_parquet(texts):
    content = io.BytesIO()
    table = pa.table({"text": texts, "meta": [{"redpajama_set_name": "C4"}] * len(texts)})
    parquet.write_table(table, content, row_group_size=25)
    return content.getvalue()


def as_zst(texts):
    return zstandard.compress("".join(json.dumps({"text": t, "meta": {t: 1}}) + "\n" for t in texts).encode())


def as_tar(files):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return archive.getvalue()


def card(**configs):
    entries = [
        {"config_name": name, "data_files": [{"split": split, "path": path} for split, path in files.items()]}
        for name, files in configs.items()
    ]
    return f"---\nconfigs: {json.dumps(entries)}\n---\n".encode()


def stored(shop, out="store"):
    return sorted(shop.documents(TokenStore.open(shop.folder / out)))


def test_slimpajama_6b_grows_from_the_commit_that_it_began_with(hub, shop):
    texts = shop.texts(90)
    files = {f"data/train-0000{n}-of-00003-ab2b.parquet": as_parquet(texts[n::3]) for n in range(3)}
    files["data/validation-00000-of-00001-4fb6.parquet"] = as_parquet(["held out"])
    files["README.md"] = card(default={"train": "data/train-*", "validation": "data/validation-*"})
    commit = hub.publish("DKYoon/SlimPajama-6B", files)
    assert hub.prepare("slimpajama-6b", shop.folder / "store", "--max-tokens", 500)[0] == 0
    hub.publish(
        "DKYoon/SlimPajama-6B", {**files, "data/train-00000-of-00003-ab2b.parquet": as_parquet(["new"])}
    )
    assert hub.prepare("slimpajama-6b", shop.folder / "store")[0] == 0
    assert stored(shop) == sorted(texts)

    hub.requests.clear()
    assert hub.prepare("slimpajama-6b", shop.folder / "store")[0] == 0
    assert hub.requests == []
    hub.prepare("DKYoon/SlimPajama-6B", shop.folder / "old", "--revision", commit)
    hub.prepare("DKYoon/SlimPajama-6B", shop.folder / "new")
    hub.prepare("DKYoon/SlimPajama-6B", shop.folder / "held", "--split", "validation")
    assert stored(shop, "old") == sorted(texts)
    assert "new" in stored(shop, "new")
    assert stored(shop, "held") == ["held out"]


def test_the_full_slimpajama_is_the_same_from_a_mirror_and_from_a_local_copy(hub, shop):
    files = {
        f"train/chunk{chunk}/example_train_{n}.jsonl.zst": as_zst(shop.texts(9, f"{chunk}/{n}"))
        for chunk in (1, 2, 10)
        for n in (0, 1, 10)
    }
    files["validation/chunk1/example_holdout_0.jsonl.zst"] = as_zst(["held out"])
    files["test/chunk1/example_holdout_0.jsonl.zst"] = as_zst(["held out"])
    hub.publish("gmongaras/SlimPajama-627B_Reupload", files)
    for name, content in files.items():
        shop.file(f"copy/{name}", content)
    code, errors = hub.prepare("slimpajama", shop.folder / "store")
    assert (code, "gmongaras/SlimPajama-627B_Reupload@" in errors) == (0, True)
    assert hub.prepare(shop.folder / "copy", shop.folder / "local")[0] == 0
    assert len(stored(shop)) == 81
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("local")
    code, errors = hub.prepare("cerebras/SlimPajama-627B", shop.folder / "withdrawn")
    assert (code, "the source `slimpajama` is a copy" in errors) == (2, True)


def test_worker_processes_take_over_in_the_middle_of_files_on_the_hub(hub, shop, monkeypatch):
    files = {f"train-{n}.parquet": as_parquet([text * 30 for text in shop.texts(150, n)]) for n in range(2)}
    hub.publish("mock/large", files)
    assert hub.prepare("mock/large", shop.folder / "alone")[0] == 0
    assert TokenStore.open(shop.folder / "alone").train_tokens > 1.2 * workers.BATCH_CHARS
    monkeypatch.setattr(workers, "SMALL_CHARS", 1)
    assert hub.prepare("mock/large", shop.folder / "store")[0] == 0
    assert shop.contents("store") == shop.contents("alone")


def test_openwebtext2_is_read_inside_its_archive(hub, shop):
    texts = shop.texts(20)
    archive = as_tar({f"2019-0{month + 1}.jsonl.zst": as_zst(texts[month::2]) for month in (0, 1)})
    hub.publish("segyges/OpenWebText2", {"openwebtext2.jsonl.zst.tar": archive, "README.md": b"Text"})
    code, errors = hub.prepare("openwebtext2", shop.folder / "store")
    assert code == 0, errors
    assert stored(shop) == sorted(texts)


def test_a_config_is_chosen_and_wrong_choices_list_the_right_ones(hub, shop):
    files = {"en/a.parquet": as_parquet(["hello"]), "de/a.parquet": as_parquet(["hallo"])}
    hub.publish("mock/languages", {**files, "README.md": card(en={"train": "en/*"}, de={"train": "de/*"})})
    for flags, message in {
        (): r"\['en', 'de'\].*--config",
        ("--config", "fr"): r"\['en', 'de'\].*--config",
        ("--config", "de", "--split", "dev"): "--split one of: train",
        ("--config", "de", "--revision", "v9"): "no revision 'v9'",
    }.items():
        code, errors = hub.prepare("mock/languages", shop.folder / "store", *flags)
        assert code == 2
        assert re.search(message, errors), errors
    assert hub.prepare("mock/languages", shop.folder / "store", "--config", "de")[0] == 0
    assert stored(shop) == ["hallo"]


@pytest.mark.parametrize(("down", "cause"), [(False, "is not on the Hub"), (True, "cannot be reached")])
def test_an_unknown_name_or_no_network_gives_both_fixes(hub, shop, monkeypatch, down, cause):
    monkeypatch.setattr(hub, "down", down)
    code, errors = hub.prepare("mock/absent", shop.folder / "store")
    assert code == 2
    assert re.fullmatch(f".*mock/absent.*{cause}.*\n.*another data set's name.*local files.\n", errors), (
        errors
    )
    assert not (shop.folder / "store").exists()


def test_a_rate_limit_is_waited_out_and_a_refused_download_is_never_skipped(hub, shop):
    hub.publish("mock/flaky", {"train.jsonl.zst": as_zst(["a", "b"])})
    hub.refusals.append(403)
    code, errors = hub.prepare("mock/flaky", shop.folder / "store", "--skip-broken")
    assert (code, "Cannot read hf://datasets/mock/flaky" in errors) == (2, True)
    hub.refusals.append(429)
    assert hub.prepare("mock/flaky", shop.folder / "store", "--skip-broken")[0] == 0
    assert (stored(shop), hub.refusals) == (["a", "b"], [])


def test_a_gated_data_set_is_refused_before_anything_is_written_and_when_access_is_lost(
    hub, shop, monkeypatch
):
    hub.publish("mock/gated", {"train.parquet": as_parquet(shop.texts(50))})
    assert hub.prepare("mock/gated", shop.folder / "begun", "--max-tokens", 100)[0] == 0
    monkeypatch.setattr(hub, "gated", ["mock/gated"])
    for out in ("new", "begun"):
        code, errors = hub.prepare("mock/gated", shop.folder / out)
        assert code == 2
        assert re.search("mock/gated is gated.*/datasets/mock/gated.*hf auth login", errors), errors
    assert not (shop.folder / "new").exists()


def test_a_store_whose_data_set_was_disabled_says_that_it_cannot_grow_and_stays_intact(
    hub, shop, monkeypatch
):
    hub.publish("mock/disabled", {"train.parquet": as_parquet(shop.texts(50))})
    hub.prepare("mock/disabled", shop.folder / "store", "--max-tokens", 100)
    before = shop.contents("store")
    monkeypatch.setattr(hub, "disabled", ["mock/disabled"])
    code, errors = hub.prepare("mock/disabled", shop.folder / "store")
    assert (code, "Nothing can be added" in errors, "has been disabled" in errors) == (2, True, True)
    assert shop.contents("store") == before


LAYOUTS = {
    "parquet": lambda parts: {f"train-{n}.parquet": as_parquet(part) for n, part in enumerate(parts)},
    "zst": lambda parts: {f"train-{n}.jsonl.zst": as_zst(part) for n, part in enumerate(parts)},
    "tar": lambda parts: {"a.jsonl.zst.tar": as_tar(LAYOUTS["zst"](parts))},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stopped_download_resumes_and_parquet_is_not_downloaded_again(hub, shop, monkeypatch, layout):
    rng = random.Random(0)
    files = LAYOUTS[layout]([[rng.randbytes(600).hex() for _ in range(rows)] for rows in (200, 900, 900)])
    hub.publish(name := f"mock/{layout}", files)
    hub.sent = 0
    assert hub.prepare(name, shop.folder / "unbroken")[0] == 0
    everything, hub.sent = hub.sent, 0
    with monkeypatch.context() as patch:
        patch.setattr(hub, "quota", 0.9 * everything)
        code, errors = hub.prepare(name, shop.folder / "store")
    assert (code, "it resumes where it stopped" in errors) == (2, True)
    hub.sent = 0
    assert hub.prepare(name, shop.folder / "store")[0] == 0
    assert hub.sent < (0.4 if layout == "parquet" else 1) * everything  # the short file was finished
    assert shop.contents("store") == shop.contents("unbroken")


def test_a_task_is_read_from_a_data_sets_held_out_split(hub, store, tmp_path):
    def rows(gold):
        content = io.BytesIO()
        parquet.write_table(pa.table({"query": ["q"], "choices": [["a", "b"]], "gold": [[gold]]}), content)
        return content.getvalue()

    for name, train, test in (("good", 9, 1), ("bad", 1, 9)):
        hub.publish(f"org/{name}", {"data/train.parquet": rows(train), "data/test.parquet": rows(test)})
    words = train_words(store, tmp_path / "run", dry_run=True)
    assert hub.run(*words, "--tasks", "org/good")[0] == 0
    code, errors = hub.run(*words, "--tasks", "org/bad")
    assert code == 2 and re.search("row 1 of .*test.parquet: its gold 9 names no choice", errors)
