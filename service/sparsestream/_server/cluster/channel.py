"""Carries frames from an API server to a host over plain TCP, as a call through Ray costs several frames' work.

A host tells its address and a secret through Ray. A connection opens with that secret, and then carries one batch at a
time, each as its length and MessagePack.
"""

import asyncio
import contextlib
import hmac
import secrets
import socket
import time
from typing import Any, NamedTuple

import msgpack

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.session import Incoming, Order, Reply
from sparsestream._server.tcp import keep_alive
from sparsestream._wire import codec

_Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_CONNECT_TIMEOUT = 3.0  # seconds
_MOST_IDLE = 64
_UNACKNOWLEDGED_MS = 5000  # after which the node is taken to be dead


class Address(NamedTuple):
    host: str
    port: int
    secret: bytes


async def serve_frames(hub: Hub, listener: socket.socket) -> tuple[asyncio.Server, Address]:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            if not hmac.compare_digest(
                await asyncio.wait_for(reader.readexactly(len(secret)), _CONNECT_TIMEOUT), secret
            ):
                return
            while True:
                session_id, messages, wanted, following = await _receive(reader)
                now = time.perf_counter()  # machines do not share a clock
                batch = [Incoming(data, given, now - waited) for data, given, waited in messages]
                behind = following and Incoming(*following)
                try:
                    _send(writer, await hub.step(Order(session_id, batch, wanted, behind)))
                except SparseStreamError as error:
                    _send(writer, error.body)

    secret = secrets.token_bytes(32)
    server = await asyncio.start_server(serve, sock=listener, limit=MIB, backlog=1024)
    host, port, *_ = listener.getsockname()
    return server, Address(host, port, secret)


class Channel:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._idle: list[_Connection] = []

    async def step(self, order: Order) -> list[Reply]:
        """Raises OSError or EOFError if the host is lost."""
        session_id, batch, encoding, behind = order
        reader, writer = connection = self._idle.pop() if self._idle else await self._connect()
        try:
            messages = [(data, given, time.perf_counter() - arrived) for data, given, arrived in batch]
            _send(writer, [session_id, messages, encoding, behind])
            answer = await _receive(reader)
        except BaseException:
            writer.close()
            raise
        if len(self._idle) < _MOST_IDLE:
            self._idle.append(connection)
        else:
            writer.close()
        if isinstance(answer, dict):
            raise SparseStreamError(answer["code"], answer["message"])
        return [Reply(*each) for each in answer]

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].close()

    async def _connect(self) -> _Connection:
        host, port, secret = self._address
        reader, writer = await asyncio.wait_for(asyncio.open_connection(host, port, limit=MIB), _CONNECT_TIMEOUT)
        keep_alive(raw := writer.get_extra_info("socket"), idle=2, interval=1, probes=3)
        if option := getattr(socket, "TCP_USER_TIMEOUT", None):
            raw.setsockopt(socket.IPPROTO_TCP, option, _UNACKNOWLEDGED_MS)
        writer.write(secret)
        return reader, writer


def _send(writer: asyncio.StreamWriter, message: object) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    data = codec.encode(message, "msgpack")
    writer.write(len(data).to_bytes(8, "little") + data)


async def _receive(reader: asyncio.StreamReader) -> Any:
    return msgpack.unpackb(await reader.readexactly(int.from_bytes(await reader.readexactly(8), "little")))
