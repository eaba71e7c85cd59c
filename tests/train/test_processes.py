"""Under the real torchrun, on loopback."""

import json
import signal
import socket
import subprocess
import sys
import textwrap
import time

import numpy as np
import pytest
import torch
from training import (
    DRIVER,
    FACTORS,
    assert_identical,
    column,
    drive,
    history,
    init_words,
    rows,
    saved_steps,
    status,
    tensors,
    torchrun,
    torchrun_words,
    train_words,
    warm_python,
    write_corpus,
    write_llama,
    write_task,
)

from lrplan.cli import main
from lrplan.data import Batches, DataOrder, TokenStore, prepare
from lrplan.models import ModelConfig
from lrplan.records import Run

# Two processes have a round with one of them idle. Three have uneven shards, which cut through fused parts.
MUON = {"optimizer": "muon", "layers": 3, "kv_heads": 1, "mlp_size": 25, "steps": 5}


def seen(folder, rank):
    return json.loads((folder / f"seen-{rank}.json").read_text())


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module", params=[2, 3])
def launched(request, store, tmp_path_factory):
    """The folder of one launch for the tests that follow."""
    tmp_path = tmp_path_factory.mktemp("launched")
    assert main(train_words(store, tmp_path / "small", batch_size=2, stop_at=4)) == 0
    changes = ["--batch-size", 6, "--skip-spikes", 5, "--parallel", "fsdp"]
    commands = [["branch", tmp_path / "small", "--from-step", 4, *changes, "--out", tmp_path / "large"]]
    write_task(tmp_path / "quiz.jsonl")
    text = write_corpus(tmp_path, textwrap)
    wiki = prepare([text], tmp_path / "wiki", tokenizer=store, val_fraction=0.05).path
    watched = {"tasks": tmp_path / "quiz.jsonl", "validate": wiki}  # by the runs that stop again and again
    for layout in ("ddp", "fsdp"):
        shared = {"parallel": layout, "micro_batch_size": 2, "batch_size": 12}
        commands.append(train_words(store, tmp_path / f"{layout}-unbroken", **shared))
        asked = train_words(store, tmp_path / f"{layout}-asked", **shared)
        commands.append((asked, {"kind": "save", "update": 3}))
        for step in range(1, 11) if request.param == 2 else (1, 6, 10):
            commands.append(
                train_words(
                    store, tmp_path / layout, stop_at=step, eval_every=1 + step % 3, **shared | watched
                )
            )
    for name, stop in (("muon-one", None), ("muon-moved", 2)):
        assert main(train_words(store, tmp_path / name, stop_at=stop, **MUON)) == 0
    legs = [(layout, layout, stop) for layout in ("ddp", "fsdp") for stop in (3, None)]
    legs += [(f"{layout}-unbroken", layout, None) for layout in ("ddp", "fsdp")]
    for name, layout, stop in [*legs, ("moved", "ddp", 3), ("moved", "fsdp", 4)]:
        commands.append(train_words(store, tmp_path / f"muon-{name}", parallel=layout, stop_at=stop, **MUON))
    write_llama(tmp_path / "llama", store, shard="20KB", tie_word_embeddings=request.param == 2)
    assert main(init_words(store, tmp_path / "init", tmp_path / "llama", steps=4, document_mask=True)) == 0
    for layout, step in (("ddp", 4), ("fsdp", 2), ("fsdp", 4)):
        flags = {"steps": 4, "document_mask": True, "parallel": layout, "stop_at": step}
        commands.append(init_words(store, tmp_path / f"init-{layout}", tmp_path / "llama", **flags))
    drive(request.param, tmp_path, commands, fresh=request.param == 2)
    return tmp_path


def test_a_branch_from_batch_2_to_batch_6_goes_on_through_the_data_on_several_processes(launched, store):
    assert column(launched / "large", "tokens")[3:] == [128 + 96 * n for n in range(7)]
    ranks = [json.loads(file.read_text())[0]["batches"] for file in sorted(launched.glob("seen-*.json"))]
    seen = [row for step in range(4, 10) for rank in ranks for row in rank[str(step)]]
    parent = Batches(DataOrder.from_dict(Run.open(launched / "small").data), TokenStore.open(store))
    assert seen == [row for step in range(4, 22) for row in parent.train(step, range(2)).tolist()]


def test_a_run_stopped_again_and_again_is_identical_to_an_unbroken_one(launched):
    tmp_path = launched
    for layout in ("ddp", "fsdp"):
        assert column(tmp_path / layout, "lr") == pytest.approx([1e-2 * factor for factor in FACTORS])
        assert_identical(tmp_path / layout, tmp_path / f"{layout}-unbroken")
    np.testing.assert_allclose(history(tmp_path / "fsdp"), history(tmp_path / "ddp"), rtol=1e-4)


