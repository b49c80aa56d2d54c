import subprocess
import sys
import sysconfig
from pathlib import Path
from shutil import which

import pytest

from sfilter_api.v1 import values_pb2
from sfilter_api.values import StopReason, WarningCode

PROTO = Path(__file__).resolve().parents[2] / "proto"


def test_the_stubs_are_current(tmp_path):
    subprocess.run([sys.executable, PROTO / "generate.py", tmp_path], check=True)
    fresh = {file.relative_to(tmp_path): file.read_text() for file in tmp_path.rglob("*_pb2*")}
    kept = {file.relative_to(PROTO): file.read_text() for file in PROTO.glob("*/v*/*_pb2*")}
    assert fresh
    assert fresh == kept, "run python proto/generate.py"


@pytest.mark.parametrize("command", [["lint"], ["format", "--diff", "--exit-code"]])
def test_buf_is_content(command):
    buf = which("buf", path=sysconfig.get_path("scripts"))
    result = subprocess.run([buf, *command], cwd=PROTO, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("values", [StopReason, WarningCode])
def test_result_enums_match(values):
    unspecified, *names = getattr(values_pb2, values.__name__).keys()
    prefix = unspecified.removesuffix("UNSPECIFIED")
    assert {name.removeprefix(prefix) for name in names} == set(values)


def test_the_client_imports_nothing_heavy():
    heavy = ["numba", "scipy", "matplotlib", "qiskit", "pydantic", "sfilter"]
    code = f"import sys, sfilter_client; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
