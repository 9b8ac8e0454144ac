"""The gateways that are compared, each set up as well as we know how. All publish at QoS 1."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from harness import ROOT, Message, Process, Site, free_port, recorder, recorder_lines

PEERS = ROOT / "target/peers"
RECORDERS = 8
ADDRESSES = range(1, RECORDERS + 1)


@dataclass(frozen=True)
class Workload:
    lines: int = 1
    # Several values in a message.
    batch: bool = False
    # The recorders answer across unlisted words.
    spans: bool = False
    opcua: bool = False

    def instruments(self) -> str:
        return recorder_lines(self.lines, RECORDERS, 'writable = ["modbus_flag"]')


class Contender(Protocol):
    title: str
    topics: tuple[str, ...]

    def install(self) -> None: ...

    def start(self, site: Site, workload: Workload, broker: int) -> list[Process]: ...

    def values(self, message: Message) -> Iterator[tuple[str, str, object]]:
        """The device, the tag's path and the value."""

    def command(self, device: str) -> tuple[str, list[str]]:
        """The topic that writes the Modbus flag, and the payloads for 1 and 0."""


class Ours:
    title = "jumo-gateway"
    topics: tuple[str, ...] = ("jumo/plant1/tags/#", "jumo/plant1/devices/#")

    def install(self) -> None:
        pass

    def start(self, site: Site, workload: Workload, broker: int) -> list[Process]:
        config = f'{workload.instruments()}[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\n'
        config += f'accept_writes = true\nformat = "{"json-batch" if workload.batch else "json"}"\n'
        if workload.opcua:
            config += f'[opcua]\nlisten = "127.0.0.1:{free_port()}"\n'
        site.configure(config)
        return [site.run()]

    def values(self, message: Message) -> Iterator[tuple[str, str, object]]:
        device, _, path = message.topic.split("/", 3)[3].partition("/")
        payload = json.loads(message.payload)
        for sample in payload.get("samples", [payload]):
            if sample["quality"] == "good":
                yield device, sample.get("tag", path), sample["value"]

    def command(self, device: str) -> tuple[str, list[str]]:
        return f"jumo/plant1/set/{device}/modbus_flag", ["true", "false"]


class Peer:
    """Publishes `peer/DEVICE` with an object of values, or `peer/DEVICE/NAME` with one."""

    topics: tuple[str, ...] = ("peer/#",)

    def values(self, message: Message) -> Iterator[tuple[str, str, object]]:
        device, _, name = message.topic.removeprefix("peer/").partition("/")
        payload = json.loads(message.payload or "null")
        for key, value in ({name: payload} if name else payload).items():
            yield device, f"{key}/value", value


