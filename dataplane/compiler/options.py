"""A behaviour's options. Numbers and addresses are given to the code when it runs, so that routes
which differ only in those share it. All other options are constants."""

from collections.abc import Callable, Hashable
from ipaddress import IPv4Address, IPv6Address

from dataplane.compiler.values import MAPPED, Address, Const, Float, Int, Value, lifted, unsigned
from dataplane.engine.plugins.declarations import Action, value_of

_RANGES = ((0, 2**8 - 1), (0, 2**16 - 1), (0, 2**32 - 1), (-(2**63), 2**63 - 1))


def parameters_of(
    action: Action, slot: Callable[[int], str]
) -> tuple[dict[str, Value], list[float]]:
    """Their values for the compiler, and the numbers that the code finds in `slot(index)`."""
    numbers: list[float] = []

    def place(number: float) -> str:
        numbers.append(number)
        return slot(len(numbers) - 1)

    return {name: _parameter(one, place) for name, one in action}, numbers


def shape_of(action: Action) -> tuple[Hashable, list[float]]:
    """What is equal for actions that can share their code, and this one's numbers."""
    values, numbers = parameters_of(action, str)
    shapes = (value_of(one.value) if isinstance(one, Const) else one for one in values.values())
    return (type(action), *shapes), numbers


def _parameter(value: object, place: Callable[[float], str]) -> Value:
    if type(value) is float:
        return Float(f"{place(value)}.real")
    if type(value) is int:
        ends = next((one for one in _RANGES if one[0] <= value <= one[1]), None)
        return Int(f"{place(value)}.integer", *ends) if ends else Const(value)
    may_be_address = type(value) in (str, IPv4Address, IPv6Address)
    if not may_be_address or not isinstance(own := lifted(Const(value)), Address):
        return Const(value)
    if own.is_ipv4.known:
        low = Int(f"{place(own.low.low)}.integer", MAPPED, MAPPED + 2**32 - 1)
        return Address(own.high, low, own.is_ipv4, own.is_text)
    high, low = (unsigned(f"{place(half.low)}.integer", 64) for half in (own.high, own.low))
    return Address(high, low, own.is_ipv4, own.is_text)
