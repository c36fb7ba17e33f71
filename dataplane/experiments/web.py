"""An HTTP server with one worker, and a Poisson stream of requests. They run as a script."""

import asyncio
import json
import random
import socket
import sys
from collections.abc import Iterator
from contextlib import closing, suppress

_PATIENCE = 20  # seconds
_FIRST_PORT, _PORTS = 10000, 50000


async def serve(port: str, speed: str = "1") -> None:
    """`GET /SECONDS` keeps the worker asleep for that long over its `speed`, after the requests
    before it."""
    loop, free_at = asyncio.get_running_loop(), 0.0

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        nonlocal free_at
        with closing(writer), suppress(OSError, asyncio.IncompleteReadError):
            path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
            # By the clock, so that a late wake-up adds nothing to the load.
            free_at = max(free_at, loop.time()) + float(path[1:]) / float(speed)
            await asyncio.sleep(free_at - loop.time())
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok")

    listener = socket.create_server(("", int(port)), family=socket.AF_INET6, dualstack_ipv6=True)
    server = await asyncio.start_server(answer, sock=listener, backlog=1024)
    await server.serve_forever()


def _stream(
    seed: int, service_time: float, phases: list[list[float]], sigma: float
) -> Iterator[tuple[float, float]]:
    rng, start = random.Random(seed), 0.0
    for rate, seconds in phases:
        time, start = start, start + seconds
        while (time := time + rng.expovariate(rate)) < start:
            if sigma:
                yield time, service_time * rng.lognormvariate(-(sigma**2) / 2, sigma)
            else:
                yield time, rng.expovariate(1 / service_time)


async def load(
    address: str, port: str, seed: str, service_time: str, phases: str, sigma: str = "0"
) -> None:
    """`phases` is JSON: pairs of a rate and seconds. Prints each request's start and time, or NaN.

    The seed fixes the client's ports too. A time counts from when the request was due. Service
    times are exponential, or log-normal with a `sigma`.
    """
    loop = asyncio.get_running_loop()

    async def request(number: int, due: float, work: float) -> float:
        with suppress(OSError), socket.socket(socket.AF_INET6) as connection:
            connection.setblocking(False)
            connection.bind(("::", _FIRST_PORT + number % _PORTS))
            async with asyncio.timeout(_PATIENCE):
                await loop.sock_connect(connection, (address, int(port)))
                await loop.sock_sendall(
                    connection, b"GET /%f HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n" % work
                )
                response = b""
                while data := await loop.sock_recv(connection, 4096):
                    response += data
            if response.startswith(b"HTTP/1.1 200") and response.endswith(b"ok"):
                return loop.time() - due
        return float("nan")

    stream = list(_stream(int(seed), float(service_time), json.loads(phases), float(sigma)))
    origin, tasks = loop.time(), []
    for number, (start, work) in enumerate(stream):
        await asyncio.sleep(origin + start - loop.time())
        tasks.append(asyncio.create_task(request(number, origin + start, work)))
    times = await asyncio.gather(*tasks)
    print(json.dumps({"starts": [start for start, _ in stream], "times": times}))


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](*sys.argv[2:]))
