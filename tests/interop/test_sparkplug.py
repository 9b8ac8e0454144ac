"""Sparkplug B against Mosquitto, with pysparkplug as the host's codec."""

import json
import threading
import time

import paho.mqtt.client as paho
import pysparkplug as psp
import pytest
from conftest import free_port, wait_for
from pysparkplug import _protobuf as protobuf

PLANT = """
[[line]]
name = "bus"
port = "bus.tty"
baud = 38400

[[device]]
name = "kiln"
line = "bus"
model = "logoscreen-500"
address = 1
poll = "200ms"
tags."channel1/value" = { unit = "°C", range = [0, 1200] }

[[device]]
name = "oven"
line = "bus"
model = "imago-500"
address = 2
writable = ["controller1/ram_setpoint", "program/start"]
tags."controller1/ram_setpoint".range = [-50, 1200]
"""
DECODERS = {
    "NBIRTH": psp.NBirth,
    "DBIRTH": psp.DBirth,
    "NDATA": psp.NData,
    "DDATA": psp.DData,
    "NDEATH": psp.NDeath,
    "DDEATH": psp.DDeath,
}


def now():
    return int(time.time() * 1000)


class Heard:
    def __init__(self, message):
        topic = psp.Topic.from_str(message.topic)
        self.kind, self.device = topic.message_type.value, topic.device_id
        self.qos, self.raw = message.qos, message.payload

    @property
    def payload(self):
        return DECODERS[self.kind].decode(self.raw)

    def metric(self, name):
        return next((each for each in self.payload.metrics if each.name == name), None)

    def properties(self, name):
        metric = next(m for m in protobuf.Payload.FromString(self.raw).metrics if m.name == name)
        values = (getattr(each, each.WhichOneof("value")) for each in metric.properties.values)
        return dict(zip(metric.properties.keys, values, strict=True))


class Host:
    def __init__(self, port):
        self.heard = []
        subscribed = threading.Event()
        self.client = paho.Client()
        self.client.on_message = lambda _, __, message: self.heard.append(Heard(message))
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.connect("127.0.0.1", port)
        self.client.subscribe([(f"spBv1.0/jumo/{kind}/#", 1) for kind in DECODERS])
        self.client.loop_start()
        wait_for("the subscription", subscribed.is_set)

    def wait(self, start, kind, device=None, wanted=lambda _: True):
        """The place of the next such message."""

        def places():
            later = list(enumerate(self.heard))[start:]
            return [at for at, m in later if (m.kind, m.device) == (kind, device) and wanted(m)]

        return wait_for(f"{kind} {device}", places)[0]

    def send(self, topic, payload, qos=0, retain=False):
        self.client.publish(f"spBv1.0/{topic}", payload, qos, retain).wait_for_publish()

    def state(self, online, timestamp):
        self.send("STATE/scada", json.dumps({"online": online, "timestamp": timestamp}), 1, True)

    def command(self, device, name, datatype, value, **options):
        metrics = (psp.Metric(timestamp=now(), name=name, datatype=datatype, value=value),)
        payload = (psp.DCmd if device else psp.NCmd)(timestamp=now(), metrics=metrics)
        topic = f"jumo/DCMD/plant1/{device}" if device else "jumo/NCMD/plant1"
        self.send(topic, payload.encode(include_dtypes=True), **options)

    def assert_numbered(self):
        seq = None
        for message in list(self.heard):
            if message.kind == "NDEATH":
                assert not protobuf.Payload.FromString(message.raw).HasField("seq")
                assert message.qos == 1
                continue
            seq = 0 if message.kind == "NBIRTH" else (seq + 1) % 256
            assert (message.payload.seq, message.qos) == (seq, 0)


@pytest.fixture
def start(site):
    port = free_port()
    site.mosquitto(port)
    host = Host(port)
    host.port = port

    def start(options=""):
        broker = f'url = "mqtt://127.0.0.1:{port}"\nformat = "sparkplug"\nclient_id = "edge"'
        site.configure(f"{PLANT}\n[mqtt]\n{broker}\n{options}\n")
        return host, site.simulate(), site.run()

    yield start
    host.client.disconnect()
    host.client.loop_stop()


