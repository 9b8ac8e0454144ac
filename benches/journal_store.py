"""Fills a journal with samples, in the format that docs/storage.md describes."""

import json
import sqlite3
import struct
import zlib
from contextlib import closing
from pathlib import Path

PATHS = [f"channel{n}/value" for n in range(1, 7)] + [f"counter{n}/value" for n in range(1, 5)]
SEGMENT_SAMPLES = 16_384
GOOD_FLOAT = b"\x01"


def number(value: int) -> bytes:
    rest, data = value << 1 ^ value >> 63, b""
    while rest >= 0x80:
        rest, data = rest >> 7, data + bytes([rest & 0x7F | 0x80])
    return data + bytes([rest])


def checksum(row: int, data: bytes, first_seq: int = 0, min_time: int = 0) -> int:
    return zlib.crc32(struct.pack("<3q", row, first_seq, min_time) + data)


def fill(file: Path, devices: list[str], seconds: int, end_ms: int) -> int:
    """Replaces the samples of a stopped gateway: ten tags of each device, once a second.

    They are numbered from 1, and are every broker's backlog. Gives their count.
    """
    tags = len(devices) * len(PATHS)
    with closing(sqlite3.connect(file)) as db, db:
        for name in ("log", "runs", "segments", "sources", "layouts"):
            db.execute(f"DELETE FROM {name}")
        db.execute("UPDATE state SET value = 1 WHERE name LIKE 'cursor/%'")
        layout = json.dumps([[path, "float", "K"] for path in PATHS])
        db.execute("INSERT INTO layouts VALUES (1, ?)", [layout])
        for first_tag, device in zip(range(0, tags, len(PATHS)), devices, strict=True):
            seal = checksum(first_tag, (device + layout).encode())
            source = (first_tag, len(PATHS), device, seal)
            db.execute("INSERT INTO sources VALUES (?, ?, ?, 1, ?)", source)

        step = number(tags) + number(1000)
        for segment, start in enumerate(range(0, seconds, SEGMENT_SAMPLES // tags), 1):
            span = range(start, min(seconds, start + SEGMENT_SAMPLES // tags))
            body = step.join(GOOD_FLOAT + struct.pack("<f", 100 + at % 997 / 10) for at in span)
            times = [end_ms - (seconds - 1 - at) * 1000 for at in (span[0], span[-1])]
            first_seq = 1 + start * tags
            for tag in range(tags):
                row, data = segment << 32 | tag, number(tag) + number(0) + body
                data += struct.pack("<I", checksum(row, data, first_seq, times[0]))
                db.execute("INSERT INTO runs VALUES (?, ?)", (row, data))
            columns = (first_seq, len(span) * tags, segment, *times)
            db.execute("INSERT INTO segments VALUES (?, ?, 0, ?, ?, ?)", columns)
    return seconds * tags


def count(file: Path) -> int:
    with closing(sqlite3.connect(file)) as db:
        sums = (f"SELECT total(count) FROM {name}" for name in ("log", "segments"))
        return sum(int(db.execute(query).fetchone()[0]) for query in sums)
