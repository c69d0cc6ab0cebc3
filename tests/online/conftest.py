import os
import random
import socket
import sys
import uuid
from contextlib import ExitStack

import pytest

PORTS = 24

CONFIG = """\
[ports]
IPv6 = disable
MulticastPort = {first}
BasePort = {base}
PortRange = {count}
AllowRandomPorts = 0
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -2
"""


def free_ports():
    """The first of a range that nothing uses, so that searches reach only the tests' streams."""
    while True:
        first = random.SystemRandom().randrange(20_000, 30_000)
        try:
            with ExitStack() as stack:
                for port in range(first, first + PORTS + 1):
                    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                        stack.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            return first
        except OSError:
            continue


def loopback_config(session):
    first = free_ports()
    return CONFIG.format(first=first, base=first + 1, count=PORTS, session=session)


@pytest.fixture(scope="session", autouse=True)
def lsl_session(tmp_path_factory):
    """Confine LSL, which searches by multicast by default, to loopback. Returns the session id."""
    assert "mne_lsl" not in sys.modules, "liblsl was loaded before it could be confined"
    session = f"test-{uuid.uuid4().hex}"
    path = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(loopback_config(session))
    os.environ["LSLAPICFG"] = str(path)
    return session
