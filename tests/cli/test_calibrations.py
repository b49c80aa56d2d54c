import csv
import io
import time

import pytest

from sfilter.server.embedded import embedded_server
from sfilter_client import Client
from tests.support.commands import refuses, reports, succeeds
from tests.support.subjects import calibrated, lock_on, spoil, tracking_spec

HOSTILE = '=1+1;@x,"[bold]";"-2'


@pytest.fixture(scope="module")
def command():
    with embedded_server() as server, Client(server.address) as client:
        calibrated(client, "monday", omega=0.5, clock=time.time() - 90000)
        spoil(calibrated(client, "tuesday"))
        calibrated(client, "odd", HOSTILE, units={"omega": "+µs"})
        spec = tracking_spec(subject="q8", units={"f": "MHz"})
        lock_on(client.create_session("tracked", spec), time.time() - 91000, 28)
        yield "calibrations", "--server", server.address


def test_the_text_sets_an_untrusted_value_apart(command):
    _, _, odd, today, earlier, tracked = succeeds(*command).stdout.splitlines()
    assert odd.startswith(HOSTILE)
    assert today.split()[3:6] == ["rad/us]?", "UNTRUSTED:", "IMPOSSIBLE_OUTCOME"]
    assert earlier.split()[1:] == ["rad/us", "last", "trusted", "25", "h", "ago", "monday"]
    assert tracked.split()[3:] == ["MHz", "overdue", "25", "h", "ago", "24", "h", "ago", "tracked"]
    assert "the subject 'q9'" in succeeds(*command, "--subject", "q9").stdout


def test_json_and_csv_agree_and_text_stays_text(command):
    odd, today, tracked = reports(*command)["calibrations"]
    assert (odd["subject"], odd["due"], odd["last_trusted"]) == (HOSTILE, None, None)
    assert reports(*command, "--subject", "q7") == {"calibrations": [today]}
    rows = list(csv.DictReader(io.StringIO(succeeds(*command, "--csv").stdout)))
    assert (rows[0]["subject"], rows[0]["unit"]) == ("'=1+1;'@x,\"[bold]\";'\"-2", "'+µs")
    assert [row["trusted"] for row in rows] == ["true", "false", "true"]
    assert float(rows[1]["value"]) == today["value"]
    assert float(rows[1]["last_trusted_value"]) == today["last_trusted"]["value"]
    assert (rows[1]["due"], float(rows[2]["due"])) == ("", tracked["due"])
    assert "--json" in refuses(*command, "--csv", "--json")
