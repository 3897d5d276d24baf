"""One scan, from its config to its last image. Each series becomes an ordinary session."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from typing import Any

from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.arrays import to_array
from sparsestream._model.errors import SparseStreamError, bad_request, brief, suggestion
from sparsestream._server.mrd.assembler import Assembler, ScanFrame, Series
from sparsestream._server.mrd.header import read_header
from sparsestream._server.mrd.images import Images
from sparsestream._server.mrd.messages import Id, Readout, image_message, text_message
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.sessions.session import Incoming
from sparsestream._server.settings import MrdReading
from sparsestream._wire import codec

_RETRY_TIMEOUT = 20.0  # seconds. A scanner cannot send a frame again, so it is retried here after a transient fault
_RETRY_INTERVAL = 0.25  # seconds


class Scan:
    def __init__(self, desk: Desk, reading: MrdReading) -> None:
        self._desk = desk
        self._reading = reading
        self._algorithm = "auto"
        self._name = f"MRD {time.strftime('%Y-%m-%d %H:%M:%S')}"
        self._assembler: Assembler | None = None
        self._sessions: dict[Series, tuple[str, int]] = {}
        """Each series' session id and next seq."""
        self._images: Images | None = None
        self._warned = 0

    @property
    def images(self) -> int:
        return self._images.count if self._images else 0

    async def take(self, number: int, body: bytes | Readout) -> AsyncIterator[bytes]:
        """Yields any new warnings, and the images that this message completes."""
        frames = []
        if isinstance(body, Readout):
            if self._assembler is None:
                raise bad_request("message", "the header", "an acquisition before it")
            frames = await self._desk.workers.run(self._assembler.add, body)
        elif number == Id.CLOSE and self._assembler is not None:
            frames = await self._desk.workers.run(self._assembler.finish)
        elif number in (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER) and self._assembler is not None:
            raise bad_request("message", "data after the header", "another header or config")
        elif number == Id.HEADER:
            geometry = await self._desk.workers.run(read_header, body)
            self._assembler = Assembler(geometry, self._reading, self._desk.limits)
            self._images = Images(geometry, self._reading.mrd_phase)
        elif number in (Id.CONFIG_NAME, Id.CONFIG_TEXT):
            self._algorithm = algorithm_of(body.decode(errors="replace"))
        for warning in self._assembler.notes.warnings[self._warned :] if self._assembler else ():
            self._warned += 1
            yield text_message(f"WARNING {warning}")
        for frame in frames:
            reply = await self._answer(frame)
            if frame.head is not None:
                yield await self._desk.workers.run(self._image, reply, frame)

    async def _answer(self, frame: ScanFrame) -> dict[str, Any]:
        deadline = time.monotonic() + _RETRY_TIMEOUT
        while True:
            try:
                return await self._send_frame(frame)
            except SparseStreamError as error:
                if not error.retry or time.monotonic() > deadline:
                    raise SparseStreamError(error.code, f"{frame.series.label}: {error}") from None
            await asyncio.sleep(_RETRY_INTERVAL)

    async def _send_frame(self, frame: ScanFrame) -> dict[str, Any]:
        desk = self._desk
        series = frame.series
        if series not in self._sessions:
            options = {"name": f"{self._name}, {series.label}", "algorithm": self._algorithm, "outputs": ["x"]}
            created = await desk.create(codec.encode(series.spec | options, "msgpack"), "msgpack")
            self._sessions[series] = created["id"], 0
        session_id, seq = self._sessions[series]
        incoming = Incoming(codec.encode(frame.fields | {"seq": seq}, "msgpack"), "msgpack", time.perf_counter())
        answer = await desk.answer(session_id, incoming, "msgpack")
        reply: dict[str, Any] = codec.decode(answer.data, "msgpack")
        if reply["type"] == "error":
            raise SparseStreamError(reply["code"], reply["message"])
        self._sessions[series] = session_id, seq + 1
        return reply

    def _image(self, reply: dict[str, Any], frame: ScanFrame) -> bytes:
        assert self._images is not None
        return b"".join(map(image_message, self._images.of(to_array(reply["x"]), frame)))


def algorithm_of(config: str) -> str:
    """The algorithm named by a config: a name, a file name or python-ismrmrd-server's JSON. Gadgetron XML is auto."""
    name = config.strip()
    if name.startswith("{"):
        try:
            name = str(json.loads(name).get("parameters", {}).get("config", ""))
        except (ValueError, AttributeError, RecursionError):
            raise bad_request("config", 'JSON like {"parameters": {"config": "auto"}}', "something else") from None
    name = name.lower().removesuffix(".xml").removesuffix(".json")
    if name in ("", "default", "auto") or name.startswith("<"):
        return "auto"
    names = [each.name for each in BUILT_IN.values() if "fourier" in each.operators]
    if name not in names:
        raise bad_request("config", f"default, or one of {', '.join(names)}", brief(name) + suggestion(name, names))
    return name
