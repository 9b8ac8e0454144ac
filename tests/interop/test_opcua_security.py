"""Who gets into the OPC UA server, tried with asyncua."""

import asyncio
import contextlib
import os
import socket

import pytest
from asyncua import ua
from asyncua.crypto import security_policies as policies
from opcua_plant import PASSWORD, Listener, Plant, make_certificate, settled, tag, until

FLAG = "kiln1/modbus_flag"


async def visit(plant, **options):
    async with await plant.client(**options) as client:
        return await settled(client, "kiln1/online", True)


@contextlib.asynccontextmanager
async def forwarded(plant):
    """Another name and port for the server, all that clients sent, and their connections."""
    sent, connections = bytearray(), []

    async def copy(reader, writer, record):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                record.extend(data)
                writer.write(data)

    async def relay(reader, writer):
        connections.append(writer)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", plant.port)
        await asyncio.gather(copy(reader, far_writer, sent), copy(far_reader, writer, bytearray()))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield f"opc.tcp://localhost:{server.sockets[0].getsockname()[1]}", sent, connections


def test_a_client_waits_for_trust_and_is_cut_off_when_it_is_revoked(site):
    plant = Plant(site).start()
    client_id = make_certificate(site.folder, "scada")

    async def scenario():
        for _ in range(3):
            with pytest.raises(ua.uaerrors.BadCertificateUntrusted):
                await visit(plant)
        assert plant.gateway.output().count(f"jumo-gateway cert trust {client_id}") == 1
        assert f"{client_id}  pending" in site.call("cert", "list").stdout
        assert site.call("cert", "trust", client_id[:8]).returncode == 0
        client = await plant.client()
        await client.connect()
        await settled(client, FLAG, False)
        assert site.call("cert", "revoke", client_id).returncode == 0
        with pytest.raises((ua.UaError, ConnectionError)):
            await tag(client, FLAG).write_value(True)
        await client.disconnect()
        assert plant.instrument("kiln1 get 0x33") == "0x0000"
        with pytest.raises(ua.uaerrors.BadCertificateUntrusted):
            await visit(plant)

    asyncio.run(scenario())


def test_wrong_passwords_viewers_writes_and_weak_channels_are_refused(site):
    plant = Plant(site).start()
    plant.trust()
    plant.trust("expired", years=(2020, 2021))
    make_certificate(site.folder, "short", bits=1024)

    async def scenario():
        refusals = [
            ({"password": "wrong"}, ua.uaerrors.BadUserAccessDenied),
            ({"user": "nobody"}, ua.uaerrors.BadUserAccessDenied),
            ({"certificate": None}, ua.uaerrors.BadSecurityPolicyRejected),
            ({"certificate": "expired"}, ua.uaerrors.BadCertificateTimeInvalid),
            ({"certificate": "short"}, ua.uaerrors.BadCertificateInvalid),
        ]
        for options, error in refusals:
            with pytest.raises(error):
                await visit(plant, **options)
        for user in ("guest", None):
            async with await plant.client(user) as client:
                await settled(client, FLAG, False)
                with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                    await tag(client, FLAG).write_value(True)
                with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                    await tag(client, "oven/program").call_method("2:Start", 1)
        assert await visit(plant)

    asyncio.run(scenario())
    assert plant.instrument("kiln1 get 0x33") == "0x0000"
    assert '"guest"' in (site.folder / "state/audit/refusals.jsonl").read_text()


@pytest.mark.parametrize(("ours", "theirs"), [(4096, 4096), (4096, 2048), (2048, 4096)])
def test_each_policy_renews_its_channel_with_long_keys(site, ours, theirs):
    server_id = make_certificate(site.folder, "own", bits=ours)
    plant = Plant(site, 'cert_file = "own.pem"\nkey_file = "own-key.pem"').start()
    plant.trust(bits=theirs)
    assert server_id in site.call("cert", "list").stderr

    async def scenario(policy):
        listener = Listener()
        async with await plant.client(policy=policy) as client:
            subscription = await client.create_subscription(20, listener)
            await subscription.subscribe_data_change(tag(client, "kiln1/channel1/value"))
            for number in (1.0, 2.0, 3.0):
                await client.open_secure_channel(renew=True)
                plant.instrument(f"kiln1 set 0x35 float {number}")
                await listener.hears("kiln1/channel1/value", number)

    asyncio.run(scenario(policies.SecurityPolicyBasic256Sha256))
    asyncio.run(scenario(policies.SecurityPolicyAes128Sha256RsaOaep))
    asyncio.run(scenario(policies.SecurityPolicyAes256Sha256RsaPss))


def test_a_login_through_a_forwarded_port_hides_its_password_even_without_security(site):
    plant = Plant(site, "allow_insecure = true").start()
    plant.trust()

    async def scenario():
        async with forwarded(plant) as (url, sent, _):
            client = await plant.client(url=url, certificate=None)
            endpoints = await client.connect_and_get_server_endpoints()
            assert [each.EndpointUrl for each in endpoints] == [url] * 4
            assert (await client.connect_and_find_servers())[0].DiscoveryUrls == [url]
            assert await visit(plant, url=url)
            assert b"shift" not in sent
            assert await visit(plant, url=url, certificate=None)
            assert b"shift" in sent and PASSWORD.encode() not in sent

    asyncio.run(scenario())


def test_a_session_goes_on_over_a_new_channel(site):
    plant = Plant(site).start()
    plant.trust()

    async def scenario():
        name, listener = "kiln1/channel1/value", Listener()
        async with forwarded(plant) as (url, _, connections):
            client = await plant.client(url=url)
            await client.connect(auto_reconnect=True)
            [node] = await client.register_nodes([tag(client, name)])
            subscription = await client.create_subscription(50, listener)
            await subscription.subscribe_data_change(node, queuesize=10)
            before, server = len(connections), client.nodes.server
            asked = ua.Variant(subscription.subscription_id, ua.VariantType.UInt32)
            items = await server.call_method("GetMonitoredItems", asked)
            connections[-1].transport.abort()
            plant.instrument("kiln1 set 0x35 float 5")
            await listener.hears(name, 5.0)
            assert len(connections) > before
            assert await server.call_method("GetMonitoredItems", asked) == items
            await client.disconnect()

    asyncio.run(scenario())


def test_silent_connections_keep_nobody_out_and_are_closed(site):
    plant = Plant(site).start()
    plant.trust()

    def descriptors():
        return len(os.listdir(f"/proc/{plant.gateway.pid}/fd"))

    async def scenario():
        async with await plant.client() as earlier:
            before = descriptors()
            with contextlib.ExitStack() as silent:
                for _ in range(300):
                    silent.enter_context(socket.create_connection(("127.0.0.1", plant.port)))
                assert await visit(plant)
                assert descriptors() < before + 220
                await until("the time-out", lambda: descriptors() < before + 20)
            assert await settled(earlier, "kiln1/online")

    asyncio.run(scenario())


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_what_root_trusts_belongs_to_the_service(site):
    plant, state = Plant(site), site.folder / "state"
    state.mkdir(exist_ok=True)
    os.chown(state, 4711, 4711)
    site.call("cert", "revoke", plant.trust())
    owners = [path.stat().st_uid for path in state.rglob("*")]
    assert owners == [4711] * 4
