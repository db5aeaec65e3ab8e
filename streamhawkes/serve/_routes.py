"""What is served at each path."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath
from typing import NoReturn, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder
from pydantic import BaseModel, ValidationError

from streamhawkes.serve._access import Access
from streamhawkes.serve._answers import (
    Error,
    IncidentQuery,
    KeyListQuery,
    KeyQuery,
    Refusal,
    Service,
)
from streamhawkes.serve._limits import Allowance, Worker
from streamhawkes.serve._openapi import document

_log = logging.getLogger(__name__)

_Query = TypeVar("_Query", bound=BaseModel)

# The shares of the time for speaking HTTP, for the API's answers, and for the metrics.
_HTTP_SHARE, _API_SHARE, _METRICS_SHARE = 0.1, 0.25, 0.05
_RATE_SECONDS = 60
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Routes:
    """The handlers of one service. Make it on the thread whose loop is to run them."""

    def __init__(self, service: Service) -> None:
        self._service, self._allowance = service, Allowance(_HTTP_SHARE)
        self._counted_until = time.thread_time()
        # A scrape does not queue behind the API's clients.
        self._api, self._scrapes = Worker("api", _API_SHARE), Worker("metrics", _METRICS_SHARE)
        self._rates: deque[float] = deque(maxlen=_RATE_SECONDS)

    def metrics_alone(self) -> web.Application:
        """It answers anyone, and every path but /health gives the metrics."""
        app = web.Application(middlewares=[self._in_its_share, _errors_as_json])
        app.add_routes([web.get("/health", self._health), web.get("/{any:.*}", self._metrics)])
        return app

    def everything(self, access: Access) -> web.Application:
        """The page's files and /health tell nothing of the feed, so they need no token."""

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            access.check_host(request.headers.get("Host", ""))
            if request.path not in public:
                access.check_token(request.headers.get("Authorization", ""))
            return await handler(request)

        public: dict[str, Handler] = {**_page(), "/health": self._health}
        private: dict[str, Handler] = {
            "/metrics": self._metrics,
            "/api/openapi.json": _openapi,
            "/api/status": self._status,
            "/api/keys": self._keys,
            r"/api/keys/{key:[\s\S]+}": self._key,
            "/api/key": self._key,
            "/api/incidents": self._incidents,
        }
        app = web.Application(middlewares=[self._in_its_share, _errors_as_json, guard])
        app.add_routes(web.get(path, handler) for path, handler in (public | private).items())
        return app

    async def follow_the_rate(self) -> NoReturn:
        """Note the events of each second, so that a page has them as soon as it opens."""
        while True:
            began, before = time.monotonic(), self._service.events()
            await asyncio.sleep(1)
            rate = (self._service.events() - before) / (time.monotonic() - began)
            self._rates.append(round(max(rate, 0.0), 1))

    def close(self) -> None:
        self._api.close()
        self._scrapes.close()

    def keep_to_its_share(self) -> None:
        """Stop the whole loop if it has worked too much, so that nothing more is read meanwhile."""
        before, self._counted_until = self._counted_until, time.thread_time()
        self._allowance.spend(self._counted_until - before)
        self._allowance.wait()

    @web.middleware
    async def _in_its_share(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self.keep_to_its_share()
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _health(self, request: web.Request) -> web.Response:
        status = HTTPStatus.OK if self._service.is_healthy() else HTTPStatus.SERVICE_UNAVAILABLE
        return web.Response(status=status, text=status.phrase)

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        body = await self._scrapes.ask(partial(encode, self._service.registry))
        response = web.Response(body=body, headers={"Content-Type": kind})
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            response.enable_compression(web.ContentCoding.gzip)
        return response

    async def _status(self, request: web.Request) -> web.Response:
        rates = {"events_per_second": list(self._rates)}
        return await self._answer(lambda: self._service.status().model_copy(update=rates))

    async def _keys(self, request: web.Request) -> web.Response:
        question = partial(self._service.keys, _query(request, KeyListQuery))
        return await self._answer(question, time.process_time)

    async def _key(self, request: web.Request) -> web.Response:
        return await self._answer(partial(self._service.key, _query(request, KeyQuery)))

    async def _incidents(self, request: web.Request) -> web.Response:
        return await self._answer(partial(self._service.incidents, _query(request, IncidentQuery)))

    async def _answer(
        self, question: Callable[[], BaseModel], clock: Callable[[], float] = time.thread_time
    ) -> web.Response:
        text = await self._api.ask(lambda: question().model_dump_json(), clock)
        return web.json_response(text=text)


def _query(request: web.Request, kind: type[_Query]) -> _Query:
    try:
        return kind.model_validate({**request.query, **request.match_info})
    except ValidationError as error:
        first = error.errors()[0]
        problem = first["msg"][0].lower() + first["msg"][1:]
        if first["type"] == "extra_forbidden":
            problem = f"there is no such parameter; choose from {', '.join(kind.model_fields)}"
        where = "".join(f"{name}: " for name in first["loc"][:1])
        raise Refusal(HTTPStatus.BAD_REQUEST, where + problem) from None


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        status, message = refusal.status, str(refusal)
    except web.HTTPMethodNotAllowed:
        status, message = HTTPStatus.METHOD_NOT_ALLOWED, "this API only reads; use GET"
    except web.HTTPNotFound:
        status, message = HTTPStatus.NOT_FOUND, "there is no such path; see /api/openapi.json"
    except Exception:
        _log.exception("could not answer a request for %r", request.path)
        status, message = HTTPStatus.INTERNAL_SERVER_ERROR, "the service's log has the cause"
    headers = {
        HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
        HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "GET, HEAD"},
        HTTPStatus.TOO_MANY_REQUESTS: {"Retry-After": "1"},
        HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
    }
    text = Error(status=status, error=message).model_dump_json()
    return web.json_response(text=text, status=status, headers=headers.get(status))


async def _openapi(request: web.Request) -> web.Response:
    return web.json_response(document())


def _page() -> dict[str, Handler]:
    """A handler for each of the page's files, by its path."""

    async def send(body: bytes, kind: str, request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8")

    return {
        f"/{file.name.removesuffix('index.html')}": partial(send, file.read_bytes(), kind)
        for file in (files("streamhawkes.serve") / "page").iterdir()
        if (kind := _TYPES.get(PurePath(file.name).suffix))
    }
