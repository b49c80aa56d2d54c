import pytest

from sfilter.files.columns import Columns
from sfilter.files.table import read_table
from sfilter.spec import Spec


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a table named `counts`, with these `--column` flags."""

    def read(content, *flags, shots=None, spec=None, select=(), **options):
        path = tmp_path / "counts"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(
            path, Columns.parse(flags, shots, spec and Spec.parse(spec), select), **options
        )

    return read
