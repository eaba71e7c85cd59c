"""What the tests of training share."""

import argparse
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import warm

RECIPE = {
    "preset": "tiny",
    "layers": 2,
    "width": 16,
    "heads": 2,
    "seq_len": 16,
    "batch_size": 6,
    "eval_sequences": 7,
    "log_every": 1,
    "keep_spread": 0,  # so that a test names every checkpoint that stays
    "lr": 1e-2,
    "steps": 10,
    "warmup": 2,
    "cooldown": 0.4,
}
FACTORS = [0.01, 0.505, 1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
LRPLAN = [sys.executable, "-m", "lrplan.cli"]
DRIVER = Path(__file__).with_name("driver.py")


def write_corpus(folder, module=argparse):
    paragraphs = Path(module.__file__).read_text().split("\n\n")
    path = folder / f"{module.__name__}.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in paragraphs))
    return path


def write_task(path):
    """Rows with two to four choices, white space at the join, an empty query and one beyond the context."""
    queries = ["def main", "", "return self. ", "if not\n", "é 🙂", "parser.add_argument(x) " * 9, "x =", " "]
    choices = ["args", "(self):", "None", " é"]
    task = [{"query": q, "choices": choices[: 2 + n % 3], "gold": n % 2} for n, q in enumerate(queries)]
    path.write_text("".join(json.dumps(row) + "\n" for row in task))
    return task


def write_llama(folder, store, shard="50GB", **settings):
    """A small random Llama as transformers saves it, with the store's tokenizer. Returns the model."""
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    shape = {"hidden_size": 24, "num_attention_heads": 6, "num_key_value_heads": 2, "head_dim": 8}
    shape |= {"vocab_size": 353, "intermediate_size": 35, "num_hidden_layers": 2, "initializer_range": 0.2}
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(**shape | settings))
    for weight in model.parameters():
        if weight.ndim == 1:
            torch.nn.init.uniform_(weight, 0.5, 1.5)
    model.save_pretrained(folder, max_shard_size=shard)
    shutil.copytree(store / "tokenizer", folder, dirs_exist_ok=True)
    return model


def init_words(store, out, init, **flags):
    return train_words(store, out, init=init, **{"layers": None, "width": None, "heads": None} | flags)


def as_words(**flags):
    pairs = [("--" + key.replace("_", "-"), value) for key, value in flags.items() if value is not None]
    return [str(word) for name, value in pairs for word in ([name] if value is True else [name, value])]


def train_words(store, out, **flags):
    return ["train", *as_words(**{"data": store, "out": out} | RECIPE | flags)]


def warm_python():
    """For a program that trains. See warm.py for when it will not do."""
    return warm.python(
        "torch.distributed.run", "torch.distributed.fsdp", "torch._dynamo", "lrplan.train.session"
    )


def torchrun_words(processes, *options, python=sys.executable):
    loopback = ["--standalone", "--local-addr", "127.0.0.1"]
    return [python, "-m", "torch.distributed.run", *loopback, f"--nproc-per-node={processes}", *options]


def torchrun(processes, *words, fresh=False):
    """With `fresh` each worker is a new Python, with its own imports and its own seed for hashes."""
    command = [*torchrun_words(processes, python=warm_python()), *map(str, words)]
    env = os.environ | {"PYTHON_EXEC": sys.executable if fresh else warm_python()}
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)


def two_nodes(*words):
    """Run `lrplan WORDS...` as two nodes on loopback, which can share one GPU. Returns what they printed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = os.environ | {"NCCL_SOCKET_IFNAME": "lo", "GLOO_SOCKET_IFNAME": "lo", "NCCL_IB_DISABLE": "1"}
    with tempfile.TemporaryFile("a+") as log:
        nodes = [
            subprocess.Popen(
                [*launcher, f"--node-rank={node}", "-m", "lrplan.cli", *map(str, words)],
                env=loopback | {"NCCL_HOSTID": f"node{node}"},  # NCCL refuses two ranks on one host's GPU
                stdout=log,
                stderr=log,
            )
            for node in range(2)
        ]
        try:
            codes = [node.wait(timeout=600) for node in nodes]
        finally:
            for node in nodes:
                node.terminate()
        log.seek(0)
        said = log.read()
    assert codes == [0, 0], said
    return said


def drive(processes, folder, commands, fresh=False):
    """Run many commands, each `(words, fault)` or just words, in one launch of the real torchrun."""
    script = folder / "commands.json"
    script.write_text(json.dumps([c if isinstance(c, tuple) else (c, None) for c in commands], default=str))
    done = torchrun(processes, DRIVER, script, fresh=fresh)
    assert done.returncode == 0, done.stderr
    return done


def rows(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def column(run, *keys):
    return [
        row[keys[0]] if len(keys) == 1 else [row[key] for key in keys] for row in rows(run) if row["step"]
    ]


def history(run):
    """All of the log that does not depend on the clock, or on when the run evaluated."""
    return column(run, "step", "lr", "train_loss", "grad_norm", "tokens")


def statistics(run):
    return column(run, "step", "train_loss_mean", "grad_norm_max", "clipped_fraction", "weight_rms")


def status(run):
    return tuple(json.loads((run / "status.json").read_text()).values())[:2]


def saved_steps(run):
    return sorted(int(path.name[5:]) for path in (run / "checkpoints").glob("step-*"))


def tensors(run, step=None):
    """A checkpoint's tensors, read with safetensors alone. Shards are joined in the order of the ranks."""
    import torch
    from safetensors.torch import load_file

    found = {}
    folder = run / "checkpoints" / f"step-{step or saved_steps(run)[-1]:06d}"
    for file in sorted(folder.glob("*.safetensors")):
        for name, tensor in load_file(file).items():
            found.setdefault(name, []).append(tensor)
    assert found
    return {name: torch.cat(parts) for name, parts in found.items()}


def assert_identical(run, other):
    import torch

    assert history(run) == history(other)
    torch.testing.assert_close(tensors(run), tensors(other), atol=0, rtol=0)


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def checkpoint(run, step):
    return run / "checkpoints" / f"step-{step:06d}"


def flip_a_bit(path):
    """In a file, or in the tensors of a checkpoint."""
    path = next(path.glob("*.safetensors")) if path.is_dir() else path
    content = bytearray(path.read_bytes())
    content[-20] ^= 1
    path.write_bytes(content)


def before_update(monkeypatch, number, action):
    from lrplan.train.engine.learner import Learner

    update = Learner.update

    def updating(self, *args):
        if self.good_updates() + 1 == number:
            action(self)
        return update(self, *args)

    monkeypatch.setattr(Learner, "update", updating)


def once_before_update(monkeypatch, number, action):
    """`action` takes no argument, and may itself train."""
    waiting = [action]
    before_update(monkeypatch, number, lambda _: waiting and waiting.pop()())


def printed_command(text):
    """The words after `lrplan` of the one command that a message offers on a line of its own."""
    (line,) = (line for line in text.splitlines() if line.startswith("  lrplan "))
    return shlex.split(line)[1:]
