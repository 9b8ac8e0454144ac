"""56 lines of 31 recorders with the OPC UA server, and a tenth of that."""

import re
import time

from harness import (
    RESTLESS,
    SCANS_PER_SECOND,
    Process,
    Site,
    free_port,
    record,
    recorder_lines,
    table,
    wait_for,
)

# Lines, and recorders on each.
SIZES = [(6, 29), (56, 31)]


def replies(simulator: Process, devices: int) -> list[int]:
    """How many replies each recorder has sent."""

    def counts() -> list[str]:
        return re.findall(r"replies=(\d+) ", simulator.output())

    before = len(counts())
    simulator.tell("stats")
    wait_for("the simulator's counts", lambda: len(counts()) == before + devices)
    return [int(count) for count in counts()[before:]]


def start(site: Site) -> tuple[Process, float]:
    gateway = site.run()
    return gateway, time.time() - gateway.started


def measure(lines: int, recorders: int, seconds: float) -> dict[str, float]:
    devices = lines * recorders
    with Site() as site:
        server = f'[opcua]\nlisten = "127.0.0.1:{free_port()}"\n'
        site.configure(recorder_lines(lines, recorders) + server)
        simulator = site.simulate(*RESTLESS)
        # The first start also makes the server's key, which takes a time of its own choosing.
        gateway, first_start = start(site)
        gateway.stop()
        known = replies(simulator, devices)
        gateway, ready = start(site)

        # Identity and the search for a way across the gap are over after a few requests each.
        def has_settled() -> bool:
            counts = zip(replies(simulator, devices), known, strict=True)
            return all(now - then >= 6 for now, then in counts)

        wait_for("every recorder", has_settled, 1)
        begun, cpu, count = time.time(), gateway.cpu_seconds(), sum(replies(simulator, devices))
        time.sleep(seconds)
        took, cpu = time.time() - begun, gateway.cpu_seconds() - cpu
        scans = (sum(replies(simulator, devices)) - count) / 2
        return {
            "tags": int(re.findall(r"with (\d+) tags", gateway.output())[0]),
            "first_start_s": first_start,
            "ready_s": ready,
            "peak_rss_mb": gateway.rss_mb("VmHWM"),
            "cpu_percent": cpu / took * 100,
            "share": scans / took / lines / SCANS_PER_SECOND,
        }


def run(quick: bool) -> str:
    runs = [measure(lines, recorders, 4 if quick else 15) for lines, recorders in SIZES]
    for (lines, recorders), figures in zip(SIZES, runs, strict=True):
        record(f"scale/{lines}x{recorders}", **figures)
    rows = [
        ("Tags", "{tags:,}"),
        ("Ready after", "{ready_s:.2f} s"),
        ("The first start, which makes a certificate", "{first_start_s:.2f} s"),
        ("Peak resident memory", "{peak_rss_mb:.0f} MB"),
        ("CPU, of one core", "{cpu_percent:.1f}%"),
        ("Share of the limit, on the wire", "{share:.3f}"),
    ]
    header = ["", *(f"{lines} lines of {recorders}" for lines, recorders in SIZES)]
    body = [[title, *(cell.format(**figures) for figures in runs)] for title, cell in rows]
    return "With the OPC UA server and history, and no client.\n\n" + table(header, body)
