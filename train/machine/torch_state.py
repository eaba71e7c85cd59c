"""Train inside someone else's program: with torch's defaults, and with its own settings back afterwards."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch.utils import deterministic

# While it is set, a setting that cannot be undone is left alone.
IN_USERS_PROGRAM = ContextVar("in_users_program", default=False)
DYNAMO_SETTINGS = ("optimize_ddp", "recompile_limit")  # those that Learner changes


@contextmanager
def torch_defaults() -> Iterator[None]:
    """What a new process has. A notebook's `no_grad` or default dtype must not change a run."""
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":  # the context would slow every call into torch
            stack.callback(torch.set_default_device, torch.get_default_device())
            torch.set_default_device(None)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def preserving_torch_state() -> Iterator[None]:
    from torch._dynamo import config
    from torch._inductor import config as inductor

    with torch_defaults(), ExitStack() as stack:
        stack.callback(IN_USERS_PROGRAM.reset, IN_USERS_PROGRAM.set(True))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        # torch has two ways to set the precision, and cannot be asked in the older while the newer is in use.
        for matmul in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            matmul.fp32_precision = "ieee"
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        stack.enter_context(config.patch({name: getattr(config, name) for name in DYNAMO_SETTINGS}))
        stack.enter_context(inductor.patch(deterministic=inductor.deterministic))  # torch ties it to the next
        strict = torch.are_deterministic_algorithms_enabled()
        warns = torch.is_deterministic_algorithms_warn_only_enabled()
        stack.callback(torch.use_deterministic_algorithms, strict, warn_only=warns)
        fills = deterministic.fill_uninitialized_memory  # type: ignore[attr-defined]
        stack.callback(setattr, deterministic, "fill_uninitialized_memory", fills)
        if torch.cuda.is_initialized():  # asking sooner would open the first GPU from every process
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())
        stack.callback(torch.cuda.empty_cache)
        stack.callback(gc.collect)  # a model is freed only with its cycles
        yield
