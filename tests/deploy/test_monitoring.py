"""The alert rules and the dashboard, against a real Prometheus that scrapes a real server."""

import json
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml

from sfilter_api.errors import NotFoundError
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import spec, take_steps
from tests.support.probes import free_address
from tests.support.service import eventually, fetch
from tests.support.subjects import tracking_spec

RULE_TESTS = Path(__file__).with_name("alerts_test.yml")
GRAFANA_VARIABLES = {"$instance": ".*", "$session": ".*", "$__rate_interval": "5m"}
FLAGS = "--token", "full-access", "--read-token", "read-only", "--snapshot-every", 5


def is_ready(prometheus):
    with suppress(OSError):
        return fetch(f"http://{prometheus}/-/ready")


@pytest.fixture(scope="module")
def rules(deploy):
    groups = yaml.safe_load((deploy / "prometheus" / "alerts.yml").read_text())["groups"]
    return {rule["alert"]: rule["expr"] for group in groups for rule in group["rules"]}


@pytest.fixture(scope="module")
def watched(deploy, program, tmp_path_factory):
    """A server with sound, troubled and drifting sessions, scraped as deploy/ says but faster."""
    folder, address = tmp_path_factory.mktemp("prometheus"), free_address()
    with (
        ForkedServer(f"sqlite:///{folder / 'sessions.db'}", *FLAGS) as server,
        Client(server.address, token="full-access") as client,
    ):
        settings = yaml.safe_load((deploy / "prometheus" / "prometheus.yml").read_text())
        settings["global"] = {"scrape_interval": "300ms", "evaluation_interval": "1s"}
        settings["rule_files"] = [str(deploy / "prometheus" / f) for f in settings["rule_files"]]
        (job,) = settings["scrape_configs"]
        job["static_configs"] = [{"targets": [server.http_address]}]
        job["authorization"]["credentials_file"] = str(folder / "token")
        (folder / "token").write_text("read-only")
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))

        def api(path, **arguments):
            return json.loads(fetch(f"http://{address}/api/v1/{path}?{urlencode(arguments)}"))[
                "data"
            ]

        def query(expression):
            found = api("query", query=expression)["result"]
            return [series for series in found if series["value"][1] != "NaN"]

        command = [
            program("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address={address}",
        ]
        with subprocess.Popen(command) as prometheus:
            try:
                sound = client.create_session("sound", spec(1))
                take_steps(sound, 3)
                # At t = 0 every shot must give zero.
                client.create_session("troubled", spec(2)).observe(t=0.0, shots=10, zeros=0)
                drifting = client.create_session("drifting", tracking_spec())
                drifting.observe(t=1.0, shots=10, zeros=5)
                with pytest.raises(NotFoundError):
                    client.session("absent")
                eventually(lambda: is_ready(address))
                eventually(lambda: query('up{job="sfilter"} == 1'))
                for stage in ("resample", "snapshot"):
                    rising = f"rate(sfilter_{stage}_duration_seconds_count[5m]) > 0"
                    eventually(lambda rising=rising: take_steps(sound, 1) or query(rising))
                group = client.group(["sound"])
                rising = 'rate(sfilter_rpcs_total{method="StepGroup"}[5m]) > 0'
                eventually(lambda: group.suggest() and query(rising))
                eventually(lambda: len(query("sfilter_session_modes")) == 3)
                eventually(lambda: query("sfilter_session_due_timestamp_seconds"))
                yield SimpleNamespace(server=server, client=client, api=api, query=query)
            finally:
                prometheus.kill()


def test_every_alert_fires_when_it_should_and_only_then(program, rules):
    result = subprocess.run([program("promtool"), "test", "rules", RULE_TESTS], capture_output=True)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()
    cases = [
        c for t in yaml.safe_load(RULE_TESTS.read_text())["tests"] for c in t["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == set(rules)


def test_the_metrics_follow_the_conventions(watched, program):
    url = f"http://{watched.server.http_address}/metrics"
    text = fetch(url, "read-only")
    command = program("promtool"), "check", "metrics"
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_alerts_read_series_that_exist(watched, rules):
    for name in set(re.findall(r"sfilter_\w+", " ".join(rules.values()))):
        assert watched.query(name), name
    assert {name for name, expression in rules.items() if watched.query(expression)} <= {
        "SfilterEstimateInDoubt",
        "SfilterSessionOverdue",
        "SfilterStepsSlow",  # A crowded test machine may deserve this one.
    }
    alerts = eventually(lambda: watched.query('ALERTS{alertname="SfilterEstimateInDoubt"}'))
    raised = {(alert["metric"]["session"], alert["metric"]["code"]) for alert in alerts}
    assert ("troubled", "IMPOSSIBLE_OUTCOME") in raised
    (overdue,) = watched.query(rules["SfilterSessionOverdue"])
    assert overdue["metric"] == {"session": "drifting"}


def test_every_query_of_the_dashboard_finds_data(watched, deploy):
    dashboard = json.loads((deploy / "grafana" / "dashboard.json").read_text())
    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", ())]
    assert len(targets) > 20
    for needed in ("StepGroup", "session_due"):
        assert any(needed in target["expr"] for target in targets)
    for target in targets:
        found = watched.query(re.sub(r"\$\w+", lambda m: GRAFANA_VARIABLES[m[0]], target["expr"]))
        assert found, target["expr"]
        assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= {
            *found[0]["metric"]
        }
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            name, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
            assert watched.api(f"label/{label}/values", **{"match[]": name})


def test_a_deleted_sessions_series_go_away(watched):
    take_steps(watched.client.create_session("brief", spec(3)), 1)
    series = '{__name__=~"sfilter_.+", session="brief"}'
    eventually(lambda: watched.query(series))
    watched.client.delete_session("brief")
    eventually(lambda: not watched.query(series))
