"""Where each peer runs. Their requirements conflict with ours and with each other's."""

import subprocess
import sys
import sysconfig
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[2] / ".venv-peers"
REQUIREMENTS = {
    "litgpt": ["litgpt==0.5.13", "transformers==5.0.0"],  # one that accepts litgpt's huggingface-hub
    "olmo-core": ["ai2-olmo-core==3.0.0"],
    "torchtitan": ["torchtitan==0.2.2"],  # later ones have no attention that trains on a CPU
}


def python_of(peer: str) -> str:
    """This Python if it can import the peer, or else an environment that is made on first use.

    Our own packages lie behind the peer's there, so both run the very same torch.
    """
    if find_spec(peer.replace("-", "_")):
        return sys.executable
    release = version("torch")
    folder = ROOT / f"{REQUIREMENTS[peer][0].replace('==', '-')}-torch-{release}"
    python, done = str(folder / "bin" / "python"), folder / "installed"
    if not done.exists():
        print(f"Installing {peer} into {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
        (packages / "ours.pth").write_text(
            f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n"
        )
        wanted = [*REQUIREMENTS[peer], f"torch=={release}"]
        if subprocess.run([python, "-m", "pip", "install", "-q", "--no-warn-conflicts", *wanted]).returncode:
            sys.exit(
                f"pip could not install {peer}. On a node with no network, put {REQUIREMENTS[peer][0]} into "
                "this environment or on PYTHONPATH, or leave it out of --peers."
            )
        done.touch()
    return python
