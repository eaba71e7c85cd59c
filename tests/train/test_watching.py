"""Stores and tasks that are measured and never trained on."""

import gzip
import json
import math
import shlex
import shutil
import textwrap

import pytest
import torch
from tokenizers import Tokenizer
from training import assert_identical, init_words, rows, train_words, write_corpus, write_llama, write_task

from lrplan import train as api
from lrplan.cli import main
from lrplan.data import DataError, prepare
from lrplan.train.jobs.tasks import load_tasks


def store_of(module, folder, tokenizer, name):
    return prepare([write_corpus(folder, module)], folder / name, tokenizer=tokenizer, val_fraction=0.1).path


@pytest.fixture(scope="module")
def wiki(store, tmp_path_factory):
    return store_of(textwrap, tmp_path_factory.mktemp("wiki"), store, "wiki")


@pytest.fixture(scope="module")
def plain(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("plain") / "plain"
    assert main(train_words(store, out, eval_every=2, log_every=2, keep_steps="3,4")) == 0
    return out


def logged(run, key):
    return {row["step"]: row[key] for row in rows(run) if key in row}


def test_what_is_watched_is_remembered_and_changes_nothing(cli, train, plain, wiki, tmp_path, monkeypatch):
    run, flags = tmp_path / "run", {"eval_every": 2, "log_every": 2}
    assert train(run, stop_at=2, **flags).code == 0
    monkeypatch.chdir(wiki.parent)
    write_task(wiki.with_name("quiz.jsonl"))
    assert train(run, stop_at=6, validate="wiki", tasks="quiz.jsonl", **flags).code == 0
    monkeypatch.chdir(tmp_path)
    assert train(run, **flags).code == 0
    assert_identical(run, plain)
    assert logged(run, "val_loss") == logged(plain, "val_loss") and len(logged(run, "val_loss")) == 5
    for key in ("val_loss/wiki", "accuracy/quiz", "task_loss/quiz"):
        assert list(logged(run, key)) == [4, 6, 8, 10]
    alone = cli("eval", plain, "--data", wiki, "--json").json["loss"]
    assert rows(run)[-1]["full_val_loss/wiki"] == pytest.approx(alone)

    assert cli("cooldown", run, "--from-step", 6, "--to-steps", 8, "--out", "heir").code == 0
    assert list(logged(tmp_path / "heir", "val_loss/wiki")) == [4, 6, 8]
    api.cooldown(run, from_step=6, to_steps=8, out="none", validate=[])
    assert list(logged(tmp_path / "none", "val_loss/wiki")) == [4, 6]
    assert cli("report", run, "--out", "page.html").code == 0
    for title in ("Loss on wiki", "Accuracy on quiz", "right answers of quiz"):
        assert title in (tmp_path / "page.html").read_text()
    assert "mixture" not in cli("plan", run, "--to-steps", 20).out


def test_a_branch_and_a_published_model_are_measured_before_they_train(cli, plain, store, wiki, tmp_path):
    for step in (3, 4):  # the log has no row for step 3
        out, before = tmp_path / str(step), cli("eval", plain, "--step", step, "--data", wiki, "--json").json
        api.branch(plain, from_step=step, out=out, validate=[wiki], stop_at=5)
        assert cli("status", out).code == 0
        api.branch(plain, from_step=step, out=out, stop_at=6)
        assert list(logged(out, "val_loss/wiki")) == sorted({step, 4, 6})
        assert logged(out, "val_loss/wiki")[step] == pytest.approx(before["loss"], abs=0.05)
        for key in ("val_loss", "train_loss_mean"):
            assert logged(out, key) == {n: loss for n, loss in logged(plain, key).items() if n <= 6}
    assert logged(tmp_path / "3", "val_loss/wiki")[3] > logged(tmp_path / "4", "val_loss/wiki")[4]
    assert cli("report", tmp_path / "3", "--out", tmp_path / "page.html").code == 0
    write_llama(tmp_path / "llama", store)
    assert cli(*init_words(store, tmp_path / "init", tmp_path / "llama", validate=wiki, stop_at=1)).code == 0
    assert list(logged(tmp_path / "init", "val_loss/wiki")) == [0]


def test_each_store_of_a_mixture_is_measured_on_the_same_tokens_at_any_weight(cli, plain, store, tmp_path):
    stores = [store]
    for name in "abcd":  # more than four share the sample
        texts = [f"{name * (1 + n % 7)} {n} return self.{name}({n})" for n in range(200)]
        (tmp_path / "t.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
        stores.append(
            prepare([tmp_path / "t.jsonl"], tmp_path / name, tokenizer=store, val_fraction=0.2).path
        )
    new, branched = [], []
    for n, weights in enumerate([(1, 1, 1, 1, 1), (0, 2, 0, 1, 0), (0, 0, 0, 0, 1)]):
        mix = ",".join(f"{path}={weight}" for path, weight in zip(stores, weights, strict=True))
        assert (
            cli(*train_words(None, tmp_path / f"n{n}", mix=mix, lr=1e-30, eval_every=1, stop_at=1)).code == 0
        )
        api.branch(plain, from_step=4, mix=mix, lr=1e-30, stop_at=6, out=tmp_path / f"b{n}")
        for found, run in ((new, f"n{n}"), (branched, f"b{n}")):
            found.append([rows(tmp_path / run)[-1][f"val_loss/{path.name}"] for path in stores])
    assert new[0] == new[1] == new[2] and branched[0] == branched[1] == branched[2]
    assert rows(tmp_path / "n2")[-1]["val_loss"] == new[2][-1] and len(set(new[2])) == 5


def test_a_store_that_is_also_trained_on_is_measured_once(train, store, tmp_path, monkeypatch):
    from lrplan.train.engine.learner import Learner

    calls, evaluate = [], Learner.evaluate
    monkeypatch.setattr(Learner, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    copy = shutil.copytree(store, tmp_path / "copy")
    assert train(tmp_path / "run", validate=f"{store},{copy}", eval_every=1, stop_at=1).code == 0
    (row,) = rows(tmp_path / "run")
    assert len(calls) == 1 and row["val_loss/store"] == row["val_loss"] and "val_loss/copy" not in row


def test_a_bad_store_is_refused_before_anything_is_written(cli, train, store, wiki, tmp_path):
    leak = prepare([write_corpus(tmp_path)], tmp_path / "leak", tokenizer=store, val_fraction=0.5).path
    refused = {
        "has another tokenizer": store_of(shlex, tmp_path, "bpe:300", "alien"),
        "Give its folder another name": f"{wiki},{store_of(shlex, tmp_path, store, 'wiki')}",
        "There is no token store": tmp_path / "missing",
        "are training data in": leak,
    }
    for message, given in refused.items():
        for dry_run in (True, None):
            result = train(tmp_path / "run", validate=given, dry_run=dry_run)
            assert result.code == 2 and message in result.err and not (tmp_path / "run").exists()
    assert train(tmp_path / "run", stop_at=1).code == 0
    assert "are training data in" in train(tmp_path / "run", validate=leak).err
    assert train(tmp_path / "run", validate=leak, allow_overlap=True, stop_at=2).code == 0
    assert train(tmp_path / "run", stop_at=3).code == 0
    assert cli("branch", tmp_path / "run", "--from-step", 2, "--out", tmp_path / "b", "--dry-run").code == 0
    shutil.rmtree(leak)
    assert "'' for none" in train(tmp_path / "run").err
    assert train(tmp_path / "run", "--validate", "", stop_at=4).code == 0


@pytest.mark.parametrize("start_token", [False, True])
def test_a_task_is_scored_as_transformers_scores_the_export(cli, train, store, tmp_path, start_token):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    text, run, export = write_corpus(tmp_path, shlex), tmp_path / "run", tmp_path / "model"
    own = Tokenizer.from_file(str(store / "tokenizer" / "tokenizer.json"))
    own.add_special_tokens(["<s>"])
    own.save(name := str(tmp_path / "tokenizer.json"))
    data = prepare([text], tmp_path / "data", tokenizer=name, val_fraction=0.1, start_token=start_token)
    task, file = write_task(tmp_path / "quiz.jsonl"), tmp_path / "quiz.jsonl"
    assert train(run, data=data.path, tasks=file, lr=0.1, steps=4, cooldown=0).code == 0
    assert cli("export", run, "--out", export).code == 0
    model, tokenizer = AutoModelForCausalLM.from_pretrained(export), AutoTokenizer.from_pretrained(export)
    right = nats = size = 0
    for row in task:
        query, scores = row["query"], []
        asked = tokenizer.encode(query.rstrip())
        for choice in row["choices"]:
            answer = tokenizer.encode(f"{query} {choice}")[len(asked) :]
            ids = torch.tensor([*(asked or [tokenizer.eos_token_id]), *answer][-17:])
            each = model(ids[None, :-1]).logits[0].log_softmax(1)[range(len(ids) - 1), ids[1:]]
            scores.append(each[-len(answer) :].sum().item())
        right += scores.index(max(scores)) == row["gold"]
        nats -= scores[row["gold"]]
        size += len(query) - len(query.rstrip()) + 1 + len(row["choices"][row["gold"]].encode())
    expected = pytest.approx(
        {"accuracy/quiz": right / len(task), "task_loss/quiz": nats / math.log(2) / size}
    )
    last = rows(run)[-1]
    assert {key: last[key] for key in last if key.endswith("/quiz")} == expected and 0 < right < len(task)
    alone = cli("eval", export, "--tasks", file, "--json").json
    assert (alone["tasks"], alone["loss"]) == (expected, None)
    assert cli("eval", export, "--validate", data.path, "--json").json["stores"] == pytest.approx(
        {"data": last["full_val_loss"]}
    )
    assert "Prepare the text with the model's" in cli("eval", export, "--data", store).err
    assert "has no data of its own" in cli("eval", export).err


def read_task(store, *files):
    return load_tasks(tuple(map(str, files)), store, None, None, 16)


def test_other_spellings_and_formats_give_the_same_task(store, tmp_path):
    import pyarrow as pa
    from pyarrow import parquet

    task = [{"query": "q", "choices": ["x", "y", "z"], "gold": gold} for gold in (1, 1.0, "1", "B", "y", [1])]
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(json.dumps(task).encode("utf-8-sig")))
    parquet.write_table(pa.Table.from_pylist(task[:1] * 6), tmp_path / "b.v2.parquet")
    one, other = read_task(store, tmp_path / "a.json.gz", tmp_path / "b.v2.parquet")
    assert (one.name, other.name, one.rows) == ("a", "b.v2", other.rows)
    assert [gold for _, gold, _ in one.rows] == [1] * 6
    shutil.copy(tmp_path / "b.v2.parquet", tmp_path / "a.parquet")
    with pytest.raises(DataError, match="Two tasks would be logged as accuracy/a"):
        read_task(store, tmp_path / "a.json.gz", tmp_path / "a.parquet")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"gold": 2}, "gold 2 names no choice, and should be a number from 0 to 1"),
        ({"gold": -1}, "names no choice"),
        ({"gold": True}, "names no choice"),
        ({"gold": [0, 1]}, "names no choice"),
        ({"gold": "1", "choices": ["1", "2"]}, "could mean several choices"),
        ({"gold": "A", "choices": ["B", "A"]}, "could mean several choices"),
        ({"choices": ["a"]}, "two or more texts"),
        ({"choices": "ab"}, "two or more texts"),
        ({"choices": ["a", " "]}, "not blank"),
        ({"choices": ["a", "\1" * 17]}, "from 1 to 16 tokens"),
        ({"query": None}, "its query is None"),
        ('{"query": "q", "choices": ["a", "b"], "label": 0}', "no column 'gold' .*'label'\\). Give --tasks"),
        ('{"query": "q", ', "not valid JSON"),
    ],
)
def test_a_bad_row_is_named_by_its_line(store, tmp_path, fault, message):
    good = {"query": "q", "choices": ["a", "b"], "gold": 0}
    bad = fault if isinstance(fault, str) else json.dumps(good | fault)
    (tmp_path / "quiz.jsonl").write_text(f"{json.dumps(good)}\n\n{bad}\n")
    with pytest.raises(DataError, match=f"line 3 of .*quiz.jsonl: .*{message}"):
        read_task(store, tmp_path / "quiz.jsonl")


def test_a_task_that_cannot_be_read_stops_a_run_before_it_begins(train, tmp_path):
    (tmp_path / "empty.jsonl").touch()
    for name, message in (("empty.jsonl", "it has no rows"), ("missing.jsonl", "No such file")):
        for dry_run in (True, None):
            result = train(tmp_path / "run", tasks=tmp_path / name, dry_run=dry_run)
            assert result.code == 2 and message in result.err and not (tmp_path / "run").exists()
