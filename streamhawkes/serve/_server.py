"""The server. It has a thread and an event loop of its own, so that no client holds up the feed."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack, contextmanager
from functools import partial
from typing import NamedTuple, Self

from aiohttp import web

from streamhawkes._base import InputError
from streamhawkes.serve._access import Access, Address
from streamhawkes.serve._answers import Service
from streamhawkes.serve._routes import Routes

_log = logging.getLogger(__name__)

# aiohttp logs a request that it cannot parse with its text, which may hold the token.
_UNHEARD = logging.Logger("aiohttp", logging.CRITICAL + 1)
# Each takes a file descriptor, and the run needs some for its checkpoints and sinks.
_MOST_CONNECTIONS = 128


class Addresses(NamedTuple):
    """Where everything is served, and where only the metrics are; either may be None."""

    everything: Access | None
    metrics: Address | None

    @classmethod
    def of(cls, serve: int | str | None, token: str | None, metrics: int | str | None) -> Self:
        """From a pipeline's keywords."""
        access = None if serve is None else Access(Address.of(serve, "serve"), token)
        alone = None if metrics is None else Address.of(metrics, "metrics")
        if access and alone and alone.port == access.address.port != 0:
            raise InputError("`serve` has /metrics too; leave out `metrics`, or give another port")
        return cls(access, alone)


@contextmanager
def serving(service: Service, addresses: Addresses) -> Iterator[None]:
    """Answer for the service during a block."""
    access, metrics = addresses
    with ExitStack() as stack:
        listeners: list[tuple[socket.socket, Access | None]] = []
        if access is not None:
            listeners.append((stack.enter_context(access.address.listen()), access))
        if metrics is not None:
            listeners.append((stack.enter_context(metrics.listen()), None))
        ended: Future[None] = Future()
        thread = threading.Thread(
            target=lambda: asyncio.run(_serve(service, listeners, ended)), name="http", daemon=True
        )
        for listener, guarded in listeners:
            host, port = listener.getsockname()[:2]
            place = "the live page at http://%s/" if guarded else "metrics at http://%s/metrics"
            _log.info(f"serving {place}", Address(host, port, ""))
        thread.start()
        stack.callback(thread.join)
        stack.callback(ended.set_result, None)
        yield


async def _serve(
    service: Service, listeners: list[tuple[socket.socket, Access | None]], ended: Future[None]
) -> None:
    routes, loop = Routes(service), asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        stack.callback(routes.close)
        for listener, access in listeners:
            app = routes.metrics_alone() if access is None else routes.everything(access)
            runner = web.AppRunner(app, access_log=None, logger=_UNHEARD, shutdown_timeout=0.2)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            assert runner.server is not None
            accept = partial(_accept, routes, runner.server)
            stack.callback((await loop.create_server(accept, sock=listener)).close)
            if access is not None:
                stack.callback(asyncio.create_task(routes.follow_the_rate()).cancel)
        await asyncio.wrap_future(ended)


def _accept(routes: Routes, server: web.Server) -> web.RequestHandler:
    """The oldest connections make room, so that idle ones cannot lock a health check out."""
    routes.keep_to_its_share()
    for connection in server.connections[:-_MOST_CONNECTIONS]:
        if connection.transport is not None:
            connection.transport.abort()
    return server()
