"""`dataplane run` in a host between two others."""

import json
import os
import signal

import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from dataplane import Client

from support import DATAPLANE, dataplane
from support.traffic import wait_until

VIP, SERVER = "2001:db8:f::1", "2001:db8:0:2::2"
KEYS = {
    "version": 1,
    "routes": ["fd00::/64 via 2001:db8:0:2::2"],
    "ports": {
        "in0": {
            "interface": "eth0",
            "addresses": ["2001:db8:0:1::9/64"],
            "mac": "02:00:00:00:09:01",
        },
        "out0": {
            "interface": "eth1",
            "addresses": ["2001:db8:0:2::9/64"],
            "mac": "02:00:00:00:09:02",
        },
    },
    "services": [{"vip": VIP, "port": 80, "health": False, "backends": [{"sid": SERVER}]}],
}


class Site:
    def __init__(self, lab, folder, wrapper=(), options=(), **keys):
        self.near, self.box, self.far = (lab.hosts[name] for name in ("near", "box", "far"))
        self.file, self.path = folder / "router.toml", folder / "control"
        self.client = Client(self.path)
        self.write(**keys)
        self.near.run("ip -6 route add default via 2001:db8:0:1::9")
        self.far.run("ip -6 route add default via 2001:db8:0:2::9")
        options = ["--control", self.path, "--metrics", 9464, *options]
        self.command = [*wrapper, *DATAPLANE, "run", self.file, *options]
        self.start()

    def start(self):
        self.process = self.box.start(self.command)
        wait_until(lambda: "forwarding on" in self.process.stderr or self.process.poll(), 30)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def await_log(self, text):
        wait_until(lambda: text in self.process.stderr, 30)

    def metrics(self):
        page = self.box.run("curl -s http://127.0.0.1:9464/metrics").stdout
        return {
            (one.name, *one.labels.values()): one.value
            for family in text_string_to_metric_families(page)
            for one in family.samples
        }

    def write(self, **keys):
        self.file.write_text(tomli_w.dumps(KEYS | keys))

    def run(self, *words, **options):
        return dataplane(*words, env=os.environ | {"DATAPLANE_CONTROL": str(self.path)}, **options)

    def ask(self, *words):
        return json.loads(self.run(*words, "--json").stdout)
