"""The Debian package, from installation to purge. It changes the machine, so it needs root."""

import asyncio
import grp
import json
import os
import pwd
import re
import shutil
import subprocess
import urllib.request
from pathlib import Path

import pytest
from asyncua import Client
from conftest import BINARY, PATIENCE, ROOT, free_port, wait_for

NAME = "jumo-gateway"
INSTALLED = Path("/usr/bin/jumo-gateway")
CONFIG = Path("/etc/jumo-gateway/gateway.toml")
STATE = Path("/var/lib/jumo-gateway")
UNIT = ROOT / "deploy/systemd/jumo-gateway.service"
TAG = "logoscreen3/channel1/value"
# The installed program must find its configuration by itself.
PLAIN = ["env", "--chdir=/", "--unset=JUMO_GATEWAY_CONFIG"]
AS_SERVICE = ["setpriv", f"--reuid={NAME}", f"--regid={NAME}", "--init-groups", *PLAIN]

SIMULATED = f"""
[gateway]
name = "bench"

[[line]]
name = "bench"
port = "{STATE}/tty"
baud = 38400

[[device]]
name = "recorder"
line = "bench"
model = "logoscreen-500"
address = 3
"""


def call(*args, **options):
    finished = subprocess.run(
        args, capture_output=True, text=True, timeout=10 * PATIENCE, check=False, **options
    )
    assert finished.returncode == 0, f"{args}: {finished.stdout}{finished.stderr}"
    return finished.stdout


def build(folder, revision):
    options = ["--binary", BINARY, "--revision", str(revision), "--out", folder]
    quickly = {**os.environ, "DPKG_DEB_COMPRESSOR_TYPE": "none"}
    return call(ROOT / "deploy/debian/build", *options, env=quickly).strip()


def install(package):
    call("dpkg", "--install", package)
    # The test runs the gateway itself, so that it needs no systemd.
    if Path("/run/systemd/system").exists():
        call("systemctl", "stop", NAME)


@pytest.fixture
def fresh_machine():
    if os.geteuid() != 0 or not shutil.which("dpkg"):
        pytest.skip("needs root on Debian")
    has_user = any(user.pw_name == NAME for user in pwd.getpwall())
    if has_user or any(path.exists() for path in (INSTALLED, CONFIG.parent, STATE)):
        pytest.skip("this machine has a gateway of its own, which the test would purge")
    yield
    subprocess.run(["dpkg", "--purge", NAME], capture_output=True, check=False)
    subprocess.run(["userdel", NAME], capture_output=True, check=False)


def over_http(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/tags/{TAG}") as reply:
        return json.load(reply)


async def over_opcua(port):
    async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=PATIENCE) as client:
        return await client.get_node(f"ns=2;s={TAG}").read_value()


def over_mqtt(port):
    broker = ["-h", "127.0.0.1", "-p", str(port), "-W", str(PATIENCE)]
    return json.loads(call("mosquitto_sub", *broker, "-t", f"jumo/plant1/tags/{TAG}", "-C", "1"))


def commission(site):
    """Simulates a line, scans it, runs what was found, and looks at a value from every side."""
    (STATE / "simulated.toml").write_text(SIMULATED)
    simulator = site.start(*AS_SERVICE, INSTALLED, "-c", STATE / "simulated.toml", "simulate")
    simulator.wait_for_output("simulator ready")
    search = ["--baud", "38400", "--format", "8N1", "--addresses", "1-4"]
    found = call(*PLAIN, INSTALLED, "scan", STATE / "tty", *search)

    opcua, web, mqtt = free_port(), free_port(), free_port()
    found = found.replace('"0.0.0.0:4840"', f'"127.0.0.1:{opcua}"\nallow_insecure = true')
    found = found.replace("127.0.0.1:8080", f"127.0.0.1:{web}")
    CONFIG.write_text(f'{found}\n[[mqtt]]\nurl = "mqtt://127.0.0.1:{mqtt}"\n')
    site.mosquitto(mqtt)
    gateway = site.start(*AS_SERVICE, INSTALLED, "run")
    gateway.wait_for_output("gateway ready")

    wait_for("a good value", lambda: over_http(web)["quality"] == "good")
    values = [over_http(web)["value"], asyncio.run(over_opcua(opcua)), over_mqtt(mqtt)["value"]]
    # The simulator's channel 1 swings by 20 around 100.
    assert all(79 < value < 121 for value in values), values
    with urllib.request.urlopen(f"http://127.0.0.1:{web}/") as page:
        assert page.headers.get_content_type() == "text/html"
    assert "good" in call(*PLAIN, INSTALLED, "read", TAG)
    assert gateway.stop() == 0
    assert "ERROR" not in gateway.output()
    simulator.stop()


def stored():
    return {path: path.read_bytes() for path in STATE.rglob("*") if path.is_file()}


def test_from_installation_to_values_and_on_to_purge(fresh_machine, site):
    install(build(site.folder, 1))
    assert NAME in grp.getgrnam("dialout").gr_mem
    assert (STATE.owner(), CONFIG.parent.group()) == (NAME, NAME)
    assert CONFIG.parent.stat().st_mode & 0o777 == STATE.stat().st_mode & 0o777 == 0o750
    listed = call("dpkg", "--listfiles", NAME)
    assert "man1/jumo-gateway.1.gz" in listed and "completions/jumo-gateway" in listed
    assert Path(f"/etc/systemd/system/multi-user.target.wants/{NAME}.service").is_symlink()
    if shutil.which("systemd-analyze"):
        call("systemd-analyze", "verify", "--man=no", UNIT)
    assert "is valid" in call(*AS_SERVICE, INSTALLED, "check")

    commission(site)
    config, state = CONFIG.read_text(), stored()
    assert {path.owner() for path in state if path.name != "simulated.toml"} == {NAME}

    install(build(site.folder, 2))
    assert call("dpkg-query", "--show", "--showformat=${Version}", NAME).endswith("-2")
    assert CONFIG.read_text() == config

    state = stored()
    call("dpkg", "--remove", NAME)
    assert not INSTALLED.exists()
    assert (CONFIG.read_text(), stored()) == (config, state)

    call("dpkg", "--purge", NAME)
    assert not CONFIG.parent.exists() and not STATE.exists()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd's tools")
def test_the_unit_is_sandboxed():
    report = call("systemd-analyze", "security", "--offline=true", UNIT)
    exposure = re.search(r"Overall exposure level for \S+ ([\d.]+)", report)
    assert float(exposure[1]) <= 2.5, report
