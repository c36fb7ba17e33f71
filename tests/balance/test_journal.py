import random
from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dataplane import Config, InputError, Router, balance
from dataplane.balance.fleet.lists import _listed
from dataplane.balance.journal import MAX_CHANGES, Journal

SIDS = [IPv6Address(f"fc00::{number}") for number in range(1, 13)]
SERVICE = balance.Service(vip="2001:db8:f::1", port=80, mode="shell", buckets=251, backends=[])
PORTS = {"eth0": {"addresses": ["2001:db8::1/64"]}}
STORED = (
    b'{"version":1,"folded":3,"first":[["fc00::1",2]],"changes":[["fc00::2",1],["fc00::1",null]],'
    b'"placing":"0123456789abcdef"}'
)


def config(service):
    return Config(ports=PORTS, services=[service])


def placements(router):
    return [
        balance.where(router, f"[2001:db8::7]:{port}", "[2001:db8:f::1]:80")
        for port in range(1, 500)
    ]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_a_late_or_lagging_balancer_has_the_history_of_one_that_saw_each_change(seed):
    chance, journal = random.Random(seed), Journal(dict.fromkeys(SIDS[:5], 1))
    steady, lagging = (Router(config(_listed(SERVICE, journal))) for _ in range(2))
    for step in range(1, 31):
        sid = chance.choice(SIDS)
        journal = journal.changed(
            sid, chance.choice([0, 1, 3, *[None] * (sid in journal.latest())])
        )
        for router in (steady, lagging) if step % 10 == 0 else (steady,):
            router.reconfigure(config(_listed(SERVICE, journal)))
    late = Router(config(_listed(SERVICE, Journal.parse(journal.dump()))))
    assert placements(steady) == placements(lagging) == placements(late)
    without_past = Router(config(_listed(SERVICE, Journal(journal.latest()))))
    assert placements(without_past) != placements(steady)


def test_the_oldest_changes_are_folded_into_the_first_list():
    journal = Journal({SIDS[0]: 1})
    for weight in range(MAX_CHANGES + 3):
        journal = journal.changed(SIDS[1], weight)
    assert (journal.first, journal.folded) == ({SIDS[0]: 1, SIDS[1]: 2}, 3)
    assert [one[SIDS[1]] for one in journal.missed(journal.serial - 3)] == [256, 257]
    assert journal.changed(SIDS[0], 1) is journal


def test_version_1_is_read_and_written():
    assert Journal.parse(STORED).latest() == {SIDS[1]: 1}
    assert Journal.parse(STORED).dump() == STORED


@given(st.integers(0, len(STORED) - 1), st.binary(max_size=3))
def test_a_damaged_value_is_refused_or_read_whole(at, noise):
    try:
        journal = Journal.parse(STORED[:at] + noise + STORED[at + 1 :])
    except InputError:
        return
    assert Journal.parse(journal.dump()) == journal


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"endpoints": ["etcd:2379"]}, "no endpoint"),
        ({"endpoints": ["http://me:secret@etcd:2379"]}, "no endpoint"),
        ({"ca": "/ca.pem"}, "write https"),
        ({"user": "me"}, "password_file"),
        ({"user": "me", "password_file": "secret"}, "absolute"),
    ],
)
def test_wrong_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Config(ports=PORTS, fleet={"etcd": {"endpoints": ["http://etcd:2379"]} | keys})
