"""How the built-in labs report."""

import sys
from collections.abc import Callable
from dataclasses import astuple

import typer

from dataplane.cli.output import Json, print_json, print_latencies, print_table
from dataplane.inputs import InputError


def demo(as_json: Json = False) -> None:
    """Send real HTTP through Maglev and 6LB, and real multicast across BIER."""
    from dataplane.experiments import demo as scenario

    result = scenario.run()
    if result.note:
        print(
            f"dataplane: {result.note}.\nShowing the same routers on memory ports.\n",
            file=sys.stderr,
        )
    if as_json:
        print_json(result)
    else:
        kind = "HTTP requests" if result.ports == "veth" else "TCP SYNs"
        print(f"Maglev: {result.requests} {kind} to [{result.vip}]:80, {result.failed} failed\n")
        print_table(("server", "served"), result.served.items())
        hunt = result.sixlb
        busy = f"; {hunt.busy} is busy, and passes its offers on" if hunt.busy else ""
        print(f"\n6LB: {hunt.requests} {kind} to [{hunt.vip}]:80, {hunt.failed} failed{busy}\n")
        print_table(("server", "served"), hunt.served.items())
        print(
            f"\nBIER: {result.multicast_delivered} of {result.multicast_expected} datagrams to "
            f"{result.group} delivered, over two BIER hops\n"
        )
        print_table(("receiver", "received"), result.received.items())
        print("\nThe first request's SYN, at the balancer:\n")
        print("\n".join(f"  {step}" for step in result.trace))
    raise typer.Exit(0 if result.ok else 1)


def migration(as_json: bool) -> None:
    """Move a workload under UDP and TCP traffic: without SRv6, with it, and with a buffer."""
    from dataplane.experiments.migration import migration as scenario

    ways = {way: scenario.run(way) for way in scenario.WAYS}
    best = ways["buffered"]
    ok = not (best.lost or best.reordered or best.duplicated or best.broken)
    if as_json:
        print_json({"ok": ok, "notice_ms": round(scenario.NOTICE * 1000), **ways})
    else:
        print(
            f"A workload moves under {scenario.RATE} datagrams a second and {best.connections} TCP "
            f"connections.\nThe orchestrator hears {scenario.NOTICE * 1000:.0f} ms late that it "
            "is up again.\n"
        )
        print_table(
            ("way", "down ms", "sent", "lost", "reordered", "broken", "longest TCP stall ms"),
            (
                (
                    way,
                    one.downtime_ms,
                    one.sent,
                    one.lost,
                    one.reordered,
                    one.broken,
                    one.longest_stall_ms,
                )
                for way, one in ways.items()
            ),
        )
    raise typer.Exit(0 if ok else 1)


def balance(as_json: bool) -> None:
    """Send one stream of HTTP requests at 87% load through Maglev, 6LB, SHELL and HAProxy."""
    from dataplane.experiments.balancing import balance as scenario

    ways = {}
    for way in scenario.ways():
        print(f"dataplane: {scenario.SECONDS} s of requests through {way}", file=sys.stderr)
        ways[way] = scenario.run(way)
    facts = {
        "servers": len(scenario.SERVERS),
        "load": scenario.LOAD,
        "service_ms": scenario.SERVICE_TIME * 1000,
    }
    raise typer.Exit(0 if print_latencies(ways, as_json, scenario.LOAD_AWARE, **facts) else 1)


def balance_uneven(as_json: bool) -> None:
    """Compare 6LB, least-loaded and HAProxy with unequal servers, and with heavy-tailed work."""
    from dataplane.experiments.balancing import balance as scenario

    ways = {}
    for name, workload in scenario.UNEVEN.items():
        for way in (one for one in scenario.ways() if one in scenario.COMPARED_WHEN_UNEVEN):
            print(f"dataplane: {scenario.SECONDS} s through {way}, with {name}", file=sys.stderr)
            ways[f"{name}_{way}"] = scenario.run(way, workload=workload)
    raise typer.Exit(
        0
        if print_latencies(ways, as_json, servers=len(scenario.SERVERS), load=scenario.LOAD)
        else 1
    )


def cloud(as_json: bool) -> None:
    """Balance to ordinary servers over an IPv4 network that passes only TCP and UDP."""
    from dataplane.experiments.balancing import cloud as scenario

    outcome = scenario.run()
    facts = {key: value for key, value in vars(outcome).items() if key != "modes"}
    ok = print_latencies(outcome.modes, as_json, **facts)
    if not as_json:
        print(
            f"\nA handshake takes {outcome.handshake_us} µs with an idle first candidate, and "
            f"{outcome.hop_us} µs more for each further agent."
        )
    raise typer.Exit(0 if ok else 1)


