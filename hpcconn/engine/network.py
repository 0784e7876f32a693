"""The network over which the MPICH wheel's ranks reach each other under srun."""

import os
import socket
from contextlib import suppress
from ipaddress import ip_address

import psutil

# One for each of libfabric's TCP providers. Left alone, they take the first interface that they
# find, which may be a `docker0` that leads nowhere.
_INTERFACE_VARIABLES = ("FI_SOCKETS_IFACE", "FI_TCP_IFACE")
_ANY_PORT = 9


def mpich_settings() -> dict[str, str]:
    """Variables to set before MPI starts. Those that the user has set are left out."""
    # The wheel's default transport, UCX, has addresses that can overrun the 1,024 bytes of a
    # message to Slurm's PMI (pmodels/mpich#6924). Those of libfabric are short.
    settings = {"MPIR_CVAR_CH4_NETMOD": "ofi"}
    named = next(filter(None, map(os.environ.get, _INTERFACE_VARIABLES)), None)
    if interface := named or _interface_towards(os.environ.get("SLURM_LAUNCH_NODE_IPADDR", "")):
        settings |= dict.fromkeys(_INTERFACE_VARIABLES, interface)
    return {name: value for name, value in settings.items() if name not in os.environ}


def _interface_towards(address: str) -> str | None:
    """The interface by which this host reaches `address`. A loopback address tells nothing."""
    with suppress(ValueError, OSError):
        target = ip_address(address)
        if target.is_loopback or target.is_unspecified:
            return None
        family = socket.AF_INET if target.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((address, _ANY_PORT))  # looks the route up, and sends nothing
            source = probe.getsockname()[0]
        for name, addresses in psutil.net_if_addrs().items():
            if any(each.address == source for each in addresses):
                return name
    return None
