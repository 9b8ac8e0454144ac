"""The server as node-opcua sees it, over an encrypted channel. The client is in node/."""

import json
import subprocess

from conftest import PATIENCE
from opcua_plant import NODE, PASSWORD, Plant


def client(plant, scenario, user="shift", password=PASSWORD):
    arguments = [plant.url, plant.site.folder / "pki", scenario, user, password]
    command = ["node", NODE / "client.js", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=5 * PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_node_opcua_is_refused_until_it_is_trusted_and_then_does_everything(site):
    plant = Plant(site).start()
    assert "rejected by server" in client(plant, "write")["refused"]
    [waiting] = plant.certificates()
    assert site.call("cert", "trust", waiting["id"]).returncode == 0
    assert "BadUserAccessDenied" in client(plant, "write", password="wrong")["refused"]
    assert client(plant, "write", user="guest") == {"written": "BadUserAccessDenied"}

    seen = client(plant, "everything")
    assert {"ns=2;s=kiln1/channel1/value", "ns=2;s=_gateway/version"} <= set(seen.pop("nodes"))
    assert seen == {
        "unreadable": [],
        "written": "Good",
        "heard": 123.5,
        "event": ["oven/controller1/setpoint1", "shift", "ok"],
        "called": "Good",
        "program": 7,
        "history": [123.5, "Good"],
        "renewed": True,
    }
    assert plant.instrument("oven get 0x83C float") == "123.5"
