"""A simulated plant with an OPC UA server, and asyncua clients for it."""

import asyncio
import json
import time
from datetime import UTC, datetime

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from conftest import PATIENCE, ROOT, free_port, wait_for
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

NODE = ROOT / "tests/interop/node"
PASSWORD = "correct horse"
CLIENT_URI = "urn:example:scada"

DEVICES = """
[[line]]
name = "kilns"
port = "kilns.tty"
baud = 38400
[[line]]
name = "ovens"
port = "ovens.tty"
baud = 38400
[[line]]
name = "charts"
port = "charts.tty"
wiring = "rs232"

[[device]]
name = "kiln1"
line = "kilns"
model = "logoscreen-500"
address = 1
poll = "200ms"
timeout = "1s"
writable = ["modbus_flag"]
[device.tags."channel1/value"]
label = "Zone <1> & more"
unit = "°C"
range = [0, 1200]

[[device]]
name = "oven"
line = "ovens"
model = "imago-500"
address = 1
writable = [
    "controller1/setpoint1", "program/start", "program/pause", "program/resume",
    "program/next_segment", "program/cancel",
]
[device.tags."controller1/setpoint1"]
range = [0, 400]

[[device]]
name = "printer"
line = "charts"
model = "logoprint-c240"
writable = ["print_text"]
"""


def make_certificate(folder, name, bits=2048, years=(2020, 2090)):
    """Writes <name>.pem and <name>-key.pem, and gives the certificate's id."""
    key = rsa.generate_private_key(65537, bits)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [x509.DNSName("localhost"), x509.UniformResourceIdentifier(CLIENT_URI)]
    start, end = (datetime(year, 1, 1, tzinfo=UTC) for year in years)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, start, end)
    builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    certificate = builder.sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    key_text = key.private_bytes(pem, serialization.PrivateFormat.TraditionalOpenSSL, plain)
    (folder / f"{name}-key.pem").write_bytes(key_text)
    return certificate.fingerprint(hashes.SHA1()).hex()


class Plant:
    def __init__(self, site, settings=""):
        self.site = site
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        password_hash = site.call("hash-password", stdin=PASSWORD).stdout.strip()
        self.rest = f'[opcua]\nlisten = "127.0.0.1:{self.port}"\n{settings}\n'
        for name, role in [("shift", "operator"), ("guest", "viewer")]:
            self.rest += f'[[user]]\nname = "{name}"\nrole = "{role}"\n'
            self.rest += f'password_hash = "{password_hash}"\n'
        site.configure(DEVICES + self.rest)

    def start(self):
        self.simulator = self.site.simulate("--fault", "plant frozen")
        self.run()
        return self

    def run(self):
        self.gateway = self.site.run()
        self.gateway.wait_for_output("OPC UA server listening")

    def instrument(self, command):
        """Gives the simulator's answer."""
        start = f"{command} -> "
        before = self.simulator.output().count(start)
        self.simulator.tell(command)
        wait_for(command, lambda: self.simulator.output().count(start) > before)
        return self.simulator.output().rsplit(start, 1)[1].splitlines()[0]

    def certificates(self):
        return json.loads(self.site.call("cert", "list", "--json").stdout)

    def trust(self, name="scada", **options):
        """Makes a client's certificate, and trusts it by its file."""
        certificate_id = make_certificate(self.site.folder, name, **options)
        trusted = self.site.call("cert", "trust", f"{name}.pem")
        assert certificate_id in trusted.stdout, trusted.stderr
        return certificate_id

    async def client(
        self,
        user="shift",
        password=PASSWORD,
        certificate="scada",
        policy=SecurityPolicyBasic256Sha256,
        url=None,
    ):
        """Not yet connected. Without a certificate, it has no security."""
        client = Client(url or self.url, timeout=PATIENCE, watchdog_intervall=PATIENCE)
        client.application_uri = CLIENT_URI
        if user:
            client.set_user(user)
            client.set_password(password)
        if certificate:
            pem, key = (self.site.folder / f"{certificate}{end}.pem" for end in ("", "-key"))
            await client.set_security(policy, pem, key)
        return client


def tag(client, name):
    return client.get_node(ua.NodeId(name, 2))


async def until(what, found):
    """`found` may be a coroutine function."""
    deadline = time.monotonic() + PATIENCE
    while True:
        result = found()
        if result := (await result if asyncio.iscoroutine(result) else result):
            return result
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.05)


async def settled(client, name, wanted=None):
    """A tag's value, once it is good and as wanted."""

    async def read():
        found = await tag(client, name).read_data_value(raise_on_bad_status=False)
        return found.StatusCode.is_good() and wanted in (None, found.Value.Value) and found

    return (await until(f"{name} = {wanted}", read)).Value.Value


class Listener:
    def __init__(self):
        self.values = []
        self.events = []

    def datachange_notification(self, node, value, data):
        status = data.monitored_item.Value.StatusCode.value
        self.values.append((node.nodeid.Identifier, value, status))

    def event_notification(self, event):
        self.events.append(event)

    async def hears(self, name, value, status=0):
        await until(f"{name} = {value}", lambda: (name, value, status) in self.values)

    async def event(self, **fields):
        def fits(event):
            return all(getattr(event, name, None) == value for name, value in fields.items())

        return await until(f"an event with {fields}", lambda: next(filter(fits, self.events), None))
