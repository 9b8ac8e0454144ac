"""The simulator as other people's masters see it: mbpoll and pyserial."""

import json
import os
import re
import subprocess
import time

import pytest
import serial
from conftest import free_port, wait_for

IDENTITY = bytes.fromhex("010300000001840A")
GROUP_18 = bytes.fromhex("01030200123849")


def configure(site, port="bus", models=("logoscreen-500", "logoscreen", "imago-500", "diratron")):
    devices = "".join(
        f'[[device]]\nname = "d{address}"\nline = "bus"\nmodel = "{model}"\naddress = {address}\n'
        for address, model in enumerate(models, 1)
    )
    site.configure(f'[[line]]\nname = "bus"\nport = "{port}"\nbaud = 19200\n{devices}')


def mbpoll(site, address, register, kind, *rest, baud=19200, target=None):
    """One transaction. Its floats go low word first, as JUMO's do."""
    target = target or ["-m", "rtu", "-b", str(baud), "-P", "none", str(site.folder / "bus")]
    options = ["-1", "-0", "-o", "3", "-a", str(address), "-r", str(register), "-t", kind]
    command = ["mbpoll", *options, *target, *rest]
    time.sleep(0.025)  # mbpoll knows nothing of the pause that the last reply needs.
    return subprocess.run(command, capture_output=True, text=True, check=False)


def values(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE)


def ask(simulator, command):
    answers = f"{command} -> "
    before = simulator.output().count(answers)
    simulator.tell(command)
    wait_for(command, lambda: simulator.output().count(answers) > before)
    return simulator.output().rsplit(answers, 1)[1].strip()


def test_mbpoll_reads_words_floats_and_bits(site):
    configure(site)
    site.simulate("--fault", "d1 set 0x35 float 200.5", "--fault", "d2 set 0x2F 0x0500")
    assert values(mbpoll(site, 1, 0, "4")) == ["18"]
    assert values(mbpoll(site, 2, 0, "3")) == ["12"]
    assert values(mbpoll(site, 1, 0x35, "4:float")) == ["200.5"]
    assert values(mbpoll(site, 2, 0x2F8, "0", "-c", "4")) == ["1", "0", "1", "0"]
    assert "Illegal data address" in mbpoll(site, 2, 0x32, "4").stderr


def test_mbpoll_writes_with_each_function(site):
    configure(site)
    simulator = site.simulate("--log", "wire.jsonl")
    values(mbpoll(site, 1, 0x330, "0", "1"))
    assert ask(simulator, "d1 get 0x33") == "0x0001"
    values(mbpoll(site, 1, 0x33, "4", "0"))
    assert ask(simulator, "d1 get 0x33") == "0x0000"
    for address, setpoint, active in [(3, 0x083C, 0x00CE), (4, 0x2114, 0x7010)]:
        values(mbpoll(site, address, setpoint, "4:float", "72.5"))
        assert values(mbpoll(site, address, active, "4:float")) == ["72.5"]
    assert "eeprom_writes=1 " in ask(simulator, "d3 stats")
    events = map(json.loads, (site.folder / "wire.jsonl").read_text().splitlines())
    assert [each["wrote"] for each in events if "wrote" in each] == [0x33, 0x33, 0x083C, 0x2114]


def test_a_master_at_another_speed_gets_silence(site):
    configure(site)
    site.simulate()
    assert "timed out" in mbpoll(site, 1, 0, "4", baud=9600).stderr
    assert values(mbpoll(site, 1, 0, "4")) == ["18"]


def test_mbpoll_reads_through_the_converter(site):
    port = free_port()
    configure(site, f"modbus-tcp://127.0.0.1:{port}")
    site.simulate()
    target = ["-m", "tcp", "-p", str(port), "127.0.0.1"]
    assert values(mbpoll(site, 2, 0, "4", "-c", "2", target=target)) == ["12", "0"]


@pytest.mark.parametrize(("ours", "theirs"), [("tcp", "socket"), ("rfc2217", "rfc2217")])
def test_pyserial_talks_through_the_serial_server(site, ours, theirs):
    port = free_port()
    configure(site, f"{ours}://127.0.0.1:{port}", ["logoscreen-500"])
    site.simulate("--fault", "set 0x33 0xFFFF")
    with serial.serial_for_url(f"{theirs}://127.0.0.1:{port}", 19200, timeout=30) as master:
        master.write(bytes.fromhex("0103003300017405"))
        assert master.read(7) == bytes.fromhex("010302FFFFB9F4")


def test_the_port_comes_back_under_its_link_and_goes_at_exit(site):
    configure(site)
    simulator, link = site.simulate(), site.folder / "bus"
    assert ask(simulator, "bus unplug") == "ok"
    assert not link.is_symlink()
    assert ask(simulator, "bus replug") == "ok"
    simulator.stdin.close()
    assert values(mbpoll(site, 1, 0, "4")) == ["18"]
    assert simulator.stop() == 0
    assert not link.is_symlink()


def test_the_link_of_a_killed_simulator_is_replaced(site):
    configure(site)
    killed = site.simulate()
    killed.kill()
    killed.wait()
    site.simulate()
    assert values(mbpoll(site, 1, 0, "4")) == ["18"]


def test_a_terminal_that_is_there_is_served(site):
    configure(site, "far")
    site.start("socat", "pty,raw,echo=0,link=far", "pty,raw,echo=0,link=bus")
    wait_for("socat", lambda: (site.folder / "bus").exists())
    target = os.readlink(site.folder / "far")
    simulator = site.simulate()
    with serial.Serial(str(site.folder / "bus"), 19200, timeout=30) as master:
        master.write(IDENTITY)
        assert master.read(7) == GROUP_18
    simulator.stop()
    assert os.readlink(site.folder / "far") == target


def test_a_file_in_the_way_and_a_bad_fault_are_refused(site):
    configure(site)
    (site.folder / "bus").write_text("notes")
    result = site.call("simulate")
    assert (result.returncode, (site.folder / "bus").read_text()) == (1, "notes")
    assert "no terminal" in result.stderr
    result = site.call("simulate", "--fault", "d1 late soon")
    assert result.returncode == 2
    assert "`soon` is not a time" in result.stderr


def test_a_hung_connection_stays_open_and_a_new_one_works(site):
    port = free_port()
    configure(site, f"tcp://127.0.0.1:{port}", ["logoscreen-500"])
    simulator = site.simulate()
    with serial.serial_for_url(f"socket://127.0.0.1:{port}", timeout=30) as old:
        old.write(IDENTITY)
        assert old.read(7) == GROUP_18
        assert ask(simulator, "bus hang") == "ok"
        old.write(IDENTITY)
        with serial.serial_for_url(f"socket://127.0.0.1:{port}", timeout=30) as new:
            new.write(IDENTITY)
            assert new.read(7) == GROUP_18
        old.timeout = 0
        assert old.read(7) == b""
    assert " requests=2 " in ask(simulator, "stats")
