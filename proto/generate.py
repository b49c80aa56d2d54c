"""Regenerate the typed stubs beside the .proto files: `python proto/generate.py [FOLDER]`."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def generate(folder: Path) -> None:
    sources = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("*/v*/*.proto"))
    services = [source for source in sources if source.endswith("/service.proto")]
    # protoc looks for the mypy plugins on the path, and the environment may not be activated.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    for arguments in (
        [f"--python_out={folder}", f"--mypy_out=quiet:{folder}", *sources],
        [f"--grpc_python_out={folder}", f"--mypy_grpc_out=quiet:{folder}", *services],
    ):
        subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", "-I.", *arguments],
            cwd=ROOT,
            env={**os.environ, "PATH": path},
            check=True,
        )


if __name__ == "__main__":
    generate(Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else ROOT)
