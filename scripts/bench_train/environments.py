"""An environment for each peer, since their requirements conflict with ours and with each other's."""

import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2] / ".venv-peers"
REQUIREMENTS = {
    "litgpt": ["litgpt==0.5.13", "transformers==5.0.0"],  # one that accepts litgpt's huggingface-hub
    "olmo-core": ["ai2-olmo-core==3.0.0"],
}


def python_of(side: str) -> str:
    """Made on first use. Our own packages lie behind the peer's, so both run the very same torch."""
    if side not in REQUIREMENTS:
        return sys.executable
    folder = ROOT / REQUIREMENTS[side][0].replace("==", "-")
    python, done = str(folder / "bin" / "python"), folder / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
        (packages / "ours.pth").write_text(
            f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n"
        )
        wanted = [*REQUIREMENTS[side], f"torch=={version('torch')}"]
        subprocess.run([python, "-m", "pip", "install", "-q", "--no-warn-conflicts", *wanted], check=True)
        done.touch()
    return python
