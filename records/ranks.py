"""Where this process stands among those that torchrun started. Without torchrun it is the only one."""

import os


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", "0"))


def local_world_size() -> int:
    """The number of processes on this node."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def node_rank() -> int:
    return int(os.environ.get("GROUP_RANK", "0"))
