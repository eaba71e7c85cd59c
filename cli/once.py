"""Print an error once, however many of torchrun's processes meet it.

Rank 0 cannot simply be the one to print: an error may reach another rank alone, and torchrun kills
all ranks as soon as one exits. So the ranks settle it in the key-value store that torchrun hosts.
"""

import contextlib
import os
import sys
from datetime import timedelta
from typing import TYPE_CHECKING

from lrplan.records.ranks import world_size

if TYPE_CHECKING:
    from torch.distributed import Store


def report(message: str) -> None:
    store = _shared_store()
    with contextlib.suppress(RuntimeError):  # if the store is gone, twice is better than never
        if store is not None and store.add("claims", 1) > 1:
            return store.wait(["printed"])
    print(f"lrplan: error: {message}", file=sys.stderr, flush=True)
    with contextlib.suppress(RuntimeError):
        if store is not None:
            store.set("printed", "yes")


def reported_elsewhere() -> bool:
    store = _shared_store()
    with contextlib.suppress(RuntimeError):
        return store is not None and store.check(["printed"])
    return False


def _shared_store() -> "Store | None":
    env = os.environ
    if world_size() == 1 or env.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return None
    from torch.distributed import PrefixStore, TCPStore

    with contextlib.suppress(RuntimeError):
        store = TCPStore(env["MASTER_ADDR"], int(env["MASTER_PORT"]), timeout=timedelta(seconds=10))
        return PrefixStore(f"lrplan/error/{env.get('TORCHELASTIC_RESTART_COUNT')}", store)
    return None
