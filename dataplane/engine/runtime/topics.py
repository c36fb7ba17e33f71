"""The engine's own topics of `dataplane show`. Routes come in pages, and so are none."""

from dataplane.engine.observe.routes import counted_routes, list_neighbours
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.extensions import Report, topic
from dataplane.inputs import MAIN_TABLE


@topic("ports")
def ports(core: Core) -> Report:
    found = core.counters().ports.items()
    return Report.of("ports", [{"port": name, **vars(one)} for name, one in found])


@topic("drops")
def drops(core: Core) -> Report:
    found = core.counters().drops.items()
    return Report.of("drops", [{"reason": name, "frames": count} for name, count in found])


@topic("features")
def features(core: Core) -> Report:
    found = core.counters().features.items()
    return Report.of("features", [{"counter": name, "value": value} for name, value in found])


@topic("neighbours")
def neighbours(core: Core) -> Report:
    return Report.of("neighbours", list_neighbours(core.workers), words=4)


@topic("sids")
def sids(core: Core) -> Report:
    rows = [
        {
            "sid": one.prefix,
            "table": "main" if one.table == MAIN_TABLE else one.table,
            "behaviour": one.action,
            "packets": one.packets,
            "bytes": one.bytes,
        }
        for one in counted_routes(core.tables)
        if one.is_sid
    ]
    return Report.of("sids", rows, words=3)


@topic("changes")
def changes(core: Core) -> Report:
    filed = ((True, core.history.kept), (False, core.history.passing))
    rows = [
        {"change": line, "kept": kept, "skipped": kept and line in core.history.skipped}
        for kept, lines in filed
        for line in lines.values()
    ]
    return Report.of("changes", rows, words=3)


@topic("maps")
def maps(core: Core) -> Report:
    return Report.of("maps", core.state.maps(), words=3)


@topic("counters")
def counters(core: Core) -> Report:
    found = core.state.counters().items()
    return Report.of("counters", [{"counter": name, "value": value} for name, value in found])
