"""What the benchmarks share: a site in a temporary folder, its processes, and their costs."""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

ROOT = Path(__file__).resolve().parents[1]
BINARY = os.path.abspath(os.environ.get("JUMO_GATEWAY", ROOT / "target/release/jumo-gateway"))
PATIENCE = 120.0

# The workload: LOGOSCREEN 500s on RS-485 at 38400 8N1. A scan is two requests of 8 bytes and
# replies of 18 and 24 words, with 12.5 ms before each reply and 25 ms after it.
CHARACTER = 10 / 38400
SCANS_PER_SECOND = 1 / ((8 + 41 + 8 + 53) * CHARACTER + 2 * (0.0125 + 0.025))
RESTLESS = ("--fault", "plant restless")

T = TypeVar("T")

# Figures by section and name, for the runner's JSON file.
RESULTS: dict[str, dict[str, object]] = {}


def record(section: str, **figures: object) -> None:
    RESULTS.setdefault(section, {}).update(figures)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def wait_for(what: str, found: Callable[[], T | None], every: float = 0.02) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (result := found()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(every)
    return result


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def recorder(line: int, address: int) -> str:
    return f"l{line}d{address}"


def recorder_lines(lines: int, recorders: int, extra: str = "") -> str:
    """The workload's configuration. Lines and addresses count from 1; each device gets `extra`."""
    text = ""
    for line in range(1, lines + 1):
        text += f'[[line]]\nname = "l{line}"\nport = "l{line}.tty"\nbaud = 38400\n'
        for address in range(1, recorders + 1):
            text += (
                f'[[device]]\nname = "{recorder(line, address)}"\nline = "l{line}"\n'
                f'model = "logoscreen-500"\naddress = {address}\n'
                f'poll = "0s"\ntimeout = "500ms"\n{extra}\n'
            )
    return text


class Process(subprocess.Popen[bytes]):
    """Its standard output and standard error go to `log`."""

    def __init__(self, args: Sequence[str], log: Path, env: dict[str, str]) -> None:
        self.log = log
        self.started = time.time()
        with log.open("wb") as file:
            super().__init__(
                args, stdin=subprocess.PIPE, stdout=file, stderr=file, cwd=log.parent, env=env
            )

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_for_output(self, text: str) -> None:
        wait_for(text, lambda: text in self.output() or self.poll() is not None)
        if text not in self.output():
            raise RuntimeError(f"{self.log.name} ended before {text!r}:\n{self.output()[-4000:]}")

    def tell(self, line: str) -> None:
        assert self.stdin is not None
        self.stdin.write(line.encode() + b"\n")
        self.stdin.flush()

    def stop(self) -> int:
        self.terminate()
        return self.wait(PATIENCE)

    def cpu_seconds(self) -> float:
        """User and system time of all its threads so far, by the scheduler's own count."""
        # The id of a process's CPU clock, as clock_getcpuclockid(3) gives it on Linux.
        return time.clock_gettime(~self.pid << 3 | 2)

    def rss_mb(self, field: str = "VmRSS") -> float:
        """Resident memory in millions of bytes. `VmHWM` is its peak, `RssAnon` the heap's part."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


@dataclass(frozen=True, slots=True)
class Message:
    time: float
    topic: str
    payload: str


def messages(subscriber: Process) -> Iterator[Message]:
    """What a `Site.subscribe` has received so far."""
    with subscriber.log.open(errors="replace") as lines:
        for line in lines:
            fields = line.rstrip("\n").split("\t", 2)
            if len(fields) == 3 and line.endswith("\n"):
                yield Message(float(fields[0]), fields[1], fields[2])


class Site:
    """Use it in a `with`: the folder and every process end with it."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="jumo-bench-")
        self.folder = Path(self._temporary.name)
        self.processes: list[Process] = []
        self.environment = {**os.environ, "JUMO_GATEWAY_CONFIG": str(self.folder / "gateway.toml")}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        for process in reversed(self.processes):
            process.kill()
            process.communicate()
            if isinstance(error, Exception):
                error.add_note(f"--- {process.log.name} ---\n{process.output()[-1000:]}")
        self._temporary.cleanup()

    def configure(self, config: str) -> None:
        """`config` follows a [gateway] section for plant1. A relative port lies in the site."""
        head = '[gateway]\nname = "plant1"\nstate_dir = "state"\n'
        (self.folder / "gateway.toml").write_text(head + config)

    def start(self, *args: str) -> Process:
        log = self.folder / f"{len(self.processes)}-{Path(args[0]).name}.log"
        self.processes.append(Process(args, log, self.environment))
        return self.processes[-1]

    def simulate(self, *options: str) -> Process:
        simulator = self.start(BINARY, "simulate", *options)
        simulator.wait_for_output("simulator ready")
        return simulator

    def wire_log(self) -> Iterator[dict[str, Any]]:
        """The events of a simulator that was given `--log wire.jsonl`."""
        with (self.folder / "wire.jsonl").open() as lines:
            yield from (json.loads(line) for line in lines if line.endswith("\n"))

    def run(self) -> Process:
        gateway = self.start(BINARY, "run")
        gateway.wait_for_output("gateway ready")
        return gateway

    def mosquitto(self, port: int, settings: str = "") -> Process:
        conf = self.folder / f"mosquitto-{port}.conf"
        # Started as root, it would become a user who can't read the site.
        user = "user root\n" if os.geteuid() == 0 else ""
        conf.write_text(
            f"{user}listener {port} 127.0.0.1\nallow_anonymous true\n"
            f"set_tcp_nodelay true\nmax_queued_messages 0\n{settings}\n"
        )
        broker = self.start("/usr/sbin/mosquitto", "-c", str(conf))
        wait_for("Mosquitto", lambda: is_listening(port))
        return broker

    def subscribe(self, port: int, *topics: str, options: Sequence[str] = ()) -> Process:
        """A subscriber that notes when each message arrives; read it with `messages`."""
        address = ("-h", "127.0.0.1", "-p", str(port))
        filters = [word for topic in (*topics, "subscribed") for word in ("-t", topic)]
        subscriber = self.start("mosquitto_sub", *address, *filters, "-F", r"%U\t%t\t%p", *options)

        def is_subscribed() -> bool:
            subprocess.run(["mosquitto_pub", *address, "-t", "subscribed", "-m", "1"], check=True)
            return any(each.topic == "subscribed" for each in messages(subscriber))

        wait_for("the subscriber", is_subscribed)
        return subscriber
