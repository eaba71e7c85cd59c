"""Our attention, as far as a CPU reaches: in Triton's interpreter, in its compiler, and in a traced block."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from functorch.compile import make_boxed_func
from hypothesis import given
from hypothesis import strategies as st
from torch._dynamo.backends.common import aot_autograd

from lrplan.models import Llama, ModelConfig
from lrplan.models.kernels import choice
from lrplan.models.kernels.cuda import CudaKernels, FlexKernels, TritonKernels

GPU = torch.device("cuda")
SHARED_BYTES = {80: 163 << 10, 89: 99 << 10, 90: 227 << 10}  # for a block, from NVIDIA's programming guide
# The block that was timed on an H100, forward and backward, without its views.
MEASURED = [
    {"add": 5, "cat": 1, "mean": 2, "mm": 4, "mul": 9, "pow": 2, "rsqrt": 2, "silu": 1, "sub": 1},
    {"add": 4, "cat": 1, "clone": 1, "div": 2, "mm": 8, "mul": 19, "pow": 4, "silu_backward": 1, "sum": 5},
]


@pytest.mark.parametrize(
    ("shape", "length", "ends"),
    [
        ({"heads": 1}, 192, None),
        ({"heads": 4, "kv_heads": 2, "head_dim": 32}, 128, None),
        ({"heads": 2, "kv_heads": 1, "document_end": 0}, 192, [[0, 1, 63, 64, 150], [130, 191]]),
    ],
)
def test_a_whole_model_has_the_loss_and_gradients_of_torchs_attention(shape, length, ends):
    torch.manual_seed(0)
    model = Llama(ModelConfig(layers=2, width=64, vocab_size=64, init_std=0.2, **shape))
    tokens = torch.randint(1, 64, (2, length + 1))
    for row, places in zip(tokens, ends or [[], []], strict=True):
        row[places] = 0

    def loss_and_gradients():
        model.zero_grad()
        loss = model(tokens[:, :-1], tokens[:, 1:])
        loss.backward()
        return {"loss": loss} | {name: p.grad for name, p in model.named_parameters()}

    expected = loss_and_gradients()
    model.formulas = TritonKernels(model.config)
    torch.testing.assert_close(loss_and_gradients(), expected, atol=2e-6, rtol=1e-4)


@given(st.lists(st.booleans(), min_size=1, max_size=12))
def test_a_documents_bounds_allow_what_the_plain_mask_allows(ends):
    config, ends = ModelConfig.preset("tiny"), torch.tensor([ends])
    allowed = CudaKernels(config).document_mask(ends)[0, 0] == 0  # (query, key)
    (firsts,), (lasts,) = TritonKernels(config).document_mask(ends)
    at = torch.arange(ends.shape[1])
    assert allowed.equal((at >= firsts[:, None]).tril())
    assert allowed.equal((at[:, None] <= lasts).tril())


@pytest.mark.parametrize(
    "variants", [[[64, True]], pytest.param([[32, False], [32, True], [64, False]], marks=pytest.mark.slow)]
)
def test_the_kernels_build_for_each_gpu_within_its_shared_memory(variants):
    builds = [[capability, *variant] for capability in SHARED_BYTES for variant in variants]
    command = [sys.executable, Path(__file__).with_name("build_kernels.py"), json.dumps(builds)]
    done = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (capability, *_), (forward, backward) in zip(builds, json.loads(done.stdout), strict=True):
        assert 0 < forward <= SHARED_BYTES[capability]
        assert 0 < backward <= SHARED_BYTES[capability]


@pytest.mark.parametrize("document_end", [None, 0])
def test_one_graph_with_the_measured_operations_serves_every_block(document_end):
    graphs = []

    def count(graph, inputs):
        calls = [node.target for node in graph.graph.nodes if hasattr(node.target, "is_view")]
        graphs.append(
            Counter(str(op).split(".")[1] for op in calls if "view" not in str(op) and not op.is_view)
        )
        return make_boxed_func(graph)

    config = ModelConfig(layers=2, width=64, heads=2, kv_heads=1, vocab_size=64, document_end=document_end)
    model, tokens = Llama(config), torch.randint(64, (1, 64))
    torch.compiler.reset()
    backend = aot_autograd(fw_compiler=count, bw_compiler=count)
    choice.compile_parts(model, TritonKernels(config), backend=backend)  # a graph break would raise
    model(tokens, tokens).backward()
    with torch.no_grad():
        model(tokens, tokens)
    forward, loss, backward = graphs
    assert forward == MEASURED[0] | {"rotary_attend": 1}
    assert backward == MEASURED[1] | {"rotary_attend_backward": 1}
    assert loss["exp"] == 1


@pytest.mark.parametrize(
    ("preset", "shape", "seq_len", "bf16", "kernels"),
    [
        ("124m", {}, 512, True, TritonKernels),
        ("tiny", {}, 2048, True, TritonKernels),
        ("124m", {}, 512, False, CudaKernels),
        ("124m", {}, 500, True, CudaKernels),
        ("124m", {}, 4096, True, CudaKernels),
        ("124m", {"document_end": 0}, 4096, True, TritonKernels),
        ("1b", {}, 512, True, CudaKernels),
        ("1b", {"document_end": 0}, 512, True, FlexKernels),
        ("1b", {"document_end": 0}, 64, True, CudaKernels),  # flex_attention has no kernel for these two
        ("tiny", {"document_end": 0, "heads": 12}, 512, True, CudaKernels),
    ],
)
def test_a_gpu_gets_the_fastest_attention_that_takes_the_shape(preset, shape, seq_len, bf16, kernels):
    config = ModelConfig.preset(preset, **shape)
    triton = choice.triton_suits(config, GPU, seq_len, bf16)
    assert type(choice.compiled_kernels(config, GPU, seq_len, triton)) is kernels
