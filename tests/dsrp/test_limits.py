import pytest

from dataplane import InputError
from dataplane.dsrp import ControllerSettings, NodeSettings
from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.controller import Controller, Party
from dataplane.inputs import checked

PEER = {"address": "[::1]:7400", "secret": "s" * 16}
CONTROLLER = {"system": "a", "listen": PEER["address"], "secret": PEER["secret"]}
NODE = {
    "name": "n",
    "controller": PEER["address"],
    "secret": PEER["secret"],
    "locator": "fc00::/48",
}


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (ControllerSettings, CONTROLLER | {"system": "a" * 33}, "1 to 32 letters"),
        (ControllerSettings, CONTROLLER | {"secret": "s" * 15}, "at least 16"),
        (ControllerSettings, CONTROLLER | {"hold": 1}, "equal to 2"),
        (ControllerSettings, CONTROLLER | {"peers": {f"p{n}": PEER for n in range(257)}}, "256"),
        (NodeSettings, NODE | {"links": [f"p{n}" for n in range(65)]}, "at most 64"),
        (
            NodeSettings,
            NODE | {"links": [], "services": {f"s{n}": {"via": "fd00::1"} for n in range(33)}},
            "at most 32",
        ),
    ],
)
def test_settings_beyond_a_limit_are_refused(kind, keys, message):
    with pytest.raises(InputError, match=message):
        checked(kind, keys)


def test_a_controller_takes_only_so_many_nodes_and_connections():
    controller, answers = Controller(), []
    nodes = [Party("node", f"n{n}", answers.append) for n in range(1025)]
    for node in nodes[:-1]:
        controller.opened(node)
    with pytest.raises(ProtocolError, match="up to 1024 nodes"):
        controller.opened(nodes[-1])
    *specs, last = (
        m.Spec(source="n0", destination="n1", prefix=f"fd00:{n}::/64") for n in range(4097)
    )
    states = [m.State(spec=spec) for spec in specs]
    controller.receive(nodes[0], m.Report(sid="fc00::1", links={}, services={}, connections=states))
    controller.receive(Party("client", "c", answers.append), m.Connect(spec=last))
    assert answers == [m.Answer(error="a system has up to 4096 connections")]


@pytest.mark.parametrize(
    ("links", "chain", "message"), [(64, (), "over 63 links"), (25, ("f",), "over 25 links")]
)
def test_a_way_that_is_one_too_long_is_refused(links, chain, message):
    controller, answers, offer = Controller(), [], m.Offer(cost=1, sid="fc00::1")
    for n in range(links + 1):
        controller.opened(node := Party("node", f"n{n}", lambda _: None))
        near = {f"n{other}": offer for other in (n - 1, n + 1) if 0 <= other <= links}
        controller.receive(node, m.Report(sid="fc00::1", links=near, services={"f": offer}))
    client = Party("client", "c", answers.append)
    for end in (links - 1, links):
        spec = m.Spec(source="n0", destination=f"n{end}", prefix=f"fd00:{end}::/64", chain=chain)
        controller.receive(client, m.Connect(spec=spec))
    controller.tick(3)
    (refusal,) = answers  # the other waits for its node
    assert message in refusal.error
