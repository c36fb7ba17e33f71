"""The lines of a batch that change services and their servers."""

from dataplane.balance.settings import Backend, Service, services_of
from dataplane.engine.rib.iproute_words import Words
from dataplane.engine.rib.settings import Settings, section_of, with_section
from dataplane.engine.runtime.batch import change, parse_keys
from dataplane.inputs import InputError, checked, parse_endpoint, parse_ipv6, suggest


def find_service(settings: Settings, name: str | None) -> Service:
    """`name` is like `[2001:db8::1]:80` or `192.0.2.1:53/udp`, or None if there is only one."""
    services = services_of(settings)
    ends, _, protocol = (name or "").lower().partition("/")
    endpoint = parse_endpoint(ends) if name else None
    found = [
        one
        for one in services
        if not name or ((one.vip, one.port) == endpoint and protocol in ("", one.protocol))
    ]
    if not services:
        raise InputError("this router has no services; add one with `service add`")
    if len(found) != 1:
        raise InputError(f"name one service; {suggest(name or '', map(str, services))}")
    return found[0]


def _with_services(settings: Settings, old: Service | None, new: Service | None) -> Settings:
    fleet = section_of(settings, "fleet")
    if fleet and fleet.etcd:
        raise InputError(
            "this router has its servers from etcd, where changes always last; use `dataplane "
            "server` without --keep, and put services in the file"
        )
    services = [new if one is old else one for one in services_of(settings)]
    return with_section(
        settings, "services", tuple(filter(None, [*services, None if old else new]))
    )


def _with_backends(settings: Settings, service: Service, backends: list[Backend]) -> Settings:
    given = {key: getattr(service, key) for key in service.model_fields_set}
    return _with_services(settings, service, checked(Service, given | {"backends": backends}))


def _server(settings: Settings, words: Words) -> tuple[Service, Backend, str]:
    """The service, the server as the line gives it, and what the line is about."""
    sid, keys = parse_ipv6(words.value("server")), parse_keys(words)
    service = find_service(settings, str(keys.pop("service", "")))
    return service, checked(Backend, {"sid": sid, **keys}), f"service {service} server {sid}"


@change("server set")
def set_server(settings: Settings, words: Words, _again: bool) -> tuple[Settings, str]:
    service, backend, subject = _server(settings, words)
    backends = {one.sid: one for one in (*service.backends, backend)}
    return _with_backends(settings, service, [*backends.values()]), subject


@change("server remove")
def remove_server(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    service, backend, subject = _server(settings, words)
    others = [one for one in service.backends if one.sid != backend.sid]
    if len(others) == len(service.backends) and not again:
        sids = (str(one.sid) for one in others)
        raise InputError(f"{backend.sid} is not its server; {suggest(str(backend.sid), sids)}")
    return _with_backends(settings, service, others), subject


def _named(words: Words, keyword: str) -> dict[str, object]:
    ends, _, protocol = words.value(keyword).partition("/")
    vip, port = parse_endpoint(ends)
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
    return _with_services(settings, old, service), f"service {service}"


@change("service remove")
def remove_service(settings: Settings, words: Words, again: bool) -> tuple[Settings, str]:
    service = checked(Service, _named(words, "service remove"))
    if words:
        raise InputError("it takes only the service's address and port; remove the rest")
    if not (old := _twin(settings, service)) and not again:
        known = map(str, services_of(settings))
        raise InputError(f"there is no service {service}; {suggest(str(service), known)}")
    return _with_services(settings, old, None) if old else settings, f"service {service}"