def test_a_rebirth_keeps_its_number_and_a_reconnect_takes_the_next(start, site):
    host, _, gateway = start()
    host.wait(0, "DDATA", "kiln")
    host.wait(0, "DDATA", "oven")
    birth = host.heard[0]
    assert (birth.kind, birth.metric("bdSeq").value) == ("NBIRTH", 0)
    assert host.heard[host.wait(0, "DBIRTH", "kiln")].metric("channel1/value").value > 0
    assert birth.metric("bdSeq").datatype == psp.DataType.INT64
    assert birth.metric("Node Control/Rebirth").value is False
    assert birth.metric("_line/bus/connected").datatype == psp.DataType.BOOLEAN

    host.command(None, "Node Control/Rebirth", psp.DataType.BOOLEAN, True)
    again = host.wait(1, "NBIRTH")
    host.wait(again, "DDATA", "kiln")
    assert host.heard[again].metric("bdSeq").value == 0
    births = host.heard[again + 1 : again + 3]
    assert [(each.kind, each.device) for each in births] == [("DBIRTH", "kiln"), ("DBIRTH", "oven")]
    assert all(each.kind != "NDEATH" for each in host.heard)
    kiln = births[0]
    assert 80 <= kiln.metric("channel1/value").value <= 120
    described = {"Quality": 192, "engUnit": "°C", "engLow": 0, "engHigh": 1200}
    assert described.items() <= kiln.properties("channel1/value").items()
    assert kiln.metric("channel6/value").is_null
    assert {"Quality": 0, "reason": "over_range"}.items() <= kiln.properties(
        "channel6/value"
    ).items()

    # Another client with the gateway's id has the broker drop it.
    intruder = paho.Client("edge")
    intruder.connect("127.0.0.1", host.port)
    reborn = host.wait(again + 1, "NBIRTH")
    assert host.heard[reborn].metric("bdSeq").value == 1
    gateway.kill()
    death = host.wait(reborn, "NDEATH")
    assert host.heard[death].payload.bd_seq_metric.value == 1
    site.run()
    assert host.heard[host.wait(death, "NBIRTH")].metric("bdSeq").value == 2
    host.assert_numbered()


def test_the_backlog_follows_the_births_when_the_primary_host_is_back(start, site):
    host, _, gateway = start('primary_host = "scada"')
    gateway.wait_for_output("waiting for the primary host")
    assert not host.heard
    online_since = now()
    host.state(True, online_since)
    host.wait(0, "DDATA", "kiln")
    host.state(False, online_since - 1)
    host.wait(len(host.heard) + 5, "DDATA", "kiln")
    assert all(each.kind != "NDEATH" for each in host.heard)

    host.state(False, online_since)
    death = host.wait(0, "NDEATH")
    left = now()

    def current():
        return json.loads(site.call("read", "kiln/channel1/value", "--json").stdout)[0]

    first = current()["seq"]
    missed = wait_for("more samples", lambda: (s := current())["seq"] > first + 200 and s)
    assert len(host.heard) == death + 1
    back = now()
    host.state(True, back)

    def is_live(message):
        return (metric := message.metric("channel1/value")) and not metric.is_historical

    live = host.wait(death, "DDATA", "kiln", is_live)
    assert [each.kind for each in host.heard[death + 1 : death + 4]] == ["NBIRTH"] + ["DBIRTH"] * 2
    assert host.heard[death + 1].metric("bdSeq").value == 1
    data = (m for m in host.heard[death:live] if (m.kind, m.device) == ("DDATA", "kiln"))
    backlog = [metric for each in data if (metric := each.metric("channel1/value"))]
    times = [metric.timestamp for metric in backlog]
    assert all(metric.is_historical for metric in backlog)
    assert times == sorted(times) and any(left < each < back for each in times)
    assert any(metric.value == pytest.approx(missed["value"], abs=1e-4) for metric in backlog)
    host.assert_numbered()


def test_a_command_is_carried_out_unless_it_was_retained(start, site):
    host, _, gateway = start("accept_writes = true")
    host.wait(0, "DDATA", "oven")

    def wait_for_value(name, value):
        host.wait(0, "DDATA", "oven", lambda m: m.metric(name) and m.metric(name).value == value)

    host.command("oven", "controller1/ram_setpoint", psp.DataType.INT32, -5)
    wait_for_value("controller1/ram_setpoint", -5)
    host.command("oven", "program/start", psp.DataType.INT32, 7)
    wait_for_value("program/number", 7)

    assert gateway.stop() == 0
    host.wait(0, "NDEATH")
    host.command("oven", "controller1/ram_setpoint", psp.DataType.FLOAT, 99.0, qos=1, retain=True)
    site.run()
    refusals = site.folder / "state/audit/refusals.jsonl"
    wait_for("a refusal", lambda: refusals.exists() and "retained" in refusals.read_text())
    assert len((site.folder / "state/audit/writes.jsonl").read_text().splitlines()) == 2
    assert sum(each.kind == "NDEATH" for each in host.heard) == 1
