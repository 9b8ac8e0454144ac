"""The UNECE codes of units, against those that node-opcua knows."""

import json
import re
import subprocess

from conftest import PATIENCE, ROOT
from lxml import etree
from opcua_plant import DEVICES, NODE

LISTING = """
import { standardUnits } from "node-opcua-data-access";
const units = Object.values(standardUnits);
console.log(JSON.stringify(units.map((unit) => [unit.unitId, unit.displayName.text])));
"""
# Its list is a selection. These are in the OPC Foundation's UNECE_to_OPCUA.csv.
NOT_IN_ITS_LIST = {
    *("°C/h", "°C/min", "K/h", "K/min", "h", "d", "mV", "mA", "\u03a9", "k\u03a9", "Wh", "kWh"),
    *("MWh", "psi", "mm/h", "m/min", "l", "l/s", "l/min", "l/h", "t", "kg/h", "t/h", "mg/l"),
    *("\u00b5S/cm", "mS/cm", "pH"),
}
ITS_SPELLING = {"Mbyte": "MB"}


def spellings():
    """For each of our units, the ways to write it."""
    source = (ROOT / "src/north/opcua/space/units.rs").read_text()
    source = re.sub(r"\\u\{(\w+)\}", lambda escape: chr(int(escape[1], 16)), source)
    return [json.loads(each) for each in re.findall(r'&(\["[^]]+\])', source)]


def exported_id(site, symbols):
    """The UnitId that the gateway gives each symbol."""
    config = DEVICES
    for address, symbol in enumerate(symbols, 2):
        config += f"""
            [[device]]
            name = "unit{address}"
            line = "kilns"
            model = "logoscreen-500"
            address = {address}
            tags."channel1/value".unit = "{symbol}"
        """
    site.configure(config)
    export = site.call("nodeset")
    assert export.returncode == 0, export.stderr
    units = etree.fromstring(export.stdout.encode()).iter("{*}EUInformation")
    return {
        unit.findtext("{*}DisplayName/{*}Text"): int(unit.findtext("{*}UnitId")) for unit in units
    }


def test_each_unit_has_the_code_that_node_opcua_gives_it(site):
    command = ["node", "--input-type=module", "--eval", LISTING]
    theirs = dict(json.loads(subprocess.check_output(command, cwd=NODE, timeout=PATIENCE)))
    units = spellings()
    ours = exported_id(site, [symbol for symbols in units for symbol in symbols])
    unknown = set()
    for symbols in units:
        [unit_id] = {ours[symbol] for symbol in symbols}
        assert unit_id > 0, symbols
        if symbol := theirs.get(unit_id):
            assert ITS_SPELLING.get(symbol, symbol) in symbols
        else:
            unknown.add(symbols[0])
    assert unknown == NOT_IN_ITS_LIST
