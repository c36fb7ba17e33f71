"""Balancers with a real etcd and a real BIRD."""

import json
import signal
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest
import tomli_w

from dataplane import InputError, balance
from dataplane.experiments.balancing.fleet_site import (
    PORT,
    SERVERS,
    TOPOLOGY,
    VIP,
    Site,
    find_programs,
)
from dataplane.lab import Lab

from support import built_in_lab, manual, need
from support.traffic import wait_until

KEY = f"/dataplane/services/[{VIP}]:{PORT}/tcp"


@pytest.fixture(autouse=True)
def _programs():
    for program in ("bird", "etcd", "etcdctl", "ip", "openssl"):
        need(program)


@pytest.fixture
def site():
    # A short path, for the sockets in it.
    with tempfile.TemporaryDirectory() as folder, Lab(TOPOLOGY) as lab:
        yield Site(lab, Path(folder))


def etcdctl(site, *words, scheme="http"):
    command = ["etcdctl", f"--endpoints={site.etcd_url(scheme)}", *words]
    return site.lab.hosts["store"].run(command).stdout


def weights(site, name):
    names = {site.lab.agent(server): server for server in SERVERS}
    return {names[one.sid]: one.weight for one in balance.servers(site.client(name))}


@pytest.mark.live
def test_the_lab_resets_no_connection():
    result = built_in_lab("fleet")
    assert result["connections"] >= 1000
    assert (result["resets"], result["failed"], result["same_history"]) == (0, 0, True)
    assert all(result["accepted"].values())


@pytest.mark.live
def test_a_vip_is_announced_only_while_it_can_be_served(site):
    site.start_etcd()
    first, second = (site.start_balancer(name, ["web1"]) for name in ("lb1", "lb2"))
    site.await_paths("lb1", "lb2")
    first.send_signal(signal.SIGTERM)
    assert first.wait(20) == 0
    assert site.paths() == {"lb2"}
    assert "withdrawn; stopping" in first.stderr
    site.servers[0].send_signal(signal.SIGKILL)
    site.await_paths()
    site.client("lb2").set_server(site.lab.agent("web2"), 1)
    site.await_paths("lb2")
    site.ip("lb2", "link", "set", "dataplane100", "down")
    site.await_paths()
    site.ip("lb2", "link", "set", "dataplane100", "up")
    site.await_paths("lb2")
    rival = site.start_balancer("lb2", ["web1"])
    assert rival.wait(30) != 0
    assert second.poll() is None
    assert site.paths() == {"lb2"}


@pytest.mark.live
def test_lists_outlast_what_befalls_etcd(site):
    refused = site.start_balancer("lb1", ["web1"])
    assert refused.wait(30) == 2
    assert "cannot use etcd" in refused.stderr
    etcd = site.start_etcd()
    site.start_balancer("lb1", ["web1"])
    site.await_paths("lb1")
    sleeper = site.start_balancer("lb2", ["web6"])
    site.await_paths("lb1", "lb2")
    assert weights(site, "lb2") == {"web1": 1}
    assert site.client("lb2").reload().added == []

    sleeper.send_signal(signal.SIGSTOP)
    etcd.send_signal(signal.SIGKILL)
    with pytest.raises(InputError, match="cannot use etcd"):
        site.client("lb1").set_server(site.lab.agent("web6"), 1)
    site.client("lb1").add_route("blackhole fd00::/8")
    assert weights(site, "lb1") == {"web1": 1}
    site.start_etcd()
    for server in ("web2", "web3"):
        added = site.client("lb1").set_server(site.lab.agent(server), 2).added
        assert added == [f"{site.lab.agent(server)} in [{VIP}]:{PORT}/tcp"]
    status = json.loads(etcdctl(site, "get", KEY, "-w", "json"))
    etcdctl(site, "compaction", status["header"]["revision"])
    sleeper.send_signal(signal.SIGCONT)
    wanted = {"web1": 1, "web2": 2, "web3": 2}
    wait_until(lambda: weights(site, "lb2") == wanted, 30)

    stored = etcdctl(site, "get", KEY, "--print-value-only")
    for sid, weight, message in ((VIP, 1, "is the VIP"), ("fc00::1", 70000, r"\.weight")):
        with pytest.raises(InputError, match=message) as refusal:
            site.client("lb1").set_server(sid, weight)
        assert "malformed" not in str(refusal.value)
    etcdctl(site, "put", KEY, "nonsense")
    wait_until(lambda: "the last list stays" in sleeper.stderr, 30)
    assert weights(site, "lb2") == wanted
    etcdctl(site, "del", KEY)
    wait_until(lambda: etcdctl(site, "get", KEY, "--print-value-only") == stored, 30)


