import os

import pytest
from hypothesis import HealthCheck, settings

from dataplane.lab import Lab, NamespaceError, Topology

from support import cannot_run

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def namespaces():
    try:
        Lab(Topology(hosts=["probe"])).close()
    except NamespaceError as error:
        cannot_run(str(error))


@pytest.fixture(autouse=True)
def _live_tests_need_namespaces(request):
    if request.node.get_closest_marker("live"):
        request.getfixturevalue("namespaces")


@pytest.fixture
def make_lab():
    """Builds labs that end with the test. Every frame of their routers must be accounted for."""
    from support import assert_accounted, need_ebpf, need_tun

    labs = []

    def make(**keys):
        topology = Topology(**keys)
        if any(link.driver == "tap" for link in topology.links):
            need_tun()
        if os.geteuid() and any(link.driver == "xdp" for link in topology.links):
            cannot_run("XDP needs root")
        if any(link.ebpf for link in topology.links):
            need_ebpf()
        labs.append(Lab(topology))
        return labs[-1]

    yield make
    for lab in labs:
        lab.close()
        for router in lab.routers.values():
            assert_accounted(router)
