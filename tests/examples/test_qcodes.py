from importlib.util import find_spec

import numpy as np
import pytest

from sfilter.server.embedded import embedded_server
from sfilter_client import Client


@pytest.mark.skipif(not find_spec("qcodes"), reason="`make test-lowest` has QCoDeS, and runs this")
def test_qcodes_instrument(run, tmp_path, monkeypatch):
    from qcodes.dataset import load_by_id

    monkeypatch.chdir(tmp_path)
    np.random.seed(1)  # noqa: NPY002 - the dummy's noise comes from there
    with embedded_server() as server, Client(server.address) as client:
        found = run("qcodes_instrument.py", server.address)
        saved = load_by_id(1)
        history = client.session(saved.metadata["sfilter_session"]).history()
    for name, exact in (("x0", 0.1), ("y0", 0.2), ("width", 0.25)):
        assert abs(found[name][0] - exact) < 4 * found[name][1] < 0.02
    columns = saved.get_parameter_data()["dmm_v2"]
    in_qcodes = np.column_stack([columns[name] for name in ("dac_ch1", "dac_ch2", "dmm_v2")])
    in_sfilter = [(row.settings["ch1"], row.settings["ch2"], row.value) for row in history]
    assert len(history) == 40
    np.testing.assert_allclose(in_qcodes, in_sfilter, rtol=1e-14)  # QCoDeS returns 15 digits
