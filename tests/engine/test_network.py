"""Which interface the ranks use. The hosts are network namespaces, and nothing is sent."""

import json
import shutil
import subprocess
import sys

import pytest

# As on a node with Docker: the interface that leads nowhere comes first.
HOST = """
set -e
ip link set lo up
ip link add docker0 type veth peer name eth0
ip address add 10.78.0.1/24 dev docker0
ip address add 10.77.0.12/24 dev eth0
ip link set docker0 up
ip link set eth0 up
exec "$@"
"""
SETTINGS = "import json, hpcconn.engine.network as n; print(json.dumps(n.mpich_settings()))"


def on_host(*words):
    words = ["unshare", "--net", "sh", "-c", HOST, "sh", *words]
    return subprocess.run(words, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("launcher", "named", "expected"),
    [
        ("10.77.0.11", None, {"FI_SOCKETS_IFACE": "eth0", "FI_TCP_IFACE": "eth0"}),
        ("10.77.0.12", None, {"FI_SOCKETS_IFACE": "eth0", "FI_TCP_IFACE": "eth0"}),
        ("10.77.0.11", "ib0", {"FI_SOCKETS_IFACE": "ib0"}),
        ("127.0.1.1", None, {}),
        ("10.79.0.1", None, {}),
        ("", None, {}),
    ],
    ids=["another node", "this node", "the user's choice", "loopback", "no route", "no address"],
)
def test_the_interface_is_the_one_towards_srun(launcher, named, expected):
    if not shutil.which("ip") or on_host("true").returncode:
        pytest.skip("network namespaces need root and iproute2")
    unset = ["-u", "FI_TCP_IFACE", "-u", "FI_SOCKETS_IFACE", "-u", "MPIR_CVAR_CH4_NETMOD"]
    variables = [f"SLURM_LAUNCH_NODE_IPADDR={launcher}", *[f"FI_TCP_IFACE={named}"] * bool(named)]
    done = on_host("env", *unset, *variables, sys.executable, "-c", SETTINGS)
    assert json.loads(done.stdout) == expected | {"MPIR_CVAR_CH4_NETMOD": "ofi"}
