"""The Llama model and its presets. torch is imported with `Llama`, not before."""

from typing import TYPE_CHECKING, Any

from lrplan.models.config import ModelConfig, ModelError

if TYPE_CHECKING:
    from lrplan.models.llama import Llama

__all__ = ["Llama", "ModelConfig", "ModelError"]


def __getattr__(name: str) -> Any:
    if name == "Llama":
        from lrplan.models.llama import Llama

        return Llama
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
