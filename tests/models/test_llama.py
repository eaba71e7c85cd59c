import math
from dataclasses import replace
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from lrplan.models import Llama, ModelConfig
from lrplan.models.kernels import cpu_attention, cpu_products
from lrplan.models.kernels.choice import compile_parts
from lrplan.models.kernels.cpu import CpuKernels
from lrplan.models.kernels.cuda import CAP, CudaKernels, FlexKernels
from lrplan.models.llama import IGNORE, Formulas, rotary_angles
from lrplan.models.transformers_layout import transformers_settings, transformers_tensors

PUBLISHED = {
    "33m": 33_479_040,
    "53m": 53_027_328,
    "60m": 59_845_120,
    "93m": 93_159_040,
    "124m": 123_587_328,
    "166m": 166_205_312,
    "210m": 208_540_416,
    "360m": 359_842_816,
}


KERNELS = {"plain": lambda config: Formulas(), "cpu": CpuKernels, "cuda": CudaKernels}
UNTIED = ModelConfig.preset("tiny", tie_embeddings=False)
each_loss = pytest.mark.parametrize("f", [CpuKernels(UNTIED), CudaKernels(UNTIED)], ids=["cpu", "cuda"])


def small(kernels="cpu", **overrides):
    """Weights large enough that attention is far from uniform, so a wrong rotary layout shows."""
    torch.manual_seed(0)
    model = Llama(ModelConfig.preset("tiny", vocab_size=320, init_std=0.2, **overrides))
    model.formulas = KERNELS[kernels](model.config)
    for weight in model.parameters():
        if weight.ndim == 1:
            torch.nn.init.uniform_(weight, 0.5, 1.5)
    tokens = torch.randint(320, (3, 34))
    return model, tokens[:, :-1], tokens[:, 1:]


def gradients(model):
    found = {name: p.grad for name, p in model.named_parameters()}
    model.zero_grad()
    return found


@pytest.mark.parametrize("name", PUBLISHED)
def test_presets_have_the_published_parameter_counts(name):
    config = ModelConfig.preset(name)
    with torch.device("meta"):
        built = sum(p.numel() for p in Llama(config).parameters())
    assert built == config.parameters == PUBLISHED[name]


