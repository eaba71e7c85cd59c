"""Builds both kernels for each [capability, head size, documents], and prints their shared memory."""

import json
import sys

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from lrplan.models.kernels import triton_attention as ours

POINTERS = dict.fromkeys(["qk", "qkv", "out", "d_out", "d_qkv"], "*bf16")
POINTERS |= dict.fromkeys(["log_sums", "deltas", "cos", "sin"], "*fp32")


def shared_bytes(kernel, settings, capability, head_size, documents):
    constants = {"T": 512, "H": 12, "KV": 4, "D": head_size, "DOCUMENTS": documents}
    constants |= {"BLOCK": settings["BLOCK"], "STEP": settings["STEP"]}
    bounds = [name for name in kernel.arg_names if name in ("firsts", "lasts")]
    types = POINTERS | dict.fromkeys(bounds if documents else [], "*i32")
    constants |= dict.fromkeys([] if documents else bounds)
    signature = {name: types.get(name, "constexpr") for name in kernel.arg_names}
    # As at a real launch. Only aligned loads are pipelined, which is what takes the memory.
    aligned = {(at,): [["tt.divisibility", 16]] for at, name in enumerate(kernel.arg_names) if name in types}
    options = {key: settings[key] for key in ("num_warps", "num_stages")}
    source = ASTSource(kernel, signature, constants, aligned)
    return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options).metadata.shared


if __name__ == "__main__":
    kernels = (ours._forward, ours.FORWARD), (ours._backward, ours.BACKWARD)
    print(
        json.dumps([[shared_bytes(*each, *build) for each in kernels] for build in json.loads(sys.argv[1])])
    )
