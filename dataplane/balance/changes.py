"""The lines of a batch that change services and their servers."""

from collections.abc import Callable, Iterable

from dataplane.balance.ports import bits_of, parse_service
from dataplane.balance.settings import Backend, Service, services_of
from dataplane.engine.rib.iproute_words import Words
from dataplane.engine.rib.settings import Settings, section_of, with_section
from dataplane.engine.runtime.batch import change, parse_keys
from dataplane.inputs import InputError, IPAddress, checked, parse_address, suggest


def find_service(settings: Settings, name: str | None) -> Service:
    """`name` is like `[2001:db8::1]:80` or `192.0.2.1:53/udp`, or None if there is only one. Any
    one port stands for a service that has several."""
    services = services_of(settings)
    if not services:
        raise InputError("this router has no services; add one with `service add`")
    found = [*services]
    if name:
        vip, port, protocol = parse_service(name)
        alike = [one for one in services if one.vip == vip and protocol in ("", one.protocol)]
        found = [one for one in alike if one.port == port]
        if not found and isinstance(port, int):
            found = [one for one in alike if bits_of(one.port) >> port & 1]
    if len(found) != 1:
        raise InputError(f"name one service; {suggest(name or '', map(str, services))}")
    return found[0]


def find_services(settings: Settings, name: str | None, sid: IPAddress) -> list[Service]:
    """The name `all` stands for those that have the server."""
    if name != "all":
        return [find_service(settings, name)]
    services = services_of(settings)
    if found := [one for one in services if any(other.sid == sid for other in one.backends)]:
        return found
    known = {str(other.sid) for one in services for other in one.backends}
    raise InputError(f"no service has the server {sid}; {suggest(str(sid), known)}")


def _with_services(settings: Settings, services: Iterable[Service | None]) -> Settings:
    fleet = section_of(settings, "fleet")
    if fleet and fleet.etcd:
        raise InputError(
            "this router has its servers from etcd, where changes always last; use `dataplane "
            "server` without --keep, and put services in the file"
        )
    return with_section(settings, "services", tuple(filter(None, services)))


def _replaced(settings: Settings, old: Service | None, new: Service | None) -> Settings:
    services = [new if one is old else one for one in services_of(settings)]
    return _with_services(settings, [*services, None if old else new])


def _change_server(
    settings: Settings, words: Words, edit: Callable[[Service, Backend], Iterable[Backend]]
) -> tuple[Settings, str]:
    sid, keys = parse_address(words.value("server")), parse_keys(words)
    name = str(keys.pop("service", ""))
    backend, changed = checked(Backend, {"sid": sid, **keys}), {}
    for service in (found := find_services(settings, name, sid)):
        given = {key: getattr(service, key) for key in service.model_fields_set}
        changed[id(service)] = checked(Service, given | {"backends": [*edit(service, backend)]})
    services = (changed.get(id(one), one) for one in services_of(settings))
    subject = f"server {sid}" if name == "all" else f"service {found[0]} server {sid}"
    return _with_services(settings, services), subject


@change("server set")
def set_server(settings: Settings, words: Words, _again: bool) -> tuple[Settings, str]:
    def edit(service: Service, backend: Backend) -> Iterable[Backend]:
        return {one.sid: one for one in (*service.backends, backend)}.values()

    return _change_server(settings, words, edit)


@change("server remove")
def remove_server(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    def edit(service: Service, backend: Backend) -> Iterable[Backend]:
        others = [one for one in service.backends if one.sid != backend.sid]
        if len(others) == len(service.backends) and not again:
            sids = (str(one.sid) for one in others)
            raise InputError(f"{backend.sid} is not its server; {suggest(str(backend.sid), sids)}")
        return others

    return _change_server(settings, words, edit)


def _named(words: Words, keyword: str) -> dict[str, object]:
    vip, port, protocol = parse_service(words.value(keyword))
    return {"vip": vip, "port": port, "protocol": protocol or "tcp", "backends": ()}


def _twin(settings: Settings, service: Service) -> Service | None:
    ends = service.vip, service.port, service.protocol
    return next((s for s in services_of(settings) if (s.vip, s.port, s.protocol) == ends), None)


@change("service add")
def add_service(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    named, keys = _named(words, "service add"), parse_keys(words)
    if isinstance(keys.get("backends"), str):
        keys["backends"] = [{"sid": sid} for sid in keys["backends"].split(",")]
    service = checked(Service, named | keys)
    if (old := _twin(settings, service)) and not again:
        raise InputError(f"there is a service {service} already; remove it first")
    return _replaced(settings, old, service), f"service {service}"


@change("service remove")
def remove_service(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    service = checked(Service, _named(words, "service remove"))
    if words:
        raise InputError("it takes only the service's address and port; remove the rest")
    if not (old := _twin(settings, service)) and not again:
        known = [
            str(one)
            for one in services_of(settings)
            if one.vip == service.vip and bits_of(one.port) & bits_of(service.port)
        ]
        known = known or [*map(str, services_of(settings))]
        raise InputError(f"there is no service {service}; {suggest(str(service), known)}")
    return _replaced(settings, old, None) if old else settings, f"service {service}"
