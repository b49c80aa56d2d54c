"""Files that need Docker, Kubernetes or systemd to run, held against the server they start."""

import re
import subprocess
import sys

import typer
import yaml

from sfilter.cli import app
from sfilter.server.settings import Settings
from tests.support.forked import ForkedServer
from tests.support.probes import is_serving

DEFAULTS = Settings(store="")
SERVE = typer.main.get_command(app).commands["serve"]


def read(path):
    return yaml.safe_load(path.read_text())


def test_every_variable_is_one_the_server_reads(deploy):
    text = " ".join(file.read_text() for file in deploy.rglob("*") if file.is_file())
    used = set(re.findall(r"SFILTER_[A-Z_]+", text))
    assert used and used <= {option.envvar for option in SERVE.params}


def test_the_operations_page_names_every_flag(deploy):
    page = (deploy.parent / "docs" / "operations.md").read_text(encoding="utf-8")
    named = set(re.findall(r"--[a-z-]+", page))
    assert {option.opts[0] for option in SERVE.params} <= named


def test_the_image_copies_the_whole_package_and_drops_root(deploy):
    dockerfile = (deploy / "Dockerfile").read_text()
    copied = {
        source
        for line in re.findall(r"^COPY (?!--from)(.+) \S+$", dockerfile, re.MULTILINE)
        for source in line.split()
    }
    admitted = re.findall(r"^!(.+)", (deploy / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert copied == set(admitted)
    assert all((deploy.parent / source).exists() for source in copied)
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.MULTILINE)[-1]) > 0


def test_the_compose_file_fits_together(deploy):
    services = read(deploy / "compose.yaml")["services"]
    servers = [name for name, service in services.items() if "build" in service]
    (job,) = read(deploy / "prometheus" / "prometheus.yml")["scrape_configs"]
    assert job["static_configs"][0]["targets"] == [f"{s}:{DEFAULTS.http.port}" for s in servers]
    for number, server in enumerate(servers, start=1):
        address = services["proxy"]["environment"][f"PROXY_SERVER_{number}"]
        assert address == f"{server}:{DEFAULTS.listen.port}"
        assert int(services[server]["stop_grace_period"].rstrip("s")) > DEFAULTS.drain_seconds
        assert int(services[server]["environment"]["SFILTER_WORKERS"]) > 0
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        mounted = (volume.partition(":")[0] for volume in service.get("volumes", ()))
        assert all((deploy / source).is_file() for source in mounted if source.startswith("."))


def test_a_real_server_passes_the_kubernetes_probes_without_a_token(deploy, tmp_path):
    pod = read(deploy / "kubernetes" / "deployment.yaml")["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert pod["terminationGracePeriodSeconds"] > DEFAULTS.drain_seconds
    with ForkedServer(f"sqlite:///{tmp_path / 'sessions.db'}", "--token", "full-access") as server:
        for kind in ("startup", "readiness", "liveness"):
            probe = container[f"{kind}Probe"]["grpc"]
            assert probe["port"] == DEFAULTS.listen.port
            assert is_serving(server, probe.get("service", ""))


def test_systemd_accepts_the_unit(deploy, program, tmp_path):
    unit = tmp_path / "sfilter.service"
    text = (deploy / unit.name).read_text()
    unit.write_text(text.replace("/opt/sfilter/bin/sfilter", f"{sys.executable} -m sfilter"))
    command = program("systemd-analyze"), "verify", unit
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0
    assert unit.name not in result.stderr


def test_the_pod_starts_with_the_kernels_of_its_image(deploy):
    pod = read(deploy / "kubernetes" / "deployment.yaml")["spec"]["template"]["spec"]
    (copier,), (server,) = pod["initContainers"], pod["containers"]
    (target,), (*_, source, destination) = copier["volumeMounts"], copier["command"]
    cache = source.removesuffix("/.")
    assert f"NUMBA_CACHE_DIR={cache} " in (deploy / "Dockerfile").read_text()
    assert (copier["image"], destination) == (server["image"], target["mountPath"])
    assert {"name": target["name"], "mountPath": cache} in server["volumeMounts"]