SCALING = {"factor": 8, "low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 32}
SHAPES = {
    "grouped": {"heads": 6, "kv_heads": 2},
    "one key head": {"kv_heads": 1},
    "mlp": {"mlp_size": 100},
    "head size": {"head_dim": 20},
    "untied": {"tie_embeddings": False},
    "scaled": {"rope_scaling": SCALING, "rope_theta": 500.0},
}
SHAPES["all"] = {key: value for shape in reversed(SHAPES.values()) for key, value in shape.items()}


@pytest.mark.parametrize(
    ("kernels", "recompute", "onednn", "shape"),
    [
        *(("cpu", *way, None) for way in [(False, False), (False, True), (True, True)]),
        *((kernels, False, False, shape) for kernels in KERNELS for shape in SHAPES),
        ("plain", False, False, None),
        ("cuda", True, False, None),
        ("cpu", True, True, "all"),
    ],
)
def test_logits_loss_and_gradients_agree_with_transformers(kernels, recompute, onednn, shape, monkeypatch):
    from transformers import LlamaConfig, LlamaForCausalLM

    monkeypatch.setattr("lrplan.models.kernels.loss.CPU_PIECE", 2000)
    monkeypatch.setattr("lrplan.models.kernels.cpu_products.ONEDNN", onednn)
    monkeypatch.setattr("lrplan.models.kernels.cpu_products.LONGEST_SUM", 70)
    model, tokens, targets = small(kernels, **SHAPES.get(shape, {}))
    model.activation_checkpointing = recompute
    reference = LlamaForCausalLM(
        LlamaConfig(**transformers_settings(model.config), attn_implementation="eager")
    )
    loaded = reference.load_state_dict(transformers_tensors(model.state_dict(), model.config), strict=False)
    assert loaded == (["lm_head.weight"] * model.config.tie_embeddings, [])
    assert reference.num_parameters() == model.config.parameters
    logits = reference(tokens).logits
    torch.testing.assert_close(model(tokens), logits, atol=1e-4, rtol=0)

    expected, loss = F.cross_entropy(logits.flatten(0, 1), targets.flatten()), model(tokens, targets)
    torch.testing.assert_close(loss, expected, atol=1e-5, rtol=0)
    loss.backward()
    expected.backward()
    ours = transformers_tensors(gradients(model), model.config)
    torch.testing.assert_close(ours, gradients(reference), atol=1e-5, rtol=1e-4)


def test_the_1b_preset_has_a_billion_parameters_and_grouped_queries():
    config = ModelConfig.preset("1b")
    assert config.parameters == pytest.approx(1e9, rel=0.01)
    assert config.key_heads < config.heads


def test_rotary_scaling_is_transformers_at_far_positions():
    from transformers import LlamaConfig
    from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

    scaling = SCALING | {"factor": 32.0, "original_max_position_embeddings": 8192}  # Llama 3.2's
    config = ModelConfig(layers=1, width=64, heads=1, rope_theta=500_000.0, rope_scaling=scaling)
    far = torch.tensor([[5, 8191, 20_000, 131_071]])
    reference = LlamaRotaryEmbedding(
        LlamaConfig(**transformers_settings(config), max_position_embeddings=2**17)
    )
    expected = torch.cat([part[0, :, :32] for part in reference(torch.zeros(1), far)])

    def found(config):
        return torch.cat([part[far[0], 0] for part in rotary_angles(2**17, config, torch.device("cpu"))])

    torch.testing.assert_close(found(config), expected, atol=1e-5, rtol=0)
    assert (found(replace(config, rope_scaling=None)) - expected).abs().max() > 1


@pytest.mark.parametrize("kernel", ["blocked", "sdpa", "plain", "cuda", "flex"])
def test_with_a_document_mask_each_document_is_computed_as_if_alone(kernel, monkeypatch):
    monkeypatch.setattr(cpu_attention, "QUERY_BLOCK", {torch.float32: 16})
    monkeypatch.setattr(cpu_attention, "LONGEST_BLOCKED", {torch.float32: 99 if kernel == "blocked" else 0})
    model, tokens, targets = small(
        kernel if kernel in KERNELS else "cpu", **SHAPES["grouped"], document_end=0
    )
    plain, *_ = small(**SHAPES["grouped"])
    tokens, lengths = tokens.clamp(min=1), [[5, 1, 27], [33], [20, 13]]
    tokens[0, [4, 5]] = tokens[2, [19, 32]] = 0
    graphs = []
    if kernel == "flex":  # a CPU has no kernel for its backward pass, but can follow its formula
        monkeypatch.setattr("torch.nn.attention.flex_attention._validate_device", lambda *tensors: None)
        torch.compiler.reset()
        compile_parts(model, FlexKernels(model.config), backend=lambda g, _: graphs.append(g.code) or g)
    alone = [
        plain(part[None])[0] for row, each in zip(tokens, lengths, strict=True) for part in row.split(each)
    ]
    F.cross_entropy(torch.cat(alone), targets.flatten()).backward()
    model(tokens, targets).backward()
    torch.testing.assert_close(gradients(model), gradients(plain), atol=1e-5, rtol=1e-4)
    logits, other = model(tokens), tokens.clone()
    torch.testing.assert_close(logits.flatten(0, 1), torch.cat(alone), atol=1e-4, rtol=0)

    other[2, :19] = other[2, :19].flip(0)
    assert model(other)[2, 20:].equal(logits[2, 20:])
    assert not plain(other)[2, 20:].allclose(plain(tokens)[2, 20:], atol=0.1)
    assert ["flex_attention" in code for code in graphs] == [True, False] * (kernel == "flex")


@given(width=st.integers(1, 64), layers=st.integers(1, 9))
def test_a_resized_model_keeps_its_proportions(width, layers):
    found = ModelConfig(layers=2, width=384, heads=6, kv_heads=2, mlp_size=1536).resized(layers, 192 * width)
    assert (found.layers, found.head_size, found.heads / found.key_heads) == (layers, 64, 3)
    assert found.hidden_size == 4 * found.width == 768 * width


def test_the_first_weights_have_the_recipes_spread():
    torch.manual_seed(0)
    weights = Llama(ModelConfig.preset("tiny", layers=8, vocab_size=512)).state_dict()
    for name in ("embedding", "blocks.0.qkv", "blocks.7.gate_up"):
        assert weights[f"{name}.weight"].std().item() == pytest.approx(0.02, rel=0.03)
    for name in ("blocks.0.attention_out", "blocks.7.down"):
        assert weights[f"{name}.weight"].std().item() == pytest.approx(0.02 / math.sqrt(16), rel=0.03)
    assert weights["norm.weight"].eq(1).all()


@each_loss
@given(tokens=st.integers(1, 70), vocab=st.integers(2, 40), seed=st.integers(0, 99), scale=st.floats(0.1, 30))
def test_the_chunked_loss_is_torchs_cross_entropy(f, tokens, vocab, seed, scale):
    torch.manual_seed(seed)
    inputs = [(torch.randn(tokens, 6) * scale).requires_grad_(), torch.randn(vocab, 6, requires_grad=True)]
    targets = torch.randint(vocab, (tokens,))
    targets[1:][torch.rand(tokens - 1) < 0.3] = IGNORE
    with mock.patch("lrplan.models.kernels.loss.CPU_PIECE", 300):
        ours, theirs = f.loss(*inputs, targets, 0.5), 0.5 * F.cross_entropy(inputs[0] @ inputs[1].T, targets)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
    found, expected = torch.autograd.grad(3 * ours, inputs), torch.autograd.grad(3 * theirs, inputs)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@each_loss
def test_in_bf16_a_confident_token_keeps_its_gradient(f):
    hidden, weight = torch.ones(1, 1), torch.tensor([[8.0], [0.0], [0.0]], requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        f.loss(hidden, weight, torch.tensor([0]), 1).backward()
    other = 1 / (math.exp(8) + 2)
    assert weight.grad.flatten().tolist() == pytest.approx([-2 * other, other, other], rel=0.01)


@pytest.mark.parametrize("nats", [CAP - 10, CAP + 10, 3000])
def test_a_token_with_a_loss_above_the_cap_gives_a_finite_gradient(nats):
    hidden = torch.ones(1, 1, requires_grad=True)
    weight = torch.tensor([[0.0], [nats], [1.0]], requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        loss = CudaKernels(UNTIED).loss(hidden, weight, torch.tensor([0]), 1)
    loss.backward()
    assert loss.item() == pytest.approx(nats, rel=0.01)
    assert weight.grad.flatten().tolist() == pytest.approx([-1, 1, 0], abs=0.01)
    assert hidden.grad.item() == pytest.approx(nats, rel=0.01)


def test_micro_batches_add_their_shares_straight_into_the_tied_embeddings_gradient():
    (model, tokens, targets), (plain, *_) = small("cuda"), small("plain")
    plain(tokens, targets).backward()
    loss = model(tokens[:1], targets[:1], 1 / 3)
    held = model.embedding.weight.grad
    assert held.any()  # before any backward pass
    loss.backward()
    model(tokens[1:], targets[1:], torch.tensor(2 / 3)).backward()
    with torch.no_grad():
        model(tokens, targets)  # an evaluation adds nothing
    assert model.embedding.weight.grad is held
    torch.testing.assert_close(gradients(model), gradients(plain), atol=1e-5, rtol=1e-4)


@given(shape=st.tuples(*[st.integers(1, 12)] * 3), layouts=st.tuples(*[st.integers(0, 2)] * 2))
def test_onednns_product_is_exact_in_any_layout(shape, layouts):
    def matrix(rows, columns, layout):  # whole numbers that bf16 cannot hold, and whose sums fp32 can
        large = torch.randint(257, 1000, (rows, 2 * columns)).float()[:, :columns]
        return (large, large.contiguous(), large.T.contiguous().T)[layout]

    torch.manual_seed(0)
    a, b = matrix(*shape[:2], layouts[0]), matrix(*shape[1:], layouts[1])
    with mock.patch.multiple(cpu_products, ONEDNN=True, LONGEST_SUM=5):
        assert cpu_products.product(a, b).long().equal(a.long() @ b.long())


@pytest.mark.parametrize("time", [1, 256, 300, 600])
def test_blocked_attention_is_torchs(time):
    torch.manual_seed(time)
    inputs = [(2 * torch.randn(2, 3, time, 8)).requires_grad_() for _ in "qkv"]
    ours, theirs = (
        cpu_attention.blocked_attention(*inputs),
        F.scaled_dot_product_attention(*inputs, is_causal=True),
    )
    upstream = torch.randn_like(ours)
    found, expected = ((out, *torch.autograd.grad(out, inputs, upstream)) for out in (ours, theirs))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@each_loss
def test_fp16_autocast_does_not_lose_the_output_layers_gradient(f):
    torch.manual_seed(0)
    hidden, weight = 1e-3 * torch.randn(64, 8), torch.randn(4096, 8, requires_grad=True)
    targets = torch.randint(4096, (64,))
    with torch.autocast("cpu", torch.float16):
        loss = f.loss(hidden, weight, targets, 1)
    expected = torch.autograd.grad(F.cross_entropy(hidden @ weight.T, targets), weight)
    torch.testing.assert_close(torch.autograd.grad(loss, weight), expected, atol=1e-9, rtol=1e-3)


def test_no_tensor_is_as_large_as_the_batchs_logits():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    model = Llama(ModelConfig.preset("tiny", vocab_size=16384))
    model.formulas, tokens = CpuKernels(model.config), torch.randint(4096, (8, 64))
    with Watch():
        model(tokens, tokens).backward()
    assert max(sizes) == tokens.numel() * 16384 // 4


@pytest.mark.parametrize("compiled", [False, True])
def test_bf16_autocast_stays_close_to_fp32_and_keeps_fp32_gradients(monkeypatch, compiled):
    monkeypatch.setattr("lrplan.models.kernels.loss.CPU_PIECE", 2000)
    torch.manual_seed(0)
    model, tokens = Llama(ModelConfig.preset("tiny", vocab_size=320)), torch.randint(320, (2, 16))
    exact = model(tokens, tokens)
    exact.backward()
    expected = gradients(model)
    model.formulas = CpuKernels(model.config)
    if compiled:
        torch.compiler.reset()
        compile_parts(model, CudaKernels(model.config), backend="aot_eager")
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(tokens, tokens)
    loss.backward()
    assert 0 < abs(loss.item() - exact.item()) < 0.02
    for name, found in gradients(model).items():
        assert found.dtype == torch.float32
        assert (found - expected[name]).norm() < 0.05 * expected[name].norm()


@pytest.mark.parametrize("recompute", [False, True])
def test_one_graph_serves_every_block_in_training_evaluation_and_a_reloaded_model(recompute):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    for _ in ("first start", "resume"):
        model, tokens, targets = small(layers=3)
        expected = model(tokens, targets)
        model.activation_checkpointing = recompute
        compile_parts(model, CudaKernels(model.config), backend=backend)  # fullgraph: a break would raise
        for _ in range(2):
            model(tokens, targets).backward()
            with torch.no_grad():
                torch.testing.assert_close(model(tokens, targets), expected, atol=1e-5, rtol=0)
    assert len(graphs) == 2  # the block and the loss


@pytest.mark.parametrize(
    ("name", "overrides", "words"),
    [
        ("125m", {}, "124m"),
        ("tiny", {"depth": 2}, "layers"),
        ("tiny", {"heads": 5}, "multiple of 10"),
        ("tiny", {"kv_heads": 2}, "one of 1, 3,"),
        ("tiny", {"head_dim": 7}, "even size"),
        ("tiny", {"head_dim": 8, "heads": 5}, "multiple of 5"),
        ("tiny", {"mlp_size": 0}, "mlp_size is 0"),
        ("tiny", {"layers": 0}, "layers is 0"),
        ("tiny", {"width": 96.0}, "positive integer"),
    ],
)
def test_a_wrong_shape_is_refused_with_the_fix(name, overrides, words):
    with pytest.raises(ValueError, match=words):
        ModelConfig.preset(name, **overrides)


def test_a_backward_pass_under_autocast_follows_a_forward_pass_without():
    model, tokens, targets = small()
    model(tokens, targets).backward()
    expected, loss = gradients(model), model(tokens, targets)
    with torch.autocast("cpu", torch.bfloat16):
        loss.backward()
    for name, found in gradients(model).items():
        assert (found - expected[name]).norm() < 0.03 * expected[name].norm()


def test_a_target_of_minus_one_is_not_taken_for_the_last_token():
    model, tokens, targets = small()
    with pytest.raises(RuntimeError, match="out of bounds"):
        model(tokens, torch.full_like(targets, -1))