def autoscale(as_json: bool) -> None:
    """Let a chain start and stop real servers as its load rises and falls."""
    from dataplane.experiments.balancing import autoscale as scenario

    outcome = scenario.run()
    latency, changes = outcome.latency, outcome.changes
    counts = [change.instances for change in changes]
    ok = outcome.ok
    if as_json:
        print_json(
            {
                "ok": ok,
                **vars(latency),
                "most_instances": max(counts),
                "last_instances": counts[-1],
                "changes": changes,
            }
        )
    else:
        print_table(
            ("server", "was", "at second", "running"),
            ((one.server, one.action, one.seconds, one.instances) for one in changes),
            words=2,
        )
        print(
            f"\n{latency.requests} requests, {latency.failed} failed; "
            f"mean {latency.mean_ms} ms, "
            f"of which {scenario.SERVICE_TIME * 1000:g} ms are service"
        )
    raise typer.Exit(0 if ok else 1)


def multicast(as_json: bool) -> None:
    """Send a 20 MB file to eight hosts over lossy links: by reliable multicast, TCP and uftp."""
    from dataplane.experiments.multicast import multicast as scenario

    with scenario.workplace() as file:
        ours = scenario.by_multicast(file)
        others = {"tcp": scenario.by_tcp(file), "uftp": scenario.by_uftp(file)}
    count = len(scenario.RECEIVERS)
    ok = ours.complete == count
    if as_json:
        facts = {"receivers": count, "bytes": scenario.SIZE, "loss": scenario.LOSS}
        print_json({"ok": ok, **facts, **vars(ours), **others})
    else:
        print(
            f"{scenario.SIZE // 10**6} MB to {count} hosts, with {scenario.LOSS:.0%} bursty loss "
            "on every link\n"
        )
        print_table(
            ("way", "whole copies", "seconds", "MB on the source's link"),
            (
                (way, one.complete, one.seconds, round(one.source_bytes / 1e6, 1))
                for way, one in ({"reliable multicast": ours} | others).items()
                if one
            ),
        )
        print(f"\nPeers sent {ours.peer_repairs} repairs, and the source {ours.source_repairs}.")
    raise typer.Exit(0 if ok else 1)


def multicast_folder(as_json: bool) -> None:
    """Send a folder of 1 GB to ten hosts at 1% loss, beside uftp, and resume it after a kill."""
    from dataplane.experiments.multicast import folder as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, **vars(outcome)})
    else:
        print(f"{outcome.files} files with {outcome.bytes:,} bytes to {outcome.receivers} hosts\n")
        print_table(
            ("way", "whole copies", "seconds", "sender's CPU seconds", "a receiver's"),
            ((way, *astuple(one)) for way, one in outcome.ways.items()),
        )
        for end, share in outcome.resent_after_killing.items():
            print(f"\nAfter the {end} was killed halfway, the second run sent {share:.0%} of it.")
    raise typer.Exit(0 if outcome.ok else 1)


def iptv(as_json: bool) -> None:
    """Let viewers join and leave 20 channels on IPv4 and IPv6, and cut links under them."""
    from dataplane.experiments.multicast import iptv as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, **vars(outcome)})
    else:
        print(
            f"{outcome.channels} channels, {outcome.joins} joins. The slowest join took "
            f"{outcome.join_ms} ms, and the slowest leave {outcome.leave_ms} ms.\n"
            f"The viewer who stayed lost {outcome.lost_by_stayers} datagrams. "
            f"Links carried {outcome.unwatched} that nobody behind them watched.\n"
        )
        print_table(
            ("cut", "multicast outage ms", "unicast outage ms", "reliable lost", "duplicated"),
            ((name.replace("_", " "), *astuple(one)) for name, one in outcome.cuts.items()),
        )
    raise typer.Exit(0 if outcome.ok else 1)


def chained_multicast(as_json: bool) -> None:
    """Send a stream down a planned tree and through three services, while members change."""
    from dataplane.experiments.oktopus import chained as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, "chain": [*scenario.CHAIN], **vars(outcome)})
    else:
        print(
            f"{outcome.sent} datagrams through {', '.join(scenario.CHAIN)}\n"
            f"Crossed at two stages: {', '.join(outcome.crossed_twice)}\n"
            f"{outcome.changes} changes of members; {outcome.rerouted} moved one that stayed\n"
        )
        print_table(
            ("receiver", "due", "received", "lost", "duplicated", "wrong"),
            ((name, *vars(one).values()) for name, one in outcome.receivers.items()),
        )
    raise typer.Exit(0 if outcome.ok else 1)


