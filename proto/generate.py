"""Regenerate the typed stubs beside the .proto files: `python proto/generate.py [FOLDER]`."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parent

# protoc ties its output to runtimes as new as itself, and an older protoc cannot be installed
# beside the newest protobuf. Without these parts, the code makes the calls that protoc 25 wrote for
# protobuf 4.25 and grpcio 1.62, which later runtimes keep. `make test-lowest` runs it on those two.
_NEWER_RUNTIMES_ONLY = {
    "*_pb2.py": [
        r"^# Protobuf Python Version: .*\n",
        r"^from google\.protobuf import runtime_version .*\n",
        r"^_runtime_version\.ValidateProtobufRuntimeVersion\([^)]*\)\n",
    ],
    "*_pb2_grpc.py": [
        r"^import warnings\n",
        r"^GRPC_GENERATED_VERSION = (?s:.*?)^    \)\n\n",
        r",\n +_registered_method=True",
        r"^ +server\.add_registered_method_handlers\(.*\n",
    ],
    "*_pb2_grpc.pyi": [r"^GRPC_GENERATED_VERSION: str\nGRPC_VERSION: str\n\n"],
}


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
    for name, patterns in _NEWER_RUNTIMES_ONLY.items():
        for stub in folder.glob(f"*/v*/{name}"):
            _remove(patterns, stub)


def _remove(patterns: list[str], stub: Path) -> None:
    code = stub.read_text(encoding="utf-8")
    for pattern in patterns:
        code, count = re.subn(pattern, "", code, flags=re.MULTILINE)
        if not count:
            sys.exit(f"{stub} lacks {pattern}: use the grpcio-tools of constraints.txt")
    stub.write_text(code, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    generate(Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else ROOT)