def test_several_processes_score_a_task_and_a_watched_store_as_one_does(launched, cli):
    for run in (launched / "ddp", launched / "fsdp"):
        watched = "--tasks", launched / "quiz.jsonl", "--validate", launched / "wiki"
        alone = cli("eval", run, *watched, "--json").json
        expected = alone["tasks"] | {"full_val_loss/wiki": alone["stores"]["wiki"]}
        assert len(expected) == 3
        assert {key: rows(run)[-1][key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_all_processes_save_on_request_and_go_on(launched):
    for layout in ("ddp", "fsdp"):
        run = launched / f"{layout}-asked"
        assert saved_steps(run) == [3, 6, 10]
        assert Run.open(run).checkpoints.about(3)["requests"] == ["driver.save-request"]
        assert_identical(run, launched / f"{layout}-unbroken")


def test_muon_updates_whole_matrices_and_resumes_in_any_layout(launched, train):
    assert train(launched / "muon-moved", **MUON).code == 0
    for layout in ("ddp", "fsdp"):
        assert_identical(launched / f"muon-{layout}", launched / f"muon-{layout}-unbroken")
    for name in ("ddp", "fsdp", "moved"):
        run, reference = launched / f"muon-{name}", launched / "muon-one"
        np.testing.assert_allclose(history(run), history(reference), rtol=1e-4)
        torch.testing.assert_close(tensors(run), tensors(reference), atol=1e-4, rtol=0)


def test_a_published_model_trains_the_same_in_shards_that_cut_its_fused_matrices(launched):
    for layout in ("ddp", "fsdp"):
        np.testing.assert_allclose(
            history(launched / f"init-{layout}"), history(launched / "init"), rtol=1e-4
        )
        torch.testing.assert_close(
            tensors(launched / f"init-{layout}"), tensors(launched / "init"), atol=1e-3, rtol=0
        )
    model = Run.open(launched / "init").model
    assert ("model.output.weight" in tensors(launched / "init-fsdp")) != model["tie_embeddings"]
    ranks = [json.loads(file.read_text()) for file in launched.glob("seen-*.json")]
    whole = ModelConfig(**model).parameters
    assert [rank[-3]["allocated"] for rank in ranks] == [whole] * len(ranks)
    assert sum(rank[-2]["allocated"] for rank in ranks) == whole


def test_the_split_of_a_batch_and_the_layout_of_a_checkpoint_do_not_matter(train, store, tmp_path):
    def words(name, **flags):
        return train_words(store, tmp_path / name, batch_size=8, **flags)

    train(tmp_path / "8x1", batch_size=8)
    train(tmp_path / "2x4", batch_size=8, micro_batch_size=2)
    train(tmp_path / "moved", batch_size=8, stop_at=2)
    moves = [words("moved", parallel=p, stop_at=n) for p, n in (("fsdp", 4), ("ddp", 6), ("fsdp", 8))]
    sharded = words("fsdp", parallel="fsdp", micro_batch_size=3, activation_checkpointing=True)
    graph = words("graph", cuda_graphs=True, micro_batch_size="auto")
    layouts = {"ddp": {}, "fsdp": {"parallel": "fsdp"}, "graph": {"cuda_graphs": True}}
    as_gpu = [
        (words(f"gpu-{name}", micro_batch_size=3, activation_checkpointing=True, **flags), {"kind": "gpu"})
        for name, flags in layouts.items()
    ]
    drive(2, tmp_path, [words("2x2x2", micro_batch_size=2), sharded, graph, *moves, *as_gpu])
    train(tmp_path / "moved", batch_size=8)

    for name in ("2x4", "2x2x2", "fsdp", "graph", "moved", *(f"gpu-{name}" for name in layouts)):
        run, reference = tmp_path / name, tmp_path / "8x1"
        assert column(run, "lr") == column(reference, "lr")
        np.testing.assert_allclose(history(run)[0], history(reference)[0], atol=1e-5, rtol=0)
        np.testing.assert_allclose(history(run), history(reference), rtol=1e-4)
        torch.testing.assert_close(tensors(run), tensors(reference), atol=1e-4, rtol=0)
        for key in ("val_loss", "full_val_loss"):
            assert rows(run)[-1][key] == pytest.approx(rows(reference)[-1][key], abs=1e-5)
    first, second = seen(tmp_path, 0)[0], seen(tmp_path, 1)[0]
    assert first["reduced"] == [False, True] * 10  # only the last micro-batch of an update
    assert set(first["gradient_buffers"][1:]) == {1}  # DDP's bucket, with no second set beside it
    assert (
        len({tuple(row) for rank in (first, second) for batch in rank["batches"].values() for row in batch})
        > 75
    )


@pytest.mark.slow
def test_compiled_blocks_train_under_both_layouts_and_compile_once(train, store, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_LOGS", "recompiles,graph_breaks")
    flags = {"micro_batch_size": 2, "eval_every": 4}
    train(tmp_path / "plain", **flags)
    for layout in ("ddp", "fsdp"):
        words = train_words(store, tmp_path / layout, compile=True, parallel=layout, **flags)
        said = drive(2, tmp_path, [words], fresh=True).stderr
        assert "compiled" in said
        assert "Recompiling" not in said and "Graph break" not in said
        np.testing.assert_allclose(history(tmp_path / layout), history(tmp_path / "plain"), rtol=1e-3)


def test_a_signal_or_a_nan_on_one_rank_stops_all_at_the_same_update(store, tmp_path):
    names = ["SIGTERM", "SIGINT", "SIGUSR1"]
    commands = [(train_words(store, tmp_path / name), {"update": 3, "kind": name}) for name in names]
    nan = train_words(store, tmp_path / "nan", checkpoint_every=3, log_every=5, parallel="fsdp")
    done = drive(2, tmp_path, [*commands, (nan, {"update": 7, "kind": "nan"})])
    for name in names:
        assert (status(tmp_path / name), saved_steps(tmp_path / name)) == (("interrupted", 3), [3])
    assert (status(tmp_path / "nan"), saved_steps(tmp_path / "nan")) == (("failed", 6), [3, 6])
    assert done.stderr.count("its gradient at step 7") == 1
    for rank in (0, 1):
        assert [result["code"] for result in seen(tmp_path, rank)] == [0, 0, 0, 1]


@pytest.mark.parametrize(("flags", "said"), [({"batch_size": 7}, "7 sequences"), ({"colour": 1}, "--colour")])
def test_a_mistake_is_printed_once(store, tmp_path, flags, said):
    done = torchrun(2, "-m", "lrplan.cli", *train_words(store, tmp_path / "a", **flags))
    assert done.stderr.count("lrplan: error") == 1
    assert said in done.stderr
    assert "exitcode  : 2" in done.stderr
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGKILL"])
def test_a_signal_to_torchrun_ends_in_a_checkpoint_and_a_second_job_is_refused_until_then(
    train, store, tmp_path, monkeypatch, name
):
    if name != "SIGKILL":  # which the workers notice as the loss of their parent
        monkeypatch.setenv("PYTHON_EXEC", warm_python())
    flags = {"steps": 100_000, "allow_repeat": True, "checkpoint_every": 100_000}
    signals = "--signals-to-handle=SIGTERM,SIGINT,SIGHUP,SIGQUIT,SIGUSR1"
    launcher = torchrun_words(2, signals, "-m", "lrplan.cli", python=warm_python())
    log = tmp_path / "metrics.jsonl"
    with subprocess.Popen([*launcher, *train_words(store, tmp_path, **flags)], stderr=subprocess.PIPE) as job:
        try:
            wait_until(lambda: log.exists() and log.stat().st_size)
            second = train(tmp_path, **flags)
        finally:
            job.send_signal(getattr(signal, name))
            job.communicate(timeout=120)  # until the workers have closed the pipe too
    assert (second.code, "Another job" in second.err) == (2, True)
    step = rows(tmp_path)[-1]["step"]
    assert (status(tmp_path), saved_steps(tmp_path)) == (("interrupted", step), [step])
    assert train(tmp_path, stop_at=step + 1, **flags).code == 0


@pytest.mark.slow
def test_two_nodes_go_on_after_a_worker_dies_as_if_it_had_not(store, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = tmp_path / "commands.json"
    broken = train_words(store, tmp_path / "broken", checkpoint_every=2)
    script.write_text(
        json.dumps(
            [(broken, {"update": 6, "kind": "SIGKILL"}), (train_words(store, tmp_path / "unbroken"), None)]
        )
    )
    agent = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--nproc-per-node=1",
        "--max-restarts=3",
    ]
    agent += [
        "--rdzv-backend=c10d",
        f"--rdzv-endpoint=127.0.0.1:{port}",
        "--local-addr=127.0.0.1",
        DRIVER,
        script,
    ]
    with (tmp_path / "log").open("w") as log:
        agents = [subprocess.Popen(agent, stderr=log) for _ in range(2)]
    try:
        assert [agent.wait(timeout=300) for agent in agents] == [0, 0], (tmp_path / "log").read_text()
    finally:
        for running in agents:
            running.terminate()
    assert "Resuming" in (tmp_path / "log").read_text()
    assert_identical(tmp_path / "broken", tmp_path / "unbroken")
