"""Runs the gateway under line faults, broker restarts, reloads and clients that come and go.

Then it checks each published number against what the simulator sent, each `seq` for a gap, each
write on the wire against those asked for, and memory and descriptors for growth.
"""

import argparse
import bisect
import json
import random
import signal
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise

import held
from harness import RESTLESS, Process, Site, free_port, messages, table, wait_for
from visitors import Visitors

# Each line's devices, by name and model; their addresses count from 1.
LINES = {
    "mixed": {
        "kiln1": "logoscreen-500",
        "kiln2": "logoscreen-500",
        "hall": "logoscreen",
        "oven": "imago-500",
    },
    "server": {"kiln3": "logoscreen-500", "kiln4": "logoscreen-500"},
    "converter": {"kiln5": "logoscreen-500", "kiln6": "logoscreen-500"},
    "charts": {"dryer1": "logoprint-c200", "dryer2": "logoprint-c200"},
}
MODELS = {name: model for devices in LINES.values() for name, model in devices.items()}
STEADY_FAULTS = [
    "mixed echo",
    *(f"{fault} rate 0.02" for fault in ("noise", "pieces", "foreign", "stray")),
    *(f"{fault} rate 0.005" for fault in ("late 450ms", "lose-request", "lose-reply", "corrupt")),
    *(f"{line} truncate rate 0.005" for line in ("mixed", "server", "charts")),
]
# A sample's reply answers a request that is at most this many seconds older.
OLDEST_REQUEST = 5.0


@dataclass
class Soak:
    site: Site
    chance: random.Random
    ports: dict[str, int] = field(default_factory=dict)
    upsets: dict[str, int] = field(default_factory=dict)
    # Resident memory and descriptors, between upsets.
    footprints: list[tuple[float, int]] = field(default_factory=list)

    def start(self) -> None:
        self.ports = {name: free_port() for name in ("server", "converter", "mqtt", "opcua", "web")}
        self.configure(variant=0)
        self.broker = self.start_broker()
        session = ("-c", "-i", "soak", "-q", "1")
        self.subscriber = self.site.subscribe(
            self.ports["mqtt"], "jumo/plant1/tags/#", options=session
        )
        faults = [word for fault in STEADY_FAULTS for word in ("--fault", fault)]
        seed = str(self.chance.getrandbits(32))
        self.simulator = self.site.simulate(
            *RESTLESS, *faults, "--seed", seed, "--log", "wire.jsonl"
        )
        self.gateway = self.site.run()

    def configure(self, variant: int) -> None:
        """Each variant changes one device of one line, and one device comes and goes."""
        ports = {
            "server": f"tcp://127.0.0.1:{self.ports['server']}",
            "converter": f"modbus-tcp://127.0.0.1:{self.ports['converter']}",
        }
        text = ""
        for line, devices in LINES.items():
            text += f'[[line]]\nname = "{line}"\nport = "{ports.get(line, f"{line}.tty")}"\n'
            text += f"baud = {9600 if line == 'charts' else 38400}\n"
            for address, (name, model) in enumerate(devices.items(), 1):
                if name == "kiln4" and variant % 2:
                    continue
                poll = "200ms" if name == "hall" and variant % 3 else "0s"
                text += (
                    f'[[device]]\nname = "{name}"\nline = "{line}"\nmodel = "{model}"\n'
                    f'address = {address}\npoll = "{poll}"\ntimeout = "300ms"\n'
                )
                text += {"kiln1": 'writable = ["modbus_flag"]\n', "kiln2": "password = 1234\n"}.get(
                    name, ""
                )
        self.site.configure(
            f'{text}[mqtt]\nurl = "mqtt://127.0.0.1:{self.ports["mqtt"]}"\n'
            f'[opcua]\nlisten = "127.0.0.1:{self.ports["opcua"]}"\n'
            f'allow_insecure = true\nanonymous = "write"\n'
            f'[web]\nlisten = "127.0.0.1:{self.ports["web"]}"\n'
        )

    def start_broker(self) -> Process:
        """It keeps the subscriber's session, so that it loses nothing that it has acknowledged."""
        settings = f"persistence true\npersistence_location {self.site.folder}/"
        return self.site.mosquitto(self.ports["mqtt"], settings)

    def linger(self) -> None:
        time.sleep(self.chance.uniform(1, 5))

    def restart_broker(self) -> None:
        self.broker.stop()
        self.linger()
        self.broker = self.start_broker()

    def reload(self) -> None:
        self.configure(variant=self.upsets["reload"])
        self.gateway.send_signal(signal.SIGHUP)

    def reload_a_bad_file(self) -> None:
        self.site.configure("[[line]\n")
        self.gateway.send_signal(signal.SIGHUP)

    def unplug(self) -> None:
        line = self.chance.choice(list(LINES))
        self.simulator.tell(f"{line} unplug")
        self.linger()
        self.simulator.tell(f"{line} replug")

    def hang(self) -> None:
        self.simulator.tell(f"{self.chance.choice(['server', 'converter'])} hang")

    def babble(self) -> None:
        self.simulator.tell(f"{self.chance.choice(['mixed', 'server', 'charts'])} babble 3s")

    def kill_a_device(self) -> None:
        device = self.chance.choice(list(MODELS))
        self.simulator.tell(f"{device} dead")
        self.linger()
        self.simulator.tell(f"{device} dead off")

    def churn(self, seconds: float) -> None:
        """Rounds of every upset, each round in another order."""
        upsets: list[Callable[[], None]] = [
            self.restart_broker,
            self.reload,
            self.reload,
            self.reload_a_bad_file,
            self.unplug,
            self.hang,
            self.babble,
            self.kill_a_device,
        ]
        end = time.monotonic() + seconds
        while True:
            for upset in self.chance.sample(upsets, len(upsets)):
                if time.monotonic() > end:
                    return
                if self.gateway.poll() is not None:
                    raise RuntimeError("the gateway has ended")
                name = upset.__name__.replace("_", " ")
                self.upsets[name] = self.upsets.get(name, 0) + 1
                upset()
                self.linger()
                self.footprints.append((self.gateway.rss_mb(), self.gateway.descriptors()))

    def finish(self) -> int:
        """Lets every device recover and the backlog drain. Gives the gateway's exit status."""
        self.simulator.tell("clear")
        self.configure(variant=0)
        self.gateway.send_signal(signal.SIGHUP)
        calm, waiting = time.time(), set(MODELS)
        with self.subscriber.log.open() as lines:
            lines.seek(0, 2)

            def have_all_recovered() -> bool:
                for line in lines:
                    fields = line.rstrip("\n").split("\t")
                    if line.endswith("}\n") and len(fields) == 3 and "/channel1/value" in fields[1]:
                        sample = json.loads(fields[2])
                        is_live = sample["quality"] == "good" and not sample.get("historical")
                        if is_live and seconds(sample["time"]) > calm:
                            waiting.discard(fields[1].split("/")[3])
                return not waiting

            wait_for("every device to recover", have_all_recovered, 0.5)
        status = self.gateway.stop()
        time.sleep(2)
        return status


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


