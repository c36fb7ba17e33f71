"""An agent's load, from the kernel, from Apache and from a file."""

import os
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from dataplane import balance

from support import need
from support.farm import PORT
from support.traffic import connect, wait_until

pytestmark = pytest.mark.live
MODULES = Path("/usr/lib/apache2/modules")


@pytest.mark.parametrize("version", [6, 4])
def test_the_accept_queue_is_the_kernels(make_farm, version):
    farm = make_farm("chain", 2, version, agent={"load": "accept-queue", "threshold": 2})
    farm.listen()
    assert [farm.open()[0] for _ in range(5)] == ["s1"] * 5
    for waiting in ([1, 0], [2, 0], [2, 1], [2, 2], [2, 3]):
        farm.enter_context(connect(farm.client, farm.vip, PORT))
        wait_until(
            lambda waiting=waiting: [farm.agent(name).load for name in farm.names] == waiting
        )


def test_any_program_can_write_the_counter(make_farm, tmp_path, caplog):
    file = tmp_path / "s1"
    with balance.LoadCounter(file) as counter:
        farm = make_farm(
            "chain", 2, agent={"load": "counter", "file": f"{tmp_path}/{{server}}", "threshold": 5}
        )
        farm.listen()
        counter.set(5)
        assert farm.open()[0] == "s2"
    subprocess.run(["sh", "-c", 'echo 4 > "$0"', file], check=True)
    assert farm.open()[0] == "s1"
    (tmp_path / "next").write_text("77\n")
    (tmp_path / "next").rename(file)
    wait_until(lambda: farm.agent("s1").load == 77)
    assert f"cannot read its load from {tmp_path}/s2" in caplog.text


@pytest.mark.parametrize("mpm", ["prefork", "event"])
def test_apaches_busy_workers_come_from_its_scoreboard(make_farm, mpm):
    need("apache2")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        farm = make_farm(
            "chain",
            2,
            agent={"load": "apache", "file": f"{folder}/{{server}}.board", "threshold": 3},
        )
        farm.listen("s2")
        Path(folder, "conf").write_text(
            f"LoadModule mpm_{mpm}_module {MODULES}/mod_mpm_{mpm}.so\n"
            f"LoadModule authz_core_module {MODULES}/mod_authz_core.so\n"
            f"ServerName test\nListen {PORT}\nScoreBoardFile {folder}/s1.board\n"
            f"PidFile {folder}/pid\nErrorLog {folder}/log\nDocumentRoot {folder}\n"
            "User #65534\nGroup #65534\nStartServers 5\n"
        )
        host = farm.lab.hosts["s1"]
        # As anyone but root, Apache does not try to change to a user that the namespace lacks.
        apache = host.start(
            [
                "unshare",
                "--map-user=65534",
                "--map-group=65534",
                "apache2",
                "-d",
                folder,
                "-f",
                "conf",
                "-DFOREGROUND",
            ]
        )
        try:
            host.wait_for_port(PORT)
            farm.await_health("up", "up")
            # Until the agent has found the scoreboard it counts connections. Apache accepts none
            # before it has data.
            farm.enter_context(connect(farm.client, farm.vip, PORT))
            wait_until(lambda: (farm.agent("s1").connections, farm.agent("s1").load) == (1, 0))
            requests = []
            for busy in range(1, 4):
                requests.append(farm.enter_context(connect(farm.client, farm.vip, PORT)))
                requests[-1].sendall(b"GET /conf HTTP/1.0\r\n")
                wait_until(lambda busy=busy: farm.agent("s1").load == busy)
            assert farm.open()[0] == "s2"
            for request in requests:
                request.sendall(b"\r\n")
                assert request.recv(12, socket.MSG_WAITALL).endswith(b" 200")
                request.close()
            wait_until(lambda: farm.agent("s1").load == 0)
        finally:
            apache.send_signal(15)
            apache.wait(20)
