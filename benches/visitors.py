"""OPC UA and web clients that come and go during the soak test, not all of them politely."""

import asyncio
import http.client
import itertools
import logging
import socket
import sys
import threading
from collections import Counter
from collections.abc import Callable
from typing import Self

from asyncua.client.client import Client
from asyncua.ua.uaerrors._base import UaStatusCodeError

WATCHED = [f"{device}/channel1/value" for device in ("kiln1", "kiln3", "kiln5", "oven", "dryer1")]
PAGES = ["/", "/healthz", "/metrics", "/api/v1/tags/kiln1/channel1/value"]
TIMEOUT = 30


class Visitors:
    """They visit for as long as the `with` lasts."""

    def __init__(self, opcua: int, web: int) -> None:
        self.opcua, self.web = opcua, web
        self.visits: Counter[str] = Counter()
        self.writes = self.notifications = self.failures = 0
        self._done = threading.Event()
        self._threads = [
            threading.Thread(target=self._repeat, args=(kind, visit))
            for kind, visit in [("OPC UA", self._use_opcua), ("web", self._use_web)]
        ]
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()

    def summary(self) -> str:
        visits = ", ".join(f"{count} {kind}" for kind, count in sorted(self.visits.items()))
        return f"{visits} visits, {self.notifications:,} notifications, {self.failures} failures"

    def were_served(self) -> bool:
        return len(self.visits) == 2 and self.notifications > 0 and self.failures == 0

    def _repeat(self, kind: str, visit: Callable[[int], None]) -> None:
        for number in itertools.count():
            try:
                visit(number)
                self.visits[kind] += 1
            except Exception as error:  # Whatever it was, it goes into the verdict.
                print(f"{kind} visit {number}: {error!r}", file=sys.stderr)
                self.failures += 1
            if self._done.wait(1):
                return

    def _use_web(self, _number: int) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", self.web, timeout=TIMEOUT)
        for page in PAGES:
            connection.request("GET", page)
            response = connection.getresponse()
            response.read()
            if response.status != 200:
                raise RuntimeError(f"{page} gave {response.status}")
        connection.close()
        with socket.create_connection(("127.0.0.1", self.web), TIMEOUT) as dropped:
            dropped.sendall(b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\n")

    def _use_opcua(self, number: int) -> None:
        socket.create_connection(("127.0.0.1", self.opcua), TIMEOUT).close()
        asyncio.run(self._session(number))

    async def _session(self, number: int) -> None:
        client = Client(f"opc.tcp://127.0.0.1:{self.opcua}", timeout=TIMEOUT)
        client.session_timeout = 10_000
        await client.connect()
        subscription = await client.create_subscription(100, self)
        await subscription.subscribe_data_change([client.get_node(f"ns=2;s={t}") for t in WATCHED])
        await client.get_node("ns=2;s=oven").get_children()
        self.writes += 1
        try:
            await client.get_node("ns=2;s=kiln1/modbus_flag").write_value(number % 2 == 0)
        except UaStatusCodeError as error:
            # With the line in trouble, these are right answers.
            outcomes = ("BadNoCommunication", "BadRequestTimeout", "BadTimeout", "BadDeviceFailure")
            if type(error).__name__ not in outcomes:
                raise
        await asyncio.sleep(2)
        if number % 3:
            await client.disconnect()
        else:
            client.disconnect_socket()

    def datachange_notification(self, _node: object, _value: object, _data: object) -> None:
        self.notifications += 1
