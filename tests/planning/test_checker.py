import pytest

from dataplane.planning.multicast import Plan, Workload, check

from support.planning import lines

TOPOLOGY = lines("ab", "bc", "ac", "cd", delay=0.01)
SESSION = {"id": "s", "source": "a", "destinations": ["c", "d"], "bandwidth": 5, "chain": ["x"]}
LINKS = ["ab0", "bc1", "cd1"]


def faults(links=LINKS, services=("b0",), tree=None, session=None, twice=False, **keys):
    own = {
        "id": "s",
        "links": [{"from": a, "to": b, "stage": int(stage)} for a, b, stage in links],
        "services": [{"node": node, "stage": int(stage)} for node, stage in services],
    }
    trees, sessions = [own | (tree or {})], [SESSION | (session or {})]
    if twice:
        trees, sessions = [*trees, own | {"id": "t"}], [*sessions, SESSION | {"id": "t"}]
    service = {"nodes": ["b"], "capacity": keys.pop("capacity", None)}
    workload = Workload(services={"x": service}, sessions=sessions, **keys)
    return check(TOPOLOGY, workload, Plan(sessions=trees))


def test_a_plan_that_just_fits_is_valid():
    limits = {"link_capacity": 10, "table_capacity": 4, "capacity": 2}
    assert faults(twice=True, session={"max_delay": 0.03}, tree={"cost": 3}, **limits) == []


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"links": LINKS[:2]}, "d does not get the traffic"),
        ({"links": ["ac0", "cd0"], "services": []}, "c does not get the traffic that has passed"),
        ({"links": ["ab0", "bc1", "bd1"]}, "there is no link from b to d"),
        ({"links": [*LINKS, "dc2"]}, "at stage 2"),
        ({"links": [*LINKS, "cd1"]}, "d gets the traffic twice"),
        ({"links": [*LINKS, "ca1", "ab1"]}, "b gets the traffic twice"),
        ({"links": [*LINKS, "dc0"]}, "d sends traffic of stage 0, which it never gets"),
        ({"links": ["ac1", "cd1"], "services": ["a0"]}, "a has no service x"),
        ({"services": ["b0", "b1"]}, "no service for stage 1"),
        ({"tree": {"cost": 2}}, "its links cost 3, not 2"),
        ({"tree": {"id": "q"}}, "s: the plan leaves it out"),
        ({"tree": {"id": "q"}}, "q: the workload has no such session"),
        ({"tree": {"id": "t"}, "twice": True}, "t: the plan has it 2 times"),
        ({"tree": {"admitted": False}}, "refused, yet has a tree"),
        ({"tree": {"destinations": ["c"]}}, "not those of the workload"),
        ({"session": {"max_delay": 0.029}}, "d is reached after 30 ms"),
        ({"session": {"avoid_nodes": ["b"]}}, "passes b"),
        ({"session": {"avoid_links": [["c", "b"]]}}, "from b to c, which it avoids"),
        ({"session": {"avoid_sessions": ["t"]}, "twice": True}, "shares a link with t"),
        ({"link_capacity": 9, "twice": True}, "from a to b carries 10 bit/s, of 9"),
        ({"capacity": 1, "twice": True}, "x at b needs 2 uses, of 1"),
        ({"capacity": {"cpu": 2}, "session": {"resources": {"x": {"cpu": 3}}}}, "needs 3 cpu"),
        ({"table_capacities": {"b": 1}}, "the table of b needs 2 entries"),
    ],
)
def test_each_kind_of_fault_is_found(keys, fault):
    assert fault in "\n".join(faults(**keys))
