"""Other trainers' Llama models in our shape. Each gives its module and its compiled loss of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lrplan.models import ModelConfig

Peer = tuple[nn.Module, Callable[[Tensor, Tensor], Tensor]]


def transformers(shape: ModelConfig, seq_len: int, device: torch.device) -> Peer:
    from transformers import LlamaConfig, LlamaForCausalLM

    from lrplan.models.transformers_layout import transformers_settings

    config = LlamaConfig(**transformers_settings(shape), attn_implementation="sdpa", use_cache=False)
    model = LlamaForCausalLM(config).to(device)

    def loss(tokens: Tensor, targets: Tensor) -> Tensor:
        return model(tokens, labels=targets, shift_labels=targets).loss

    return model, torch.compile(loss)


def litgpt(shape: ModelConfig, seq_len: int, device: torch.device) -> Peer:
    from litgpt import GPT, Config
    from litgpt.utils import chunked_cross_entropy

    config = Config(
        block_size=seq_len,
        padded_vocab_size=shape.vocab_size,
        n_layer=shape.layers,
        n_head=shape.heads,
        n_embd=shape.width,
        intermediate_size=shape.hidden_size,
        rotary_percentage=1.0,
        parallel_residual=False,
        bias=False,
        norm_class_name="RMSNorm",
        mlp_class_name="LLaMAMLP",
    )
    model = GPT(config)
    model.apply(model._init_weights)
    model.transformer.wte.weight = model.lm_head.weight
    model.to(device)

    def loss(tokens: Tensor, targets: Tensor) -> Tensor:
        # Its trainer leaves a chunked loss outside the compiled model. Whole and inside, it is faster.
        return chunked_cross_entropy(model(tokens), targets, chunk_size=0)

    return model, torch.compile(loss)


def olmo_core(shape: ModelConfig, seq_len: int, device: torch.device) -> Peer:
    from olmo_core.nn.attention import AttentionBackendName
    from olmo_core.nn.transformer import TransformerConfig

    model = TransformerConfig.llama_like(
        d_model=shape.width,
        vocab_size=shape.vocab_size,
        n_layers=shape.layers,
        n_heads=shape.heads,
        attn_backend=AttentionBackendName.torch,
        tie_word_embeddings=True,
    ).build()
    model.init_weights(max_seq_len=seq_len, device=device)
    model.apply_compile()
    return model, lambda tokens, targets: model(tokens, labels=targets, return_logits=False).loss


def torchtitan(shape: ModelConfig, seq_len: int, device: torch.device) -> Peer:
    from torchtitan.components.loss import cross_entropy_loss
    from torchtitan.models.llama3 import Transformer, TransformerModelArgs

    config = TransformerModelArgs(
        dim=shape.width,
        n_layers=shape.layers,
        n_heads=shape.heads,
        vocab_size=shape.vocab_size,
        max_seq_len=seq_len,
    )
    model = Transformer(config).to(device)
    with torch.no_grad():
        model.init_weights()
    model.tok_embeddings.weight = model.output.weight
    for block in model.layers.values():  # as its trainer does
        block.compile(fullgraph=True)
    summed_loss = torch.compile(cross_entropy_loss)
    return model, lambda tokens, targets: summed_loss(model(tokens), targets) / targets.numel()


PEERS = {"olmo-core": olmo_core, "litgpt": litgpt, "torchtitan": torchtitan, "transformers": transformers}