@pytest.mark.live
def test_only_services_that_run_are_written_and_remembered(site):
    site.start_etcd()
    first, _ = (site.start_balancer(name, ["web1"]) for name in ("lb1", "lb2"))
    site.await_paths("lb1", "lb2")
    file, client = site.folder / "lb1.toml", site.client("lb1")
    keys = tomllib.loads(file.read_text())
    (service,) = keys["services"]

    def reload(*services):
        file.write_text(tomli_w.dumps(keys | {"services": services}))
        client.reload()

    def other(sid):
        return service | {"port": 8, "backends": [{"sid": sid}]}

    with pytest.raises(InputError, match="change of key"):
        reload(service | {"key": "another"}, other("fc00::bad"))
    assert etcdctl(site, "get", "--prefix", "/", "--keys-only").split() == [KEY]
    reload(other("fc00::600d"))
    assert "fc00::600d" in etcdctl(site, "get", KEY.replace(":7/", ":8/"))
    stored = etcdctl(site, "get", KEY, "--print-value-only")
    site.client("lb2").set_server(site.lab.agent("web2"), 1)
    reload(service)
    assert weights(site, "lb1") == {"web1": 1, "web2": 1}
    etcdctl(site, "put", KEY, stored)
    wait_until(lambda: "has gone back by 1" in first.stderr, 30)

    assert "places flows otherwise" not in first.stderr
    reload(other("fc00::600d"))
    reload(service | {"key": "another"})
    wait_until(lambda: "places flows otherwise" in first.stderr, 30)


def certificates(folder, address):
    def make(name, *more):
        new = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/O={name}"]
        command = ["openssl", "req", "-x509", *new, *files, *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name in ("ca", "stranger"):
        make(name)
    make("server", *signed, "-addext", f"subjectAltName=IP:{address}")
    make("client", *signed)


@pytest.mark.live
def test_tls_and_passwords(site):
    at = site.folder
    certificates(at, site.lab.address("store"))
    options = [f"--cert-file={at}/server.pem", f"--key-file={at}/server.key", "--bcrypt-cost=4"]
    options += [f"--trusted-ca-file={at}/ca.pem", "--client-cert-auth"]
    etcd = site.start_etcd("https", *options)
    tls = [f"--cacert={at}/ca.pem", f"--cert={at}/client.pem", f"--key={at}/client.key"]
    for line in (
        "user add root:top",
        "user grant-role root root",
        "role add fleet",
        "role grant-permission fleet --prefix readwrite /dataplane/",
        "user add balancer:secret",
        "user grant-role balancer fleet",
        "auth enable",
    ):
        etcdctl(site, *tls, *line.split(), scheme="https")
    (at / "right").write_text("secret\n")
    (at / "wrong").write_text("guess\n")
    keys = {
        "endpoints": [site.etcd_url("https").replace("2379", "2"), site.etcd_url("https")],
        "ca": f"{at}/ca.pem",
        "certificate": f"{at}/client.pem",
        "key": f"{at}/client.key",
        "user": "balancer",
        "password_file": f"{at}/right",
    }
    for wrong, reason in (
        ({"password_file": f"{at}/wrong"}, "authentication failed"),
        ({"ca": f"{at}/stranger.pem"}, "certificate verify failed"),
    ):
        refused = site.start_balancer("lb1", ["web1"], **keys | wrong)
        assert refused.wait(30) == 2
        assert reason in refused.stderr
    for name in ("lb1", "lb2"):
        site.start_balancer(name, ["web1"], **keys)
    site.await_paths("lb1", "lb2")
    etcd.send_signal(signal.SIGKILL)  # which voids the tokens
    etcd.wait(10)
    site.start_etcd("https", *options)
    for weight in (2, 3):  # the second comes by a watch, long before that would be renewed
        site.client("lb1").set_server(site.lab.agent("web1"), weight)
        wait_until(lambda weight=weight: weights(site, "lb2") == {"web1": weight}, 8)


@pytest.mark.live
def test_authentication_may_be_off_and_be_turned_on_and_off(site):
    site.start_etcd("http", "--bcrypt-cost=4")
    (site.folder / "password").write_text("secret\n")
    keys = {"user": "root", "password_file": f"{site.folder}/password"}
    first, _ = (site.start_balancer(name, ["web1"], **keys) for name in ("lb1", "lb2"))
    site.await_paths("lb1", "lb2")
    assert "authentication is off" in first.stderr
    etcdctl(site, "user", "add", "root:secret")
    etcdctl(site, "user", "grant-role", "root", "root")
    for weight, switch in enumerate(("enable", "disable", "enable"), 2):
        etcdctl(site, "--user=root:secret", "auth", switch)
        site.client("lb1").set_server(site.lab.agent("web1"), weight)
        wait_until(lambda weight=weight: weights(site, "lb2") == {"web1": weight}, 20)


def test_bird_takes_the_manuals_configuration(tmp_path):
    (text,) = manual.blocks("fleet.md", "bird")
    (tmp_path / "bird.conf").write_text(text)
    command = [find_programs()["bird"], "-p", "-c", tmp_path / "bird.conf"]
    parsed = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (parsed.returncode, parsed.stderr) == (0, "")
