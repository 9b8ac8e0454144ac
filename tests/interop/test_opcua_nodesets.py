"""The NodeSets against the schema and the official DI model, and the export against the server."""

import asyncio

import pytest
from asyncua import Server, ua
from conftest import ROOT
from lxml import etree
from opcua_plant import NODE, Plant, tag

OFFICIAL = NODE / "node_modules/node-opcua-nodesets/nodesets"
OUR_DI = ROOT / "nodesets/Di.Subset.NodeSet2.xml"


PROPERTIES = [
    "kiln1.Model",
    "kiln1.Address",
    "kiln1/channel1/value.EURange",
    "kiln1/channel1/value.EngineeringUnits",
    "kiln1/online.TrueState",
    "oven/controller1/setpoint_switch.EnumStrings",
    "oven/controller1/process_value_switch.EnumValues",
]


def validate(path):
    etree.XMLSchema(file=OFFICIAL / "UANodeSet.xsd").assertValid(etree.parse(path))


def facts(path):
    """Each node's attributes and fields, and the references of the whole file."""
    root = etree.parse(path).getroot()
    aliases = {each.get("Alias"): each.text for each in root.iter("{*}Alias")}
    nodes, references = {}, set()
    for node in root.iterfind("*[@NodeId]"):
        attributes = {name: aliases.get(text, text) for name, text in node.attrib.items()}
        fields = [(each.get("Name"), each.get("Value")) for each in node.iter("{*}Field")]
        texts = [each.text for each in node.iterfind("{*}Value//{*}Text")]
        nodes[node.get("NodeId")] = (node.tag, attributes, fields, texts)
        for each in node.iter("{*}Reference"):
            kind, ends = each.get("ReferenceType"), (node.get("NodeId"), each.text)
            source, target = ends[::-1] if each.get("IsForward") == "false" else ends
            references.add((source, aliases.get(kind, kind), target))
    return nodes, references


@pytest.mark.parametrize("path", sorted((ROOT / "nodesets").glob("*.xml")), ids=lambda p: p.name)
def test_a_nodeset_is_valid(path):
    validate(path)


def test_our_di_nodes_are_the_official_ones_with_all_that_is_mandatory():
    ours, our_references = facts(OUR_DI)
    official, references = facts(OFFICIAL / "Opc.Ua.Di.NodeSet2.xml")
    assert ours == {node: official[node] for node in ours}
    assert our_references <= references
    mandatory = {source for source, *rule in references if rule == ["i=37", "i=78"]}
    needed = {target for source, _, target in references if source in ours} & mandatory
    assert len(needed) == 8 and needed <= ours.keys()


def test_the_export_is_valid_loads_into_asyncua_and_matches_the_server(site):
    plant = Plant(site)
    export = site.folder / "plant.xml"
    export.write_text(site.call("nodeset").stdout)
    validate(export)
    nodes, references = facts(export)
    ends = {end for source, _, target in references for end in (source, target)}
    assert {end for end in ends if end.startswith(("ns=1;", "ns=2;"))} == nodes.keys()
    plant.start().trust()

    async def scenario():
        offline = Server()
        await offline.init()
        await offline.import_xml(OUR_DI)
        await offline.import_xml(export)
        index = await offline.get_namespace_index("urn:jumo-gateway:tags")
        names = [node.removeprefix("ns=2;s=") for node in nodes if node.startswith("ns=2;")]
        async with await plant.client() as client:
            online = [tag(client, name) for name in names]
            found = await client.read_attributes(online, ua.AttributeIds.NodeClass)
            for name, node_class in zip(names, found, strict=True):
                twin = offline.get_node(ua.NodeId(name, index))
                assert await twin.read_node_class() == node_class.Value.Value, name
            for name in PROPERTIES:
                twin = offline.get_node(ua.NodeId(name, index))
                assert await twin.read_value() == await tag(client, name).read_value()
            arguments = offline.get_node(ua.NodeId("oven/program/start.InputArguments", index))
            [argument] = await arguments.read_value()
            assert argument.DataType.Identifier == ua.ObjectIds.Int32

    asyncio.run(scenario())
