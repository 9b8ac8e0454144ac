"""What a simulated instrument sent, by tag, decoded here from the manuals' addresses."""

import re
import struct
from collections.abc import Iterator
from typing import Any

# For each tag its address and its number of words: 2 for a float, 4 for a double.
Table = dict[str, tuple[int, int]]


def series(path: str, count: int, first: int, width: int, step: int = 0) -> Table:
    return {path.format(n + 1): (first + n * (step or width), width) for n in range(count)}


TABLES: dict[str, Table] = {
    "logoscreen": series("channel{}/value", 12, 0x35, 2) | series("counter{}/value", 2, 0x55, 2),
    "logoscreen-500": series("channel{}/value", 6, 0x35, 2) | series("counter{}/value", 6, 0x66, 4),
    "imago-500": series("channel{}/value", 8, 0xA8, 2)
    | series("controller{}/process_value", 4, 0xCA, 2, 0x14)
    | series("controller{}/setpoint", 4, 0xCE, 2, 0x14)
    | series("controller{}/setpoint1", 4, 0x83C, 2, 8),
    "logoprint-c200": series("channel{}/value", 6, 0, 4),
}


def exact(model: str, path: str, number: float) -> float:
    """A published number as the instrument would hold it."""
    if TABLES[model][path][1] == 4:
        return number
    return float(struct.unpack("f", struct.pack("f", number))[0])


def sent(model: str, request: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """The values in the reply to a request of the simulator's log."""
    if request.get("command") == "?GR1":
        for channel, number in re.findall(r"(\d)([+-][\d.]{5})", request["answer"]):
            yield f"channel{channel}/value", float(number)
    if "read" not in request:
        return
    for path, (address, width) in TABLES[model].items():
        offset = address - request["read"]
        words = request["words"][offset : offset + width] if offset >= 0 else []
        if len(words) == width == 2:
            yield path, struct.unpack("<f", struct.pack("<2H", *words))[0]
        elif len(words) == width:
            yield path, struct.unpack(">d", struct.pack(">4H", *words))[0]