class NodeRed(Peer):
    title = "Node-RED"
    folder = PEERS / "node-red"

    def __init__(self, pause_ms: int = 25) -> None:
        self.pause_ms = pause_ms

    def install(self) -> None:
        wanted, installed = ROOT / "benches/peers/package.json", self.folder / "installed"
        if installed.exists() and installed.read_text() == wanted.read_text():
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(wanted, self.folder)
        quiet = ["--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier"]
        subprocess.run(["npm", "install", *quiet], cwd=self.folder, stdout=sys.stderr, check=True)
        shutil.copy(wanted, installed)

    def start(self, site: Site, workload: Workload, broker: int) -> list[Process]:
        settings = {
            "uiHost": "127.0.0.1",
            "uiPort": free_port(),
            "httpAdminRoot": False,
            "httpNodeRoot": False,
            "credentialSecret": False,
            "telemetry": {"enabled": False, "updateNotification": False},
            "externalModules": {"autoInstall": False, "palette": {"allowInstall": False}},
        }
        (site.folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)};")
        nodes: list[dict[str, object]] = [
            {"id": "tab", "type": "tab"},
            {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": broker},
            {"id": "out", "z": "tab", "type": "mqtt out", "qos": "1", "broker": "broker"},
        ]
        for line in range(1, workload.lines + 1):
            nodes += self.flow(site, workload, line)
        (site.folder / "flows.json").write_text(json.dumps(nodes))
        program = str(self.folder / "node_modules/node-red/red.js")
        options = ["--no-telemetry", "--userDir", ".", "--settings", f"{site.folder}/settings.js"]
        process = site.start("node", program, *options, f"{site.folder}/flows.json")
        process.wait_for_output("Started flows")
        return [process]

    def flow(self, site: Site, workload: Workload, line: int) -> list[dict[str, object]]:
        """Each reply sets off the next request, so the line never waits for a timer."""
        blocks = [(0x2F, 79)] if workload.spans else [(0x2F, 18), (0x66, 24)]
        reads = [
            {"fc": 3, "unitid": address, "address": first, "quantity": count}
            for address in ADDRESSES
            for first, count in blocks
        ]
        setup = f"const line = {line}, batch = {json.dumps(workload.batch)}, reads = {reads};"

        def node(name: str, kind: str, *wires: str, **rest: object) -> dict[str, object]:
            outputs = [[each if each == "out" else f"{each}{line}"] for each in wires]
            return {"id": f"{name}{line}", "z": "tab", "type": kind, "wires": outputs, **rest}

        client: dict[str, object] = {
            "id": f"client{line}",
            "type": "modbus-client",
            "clienttype": "serial",
            "serialPort": str(site.folder / f"l{line}.tty"),
            "serialType": "RTU-BUFFERD",
            "serialBaudrate": 38400,
            "serialDatabits": 8,
            "serialStopbits": 1,
            "serialParity": "none",
            "serialConnectionDelay": 100,
            "unit_id": 1,
            "bufferCommands": True,
            "parallelUnitIdsAllowed": False,
            "commandDelay": self.pause_ms,
            "clientTimeout": 500,
            "reconnectOnTimeout": False,
        }
        server = client["id"]
        return [
            client,
            node("tick", "inject", "poll", repeat="1", props=[{"p": "topic", "v": "tick"}]),
            node("poll", "function", "read", "out", outputs=2, func=setup + NODE_RED_POLL),
            node("read", "modbus-flex-getter", "poll", server=server, emptyMsgOnFail=True),
            node("in", "mqtt in", "set", topic=f"set/{line}", qos="1", broker="broker"),
            node("set", "function", "write", outputs=1, func=NODE_RED_WRITE),
            node("write", "modbus-flex-write", server=server),
        ]

    def command(self, device: str) -> tuple[str, list[str]]:
        line, address = device.removeprefix("l").split("d")
        return f"set/{line}", [f"{address} 1", f"{address} 0"]


NODE_RED_POLL = """
const state = context.get("state") || { turn: 0, asked: 0 };
context.set("state", state);
if (msg.topic === "tick" && Date.now() - state.asked < 900) return null;
const { unitid, address, quantity } = reads[state.turn];
const bytes = msg.responseBuffer && msg.responseBuffer.buffer;
state.turn = (state.turn + 1) % reads.length;
state.asked = Date.now();
node.send([{ payload: { ...reads[state.turn] } }, null], false);
if (!bytes || bytes.length !== 2 * quantity) return null;
const values = {}, float = Buffer.alloc(4), topic = `peer/l${line}d${unitid}`;
for (let n = 0; n < 6; n++) {
    const channel = 2 * (0x35 + 2 * n - address), counter = 2 * (0x66 + 4 * n - address);
    if (channel >= 0) {
        float.writeUInt16BE(bytes.readUInt16BE(channel + 2), 0);
        float.writeUInt16BE(bytes.readUInt16BE(channel), 2);
        values[`channel${n + 1}`] = float.readFloatBE(0);
    }
    if (counter < bytes.length) values[`counter${n + 1}`] = bytes.readDoubleBE(counter);
}
if (batch) return [null, { topic, payload: values }];
const each = ([name, payload]) => ({ topic: `${topic}/${name}`, payload });
return [null, Object.entries(values).map(each)];
"""

NODE_RED_WRITE = """
const [unitid, value] = String(msg.payload).split(" ").map(Number);
return { payload: { fc: 6, unitid, address: 0x33, quantity: 1, value } };
"""


class Modpoll(Peer):
    title = "modpoll"
    folder = PEERS / "modpoll"

    def install(self) -> None:
        if not self.folder.exists():
            subprocess.run([sys.executable, "-m", "venv", self.folder], check=True)
        pip = [str(self.folder / "bin/pip"), "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "modpoll==1.6.0", "pyserial==3.5"], stdout=sys.stderr, check=True)

    def start(self, site: Site, workload: Workload, broker: int) -> list[Process]:
        """A process for each line. A block has one word order, so it never spans the gap."""
        processes = []
        for line in range(1, workload.lines + 1):
            # It publishes at the end of each file, so each recorder gets its own.
            files = [self.device_file(site, line, address) for address in ADDRESSES]
            options = (
                f"--daemon --loglevel ERROR --serial l{line}.tty --serial-baud 38400 "
                "--rate 0.001 --interval 0.025 --timeout 0.5 "
                f"--mqtt-host 127.0.0.1 --mqtt-port {broker} --mqtt-clientid l{line} --mqtt-qos 1 "
                # Its client for MQTT 3.1.1 fails to connect.
                "--mqtt-version 5.0 "
                "--mqtt-publish-topic-pattern peer/{{device_name}} "
                "--mqtt-subscribe-topic-pattern set/+"
            ).split() + ["--mqtt-single"] * (not workload.batch)
            processes.append(site.start(str(self.folder / "bin/modpoll"), *options, "-f", *files))
        return processes

    def device_file(self, site: Site, line: int, address: int) -> str:
        name = recorder(line, address)
        rows = [f"device,{name},{address}", "poll,holding_register,47,18,BE_LE"]
        rows += [f"ref,channel{n + 1},{0x35 + 2 * n},float32,r" for n in range(6)]
        rows += ["poll,holding_register,102,24,BE_BE"]
        rows += [f"ref,counter{n + 1},{0x66 + 4 * n},float64,r" for n in range(6)]
        (site.folder / f"{name}.csv").write_text("\n".join(rows) + "\n")
        return f"{name}.csv"

    def command(self, device: str) -> tuple[str, list[str]]:
        write = {"object_type": "holding_register", "address": 0x33}
        return f"set/{device}", [json.dumps({**write, "value": value}) for value in (1, 0)]


CONTENDERS: dict[str, Contender] = {"ours": Ours(), "node-red": NodeRed(), "modpoll": Modpoll()}