def service_routing(as_json: bool) -> None:
    """Set connections up across four autonomous systems with DSRP, and cut a link under them."""
    from dataplane.experiments.dsrp import service_routing as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, **vars(outcome)})
    else:
        print(
            f"{outcome.systems} systems; "
            f"the link from {outcome.cut[0]} to {outcome.cut[1]} is cut midway\n"
        )
        print_table(
            ("chain", "path", "after the cut", "sent", "received", "wrong", "outage ms"),
            (
                (
                    " ".join(one.chain) or None,
                    " ".join(one.before),
                    " ".join(one.after),
                    one.sent,
                    one.received,
                    one.wrong,
                    one.outage_ms,
                )
                for one in outcome.details
            ),
            words=3,
        )
        print(
            f"\n{outcome.delivered_in_chain_order} of {outcome.connections} "
            "delivered in their chain's order"
        )
    raise typer.Exit(0 if outcome.ok else 1)


def rebalance(as_json: bool) -> None:
    """Measure what tasks send to each other, plan their places, and move them under traffic."""
    from dataplane.experiments.migration import rebalance as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, **vars(outcome)})
    else:
        print_table(("task", "moves to"), outcome.moves.items(), words=2)
        print(
            f"\nOf {outcome.demand_mbps} Mbit/s, the tasks got {outcome.before_mbps} and now get "
            f"{outcome.after_mbps}; the plan said {outcome.planned_mbps}.\n"
            f"Of {outcome.sent} datagrams, {outcome.congested} met a full queue between the racks, "
            f"and {outcome.lost_to_moves} were lost otherwise."
        )
    raise typer.Exit(0 if outcome.ok else 1)


def fleet(as_json: bool) -> None:
    """Hold 1,000 connections through BIRD's ECMP while balancers, servers and etcd come and go."""
    from dataplane.experiments.balancing import fleet as scenario

    outcome = scenario.run()
    if as_json:
        print_json({"ok": outcome.ok, **vars(outcome)})
    else:
        print(*outcome.events, "", sep="\n")
        print_table(("server", "connections"), outcome.accepted.items())
        print(
            f"\nOf {outcome.connections} connections, {outcome.resets} were reset and "
            f"{outcome.failed} failed otherwise; the longest stall was "
            f"{outcome.longest_stall_ms} ms.\nThe killed balancer's route was gone after "
            f"{outcome.withdrawn_after_ms} ms. The others' histories are "
            f"{'the same' if outcome.same_history else 'not the same'}."
        )
    raise typer.Exit(0 if outcome.ok else 1)


def dynamic_routing(as_json: bool) -> None:
    """Cut a link and freeze a router under traffic, with BIRD and with FRR, beside Linux."""
    from dataplane.experiments import dynamic_routing as scenario

    runs, left_out = list[scenario.Outcome](), dict[str, str]()
    for daemon in scenario.PROTOCOLS:
        try:
            runs += [scenario.run(daemon, one) for one in scenario.FORWARDERS]
        except InputError as error:
            left_out[daemon] = str(error)
            print(f"dataplane: {daemon} is left out: {error}", file=sys.stderr)
    if not runs:
        raise InputError("the lab can run neither BIRD nor FRR; see above")
    ok = not any(one.broken or one.duplicated for one in runs)
    if as_json:
        print_json({"ok": ok, "runs": runs, "left_out": left_out})
    else:
        print(f"The outages of {scenario.RATE} datagrams a second, beside bulk TCP:\n")
        heads = (
            "daemon",
            "protocol",
            "forwarder",
            "cut ms",
            "freeze ms",
            "duplicated",
            "connections",
            "broken",
        )
        print_table(heads, map(astuple, runs), words=3)
    raise typer.Exit(0 if ok else 1)


BUILT_IN: dict[str, Callable[[bool], None]] = {
    command.__name__.replace("_", "-"): command
    for command in (
        demo,
        migration,
        balance,
        balance_uneven,
        cloud,
        autoscale,
        multicast,
        multicast_folder,
        iptv,
        chained_multicast,
        service_routing,
        rebalance,
        fleet,
        dynamic_routing,
    )
}
