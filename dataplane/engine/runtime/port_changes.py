"""The lines of a batch that change ports, their addresses and their neighbours."""

from collections.abc import Mapping
from typing import Any

from dataplane.engine.native import lib
from dataplane.engine.port import Port
from dataplane.engine.rib.iproute_words import Words
from dataplane.engine.rib.ports import check_interfaces
from dataplane.engine.rib.settings import Settings, changed
from dataplane.engine.runtime.batch import change, parse_keys
from dataplane.engine.workers.group import no_port
from dataplane.inputs import InputError, checked, parse_address, parse_name


def _with_ports(settings: Settings, ports: Mapping[str, Port]) -> Settings:
    if not 1 <= len(ports) <= lib.DP_MAX_PORTS:
        raise InputError(f"a router has 1 to {lib.DP_MAX_PORTS} ports; keep to that")
    return changed(settings, ports=ports)


def _updated(settings: Settings, name: str, **fields: Any) -> Settings:
    return changed(
        settings, ports={**settings.ports, name: settings.ports[name].model_copy(update=fields)}
    )


def _options(words: Words, settings: Settings, *others: str) -> list[str]:
    """The values of `dev` and of the `others`, in that order."""
    keys = parse_keys(words)
    wanted = ("dev", *others)
    if keys.keys() != {*wanted}:
        raise InputError(f"write the address, and then {' '.join(f'{k} ...' for k in wanted)}")
    if str(keys["dev"]) not in settings.ports:
        raise no_port(str(keys["dev"]), settings.ports)
    return [str(keys[key]) for key in wanted]


@change("port add")
def add_port(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    name = parse_name(words.value("port add"))
    if name in settings.ports and not again:
        raise InputError(f"there is a port {name} already; remove it first")
    keys = parse_keys(words)
    if isinstance(keys.get("addresses"), str):
        keys["addresses"] = keys["addresses"].split(",")
    ports = {**settings.ports, name: checked(Port, keys)}
    check_interfaces(ports)
    return _with_ports(settings, ports), f"port {name}"


@change("port remove")
def remove_port(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    name = words.value("port remove")
    if words:
        raise InputError("it takes only the port's name; remove the rest")
    if name not in settings.ports and not again:
        raise no_port(name, settings.ports)
    ports = {other: port for other, port in settings.ports.items() if other != name}
    return _with_ports(settings, ports), f"port {name}"


def _address(settings: Settings, words: Words) -> tuple[str, Any, tuple[Any, ...]]:
    """The port, the address, and the port's other addresses."""
    (address,) = checked(Port, {"addresses": [words.value("address")]}).addresses
    (name,) = _options(words, settings)
    if settings.ports[name].shared:
        raise InputError(f"the addresses of {name} are Linux's; change them with `ip address`")
    return name, address, tuple(one for one in settings.ports[name].addresses if one != address)


@change("address add")
def add_address(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    name, address, others = _address(settings, words)
    if address not in settings.ports[name].addresses:
        settings = _updated(settings, name, addresses=(*others, address))
    elif not again:
        raise InputError(f"{name} has {address} already; leave the line out")
    return settings, f"port {name} address {address}"


@change("address remove")
def remove_address(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    name, address, others = _address(settings, words)
    if address not in settings.ports[name].addresses and not again:
        raise InputError(f"{name} has no address {address}; write it with its prefix length")
    return _updated(settings, name, addresses=others), f"port {name} address {address}"


def _set_neighbour(settings: Settings, words: Words, _again: bool) -> tuple[Settings, str]:
    text = words.value("neighbour")
    name, mac = _options(words, settings, "lladdr")
    entry = checked(Port, {"neighbours": {text: mac}}).neighbours
    settings = _updated(settings, name, neighbours={**settings.ports[name].neighbours, **entry})
    return settings, f"port {name} neighbour {next(iter(entry))}"


add_neighbour = change("neighbour add")(_set_neighbour)
replace_neighbour = change("neighbour replace")(_set_neighbour)


@change("neighbour remove")
def remove_neighbour(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    address = parse_address(words.value("neighbour"))
    (name,) = _options(words, settings)
    neighbours = dict(settings.ports[name].neighbours)
    if not neighbours.pop(address, None) and not again:
        raise InputError(
            f"{name} has no static neighbour {address}; see `dataplane show neighbours`"
        )
    return _updated(settings, name, neighbours=neighbours), f"port {name} neighbour {address}"