# What was checked, what was found, and whether that passes.
Finding = tuple[str, str, bool]


def check_samples(soak: Soak, writes_asked: int) -> list[Finding]:
    sent: dict[tuple[str, str, float], list[float]] = {}
    requests = writes = 0
    for event in soak.site.wire_log():
        requests += event["event"] == "request"
        writes += "wrote" in event or event.get("answer") == "OK"
        for path, value in held.sent(MODELS[event["device"]], event):
            sent.setdefault((event["device"], path, value), []).append(event["time"])
    seqs: set[int] = set()
    checked, wrong = 0, []
    for message in messages(soak.subscriber):
        if message.topic == "subscribed" or not message.payload:
            continue
        device, _, path = message.topic.split("/", 3)[3].partition("/")
        sample = json.loads(message.payload)
        seqs.add(sample["seq"])
        if sample["quality"] == "good" and path in held.TABLES.get(MODELS.get(device, ""), {}):
            checked += 1
            times = sent.get((device, path, held.exact(MODELS[device], path, sample["value"])), [])
            at = seconds(sample["time"])
            earlier = bisect.bisect(times, at)
            if not earlier or times[earlier - 1] < at - OLDEST_REQUEST:
                wrong.append(message)
    # One run of the gateway numbers its samples without a gap.
    gaps = [(low + 1, high - 1) for low, high in pairwise(sorted(seqs)) if high > low + 1]
    lost = sum(last - first + 1 for first, last in gaps)
    for evidence in [*wrong[:10], *gaps[:10]]:
        print(f"wrong or lost: {evidence}", file=sys.stderr)
    return [
        (
            "No wrong value",
            f"{len(wrong)} of {checked:,} numbers, from {requests:,} requests",
            checked > 0 and not wrong,
        ),
        ("No lost sample", f"{lost} of {len(seqs) + lost:,}", not lost),
        ("No write unasked", f"{writes} on the wire, {writes_asked} asked", writes <= writes_asked),
    ]


def check_footprint(footprints: list[tuple[float, int]]) -> list[Finding]:
    """The last quarter of the run against the second: caches fill during the first."""
    quarter = max(len(footprints) // 4, 1)
    periods = footprints[quarter : 2 * quarter] or footprints, footprints[-quarter:]
    before, after = (statistics.median(memory for memory, _ in each) for each in periods)
    # The fewest descriptors, since visitors hold some of their own.
    open_before, open_after = (min(count for _, count in each) for each in periods)
    return [
        ("Flat memory", f"{before:.1f} MB, then {after:.1f} MB", after <= before * 1.1),
        ("Flat descriptors", f"{open_before}, then {open_after}", open_after <= open_before + 3),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, help="default: 20")
    parser.add_argument("--seed", type=int, default=1, help="of the upsets and faults; default: 1")
    options = parser.parse_args()
    with Site() as site:
        soak = Soak(site, random.Random(options.seed))
        soak.start()
        with Visitors(soak.ports["opcua"], soak.ports["web"]) as visitors:
            soak.churn(options.minutes * 60)
        status = soak.finish()
        findings = [
            *check_samples(soak, visitors.writes),
            *check_footprint(soak.footprints),
            ("Clients served", visitors.summary(), visitors.were_served()),
            ("A clean stop", f"exit status {status}", status == 0),
        ]
    upsets = ", ".join(f"{name} {count}" for name, count in sorted(soak.upsets.items()))
    print(f"{options.minutes:g} minutes with seed {options.seed}. Upsets: {upsets}.\n")
    rows = [(what, found, "yes" if passes else "NO") for what, found, passes in findings]
    print(table(["Check", "Found", "Passed"], rows))
    passed = all(passes for _, _, passes in findings)
    print("The soak test passed." if passed else "The soak test FAILED.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
