"""pymodbus as two instruments: a LOGOSCREEN 500 at address 20 and a sparse IMAGO 500 at 7.

Usage: instruments.py SERIAL_PORT | TCP_PORT. Each write that it gets is printed.
"""

import asyncio
import struct
import sys

from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def floats(*numbers):
    """Low word first."""
    return [word for number in numbers for word in struct.unpack("<2H", struct.pack("<f", number))]


def registers(address, words):
    return SimData(address, values=list(words), datatype=DataType.REGISTERS)


def print_write(sending, pdu):
    if not sending and pdu.function_code in (6, 16):
        words = " ".join(f"{word:04X}" for word in pdu.registers)
        print(f"wrote {pdu.dev_id} {pdu.address:04X} {words}", flush=True)
    return pdu


async def serve(port):
    name = struct.unpack(">5H", b"LS500".ljust(10, b"\0"))
    recorder = [
        registers(0, [18, 0, *name, *[0] * 34]),
        registers(0x2F, [0x0100, 0, 0, 0, 0, 0, *floats(200.1, 200000, -200000, 1, 2, 3)]),
        registers(0x66, struct.unpack(">24H", struct.pack(">6d", 1234567.89, 8e18, 0, 0, 0, 0))),
    ]
    controller = [
        registers(0xA8, floats(*range(21, 29))),
        registers(0xC8, floats(0, 24.5, 24.6, 25)),
        registers(0x83C, floats(25, 10, 0, 0)),
    ]
    devices = [SimDevice(20, recorder), SimDevice(7, controller)]
    if port.isdigit():
        server = ModbusTcpServer(devices, address=("127.0.0.1", int(port)), trace_pdu=print_write)
    else:
        server = ModbusSerialServer(devices, port=port, baudrate=38400, trace_pdu=print_write)
    await server.serve_forever(background=True)
    print("serving", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
