"""What pagers post to, on loopback: a receiver that keeps its posts, and the real Alertmanager."""

import asyncio
import json
import subprocess
import urllib.request
from contextlib import suppress

import polars as pl
from aiohttp import web

from streamhawkes.io import RecordBatch

from brokers import free_port
from feeds import until


def line(name, status="open", key="a", part_of=None):
    """An incident's opening or closing."""
    known = {"id": name, "key": key, "status": status, "kind": "drop", "time": 7.5, "began": 5.0}
    reason = "recovered" if status == "closed" else None
    return known | {"observed": 3, "expected": 20.5, "part_of": part_of, "reason": reason}


def batch(*lines):
    return RecordBatch(frame=pl.DataFrame(lines))


def get(address):
    """The text at an address on loopback; None if nothing answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"http://{address}", timeout=30) as answer:
        return answer.read().decode()


class Receiver:
    """It answers with `status`, or with what that gives for the body. With None it hangs.

    Attributes:
        taken: the bodies of the posts that it has answered with 200.
        requests: all of them.
    """

    def __init__(self, status=200):
        self.port, self.status, self.taken, self.requests = free_port(), status, [], []
        self.host = f"127.0.0.1:{self.port}"

    async def __aenter__(self):
        self._runner = web.ServerRunner(web.Server(self._answer), shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def _answer(self, request):
        body = await request.json()
        self.requests.append(request)
        while self.status is None:
            await asyncio.sleep(0.01)
        status = self.status(body) if callable(self.status) else self.status
        self.taken += [body] * (status == 200)
        return web.Response(status=status, headers={"Location": "/elsewhere"})


class Alertmanager:
    """Debian's, with no cluster. It notifies a `Receiver` at once, also of what is resolved."""

    def __init__(self, folder, notified):
        self._folder, self.host = folder, f"127.0.0.1:{free_port()}"
        route = {"receiver": "test", "group_by": ["..."]}
        route |= {"group_wait": "0s", "group_interval": "1s"}
        hook = {"url": f"http://{notified.host}", "send_resolved": True}
        config = {"route": route, "receivers": [{"name": "test", "webhook_configs": [hook]}]}
        (folder / "alertmanager.yml").write_text(json.dumps(config))

    async def __aenter__(self):
        flags = ["--config.file=alertmanager.yml", "--storage.path=alertmanager"]
        flags += [f"--web.listen-address={self.host}", "--cluster.listen-address="]
        self._process = subprocess.Popen(["prometheus-alertmanager", *flags], cwd=self._folder)
        await until(lambda: self._process.poll() is not None or self.firing() is not None)
        assert self._process.poll() is None
        return self

    async def __aexit__(self, *_):
        self._process.kill()
        self._process.wait()

    def firing(self):
        """Its alerts; None while it does not answer."""
        return json.loads(get(f"{self.host}/api/v2/alerts") or "null")
