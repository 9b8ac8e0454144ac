"""Many OPC UA sessions that watch many items, over encrypted channels, beside one that stalls.

asyncua opens the sessions. Its decoder would need more CPU than the gateway, so Publish
responses are taken apart here.
"""

import asyncio
import logging
import socket
import struct
import subprocess
import time
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import struct_from_binary
from harness import (
    BINARY,
    PATIENCE,
    RESTLESS,
    SCANS_PER_SECOND,
    Process,
    Site,
    free_port,
    record,
    recorder,
    recorder_lines,
    table,
)

RECORDERS = 12
PUBLISHING_MS = 250
CHANNEL_1 = 0x35
CLIENT_URI = "urn:example:benchmark"
# The encodings of the types that tags have, by their ids.
FORMATS = {1: "<?", 6: "<i", 7: "<I", 10: "<f", 11: "<d"}
STRING = 12

Value = tuple[object, int]


@dataclass(frozen=True)
class Load:
    sessions: int
    items: int
    lines: int
    seconds: float


@dataclass(frozen=True)
class Window:
    start: float
    end: float
    cpu: float
    rss_mb: float
    notifications: int


class Watcher:
    """A session with one subscription."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.subscription = 0
        self.latest: dict[int, Value] = {}
        self.notifications = 0

    async def ask(self, request: object) -> Any:
        return await self.client.uaclient._send_request(request, PATIENCE)

    async def subscribe(self, items: list[ua.MonitoredItemCreateRequest]) -> None:
        request = ua.CreateSubscriptionRequest()
        request.Parameters = ua.CreateSubscriptionParameters(PUBLISHING_MS, 10_000, 4, 0, True)
        response = struct_from_binary(ua.CreateSubscriptionResponse, await self.ask(request))
        self.subscription = response.Parameters.SubscriptionId
        monitor = ua.CreateMonitoredItemsRequest()
        monitor.Parameters = ua.CreateMonitoredItemsParameters(
            self.subscription, ua.TimestampsToReturn.Both, items
        )
        await self.ask(monitor)

    async def listen(self) -> None:
        request = ua.PublishRequest()
        while True:
            buffer = await self.ask(request)
            sequence = self.take(bytes(buffer.read(len(buffer))))
            request = ua.PublishRequest()
            if sequence is not None:
                acknowledgement = ua.SubscriptionAcknowledgement(self.subscription, sequence)
                request.Parameters.SubscriptionAcknowledgements = [acknowledgement]

    def take(self, data: bytes) -> int | None:
        """Gives the sequence number, unless it is a keep-alive."""
        after_header = 4 + 24
        _, available = struct.unpack_from("<Ii", data, after_header)
        at = after_header + 8 + 4 * max(available, 0) + 1
        sequence, _, bodies = struct.unpack_from("<Iqi", data, at)
        if bodies <= 0:
            return None
        at += 16 + 9
        (count,) = struct.unpack_from("<i", data, at)
        at += 4
        for _ in range(count):
            handle, mask = struct.unpack_from("<IB", data, at)
            at += 5
            value: object = None
            if mask & 1 and data[at] == STRING:
                length = max(struct.unpack_from("<i", data, at + 1)[0], 0)
                value, at = data[at + 5 : at + 5 + length].decode(), at + 5 + length
            elif mask & 1:
                form = FORMATS[data[at]]
                value, at = (
                    struct.unpack_from(form, data, at + 1)[0],
                    at + 1 + struct.calcsize(form),
                )
            self.latest[handle] = (value, struct.unpack_from("<I", data, at)[0])
            at += 4 + 8 * (mask & 0b1100).bit_count()
        self.notifications += count
        return int(sequence)

    def stall(self) -> list[asyncio.Task[Any]]:
        """Asks for far more than a socket holds, and reads none of it."""
        protocol: Any = self.client.uaclient.protocol
        protocol.transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVBUF, 4096
        )
        protocol.transport.pause_reading()
        browse = ua.BrowseRequest()
        devices = ua.BrowseDescription(
            ua.NodeId.from_string("ns=3;i=5001"), ResultMask=ua.BrowseResultMask.All
        )
        browse.Parameters.NodesToBrowse = [devices] * 100
        requests = [ua.PublishRequest() for _ in range(50)] + [browse] * 100
        return [asyncio.create_task(self.ask(request)) for request in requests]


async def connect(site: Site, port: int) -> Client:
    client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=PATIENCE, watchdog_intervall=PATIENCE)
    client.application_uri = CLIENT_URI
    certificate, key = site.folder / "client.der", site.folder / "client.pem"
    if not certificate.exists():
        await client.setup_self_signed_certificate(key, certificate, host_name="localhost")
        trust = [BINARY, "cert", "trust", str(certificate)]
        subprocess.run(trust, env=site.environment, check=True, capture_output=True)
    await client.set_security(SecurityPolicyBasic256Sha256, certificate, key)
    await client.connect()
    return client


def watchable(site: Site, load: Load) -> list[ua.MonitoredItemCreateRequest]:
    """The same tags of each recorder, the ones that move first. Diagnostics never settle."""
    listing = subprocess.check_output([BINARY, "tags"], env=site.environment, text=True)
    start = recorder(1, 1) + "/"
    names = [line.split()[0] for line in listing.splitlines() if line.startswith(start)]
    paths = [name.removeprefix(start) for name in names if "/diagnostics/" not in name]
    paths.sort(key=lambda path: not path.endswith("/value"))
    devices = [recorder(n + 1, m + 1) for n in range(load.lines) for m in range(RECORDERS)]
    tags = [f"{device}/{path}" for path in paths for device in devices]
    if len(tags) < load.items:
        raise RuntimeError(f"the plant has only {len(tags)} tags to watch")
    return [
        ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId.from_string(f"ns=2;s={tag}"), AttributeIds.Value),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(ClientHandle=handle, QueueSize=1),
        )
        for handle, tag in enumerate(tags)
    ]


async def observe(gateway: Process, watchers: list[Watcher], seconds: float) -> Window:
    def heard() -> int:
        return sum(watcher.notifications for watcher in watchers)

    start, cpu, before = time.time(), gateway.cpu_seconds(), heard()
    await asyncio.sleep(seconds)
    cpu = gateway.cpu_seconds() - cpu
    return Window(start, time.time(), cpu, gateway.rss_mb(), heard() - before)


async def current(client: Client, items: list[ua.MonitoredItemCreateRequest]) -> list[Value]:
    asked = ua.ReadParameters(NodesToRead=[item.ItemToMonitor for item in items])
    values: list[Any] = await client.uaclient.read(asked)
    return [(each.Value.Value, each.StatusCode.value) for each in values]


async def measure(site: Site, load: Load) -> tuple[dict[str, Window], int]:
    """Also gives the number of final values that some session did not get."""
    port = free_port()
    site.configure(
        recorder_lines(load.lines, RECORDERS) + f'[opcua]\nlisten = "127.0.0.1:{port}"\n'
    )
    simulator = site.simulate(*RESTLESS, "--log", "wire.jsonl")
    gateway = site.run()
    everything, reader = watchable(site, load), await connect(site, port)
    items = everything[: load.items]
    waiting = StatusCodes.BadWaitingForInitialData
    async with asyncio.timeout(PATIENCE):
        while any(status == waiting for _, status in await current(reader, everything)):
            await asyncio.sleep(1)
    windows = {"No subscription": await observe(gateway, [], load.seconds / 2)}

    stalled, *watchers = [Watcher(await connect(site, port)) for _ in range(load.sessions + 1)]
    for watcher in watchers:
        await watcher.subscribe(items)
    tasks = [asyncio.create_task(watcher.listen()) for watcher in watchers]
    async with asyncio.timeout(PATIENCE):
        while any(len(watcher.latest) < load.items for watcher in watchers):
            await asyncio.sleep(0.2)
    title = f"{load.sessions} sessions of {load.items:,} items"
    windows[title] = await observe(gateway, watchers, load.seconds)

    await stalled.subscribe(items)
    tasks += stalled.stall()
    windows["And one that stops reading"] = await observe(gateway, watchers, load.seconds)

    simulator.tell("plant frozen")
    await asyncio.sleep(3 * RECORDERS / SCANS_PER_SECOND)
    final = await current(reader, items)
    await asyncio.sleep(4 * PUBLISHING_MS / 1000)
    missed = sum(each.latest[n] != value for each in watchers for n, value in enumerate(final))
    for task in tasks:
        if task.done():
            raise RuntimeError(
                "a session ended, or the stalled one got an answer"
            ) from task.exception()
        task.cancel()
    return windows, missed


def run(quick: bool) -> str:
    load = Load(4, 1_000, 2, 4) if quick else Load(20, 5_000, 8, 20)
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    with Site() as site:
        windows, missed = asyncio.run(measure(site, load))
        scans = [
            event["time"]
            for event in site.wire_log()
            if "read" in event and 0 <= CHANNEL_1 - event["read"] < len(event.get("words", ()))
        ]
    rows = []
    for title, window in windows.items():
        seconds = window.end - window.start
        done = sum(window.start <= moment < window.end for moment in scans)
        share = 100 * done / (SCANS_PER_SECOND * load.lines * seconds)
        cpu, rate = 100 * window.cpu / seconds, window.notifications / seconds
        rows.append(
            [title, f"{rate:,.0f}", f"{share:.1f} %", f"{cpu:.1f} %", f"{window.rss_mb:.0f} MB"]
        )
        figures = {"notifications": rate, "share": share, "cpu": cpu, "rss_mb": window.rss_mb}
        record("opcua", **{title: figures})
    record("opcua", missed=missed)
    return (
        f"{load.lines} lines of {RECORDERS} recorders at full speed; Basic256Sha256, "
        f"published every {PUBLISHING_MS} ms.\n\n"
        + table(["Clients", "Notifications/s", "Wire limit", "CPU, of one core", "Memory"], rows)
        + f"\nFinal values missed: {missed} of {load.sessions * load.items:,}.\n"
    )
