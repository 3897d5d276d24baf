"""The MRD listener: one TCP connection to a scan. An error is a text message, and then a close."""

import asyncio
import contextlib
import functools
import logging
import socket
from collections.abc import AsyncIterator, Callable

from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._model.limits import MIB
from sparsestream._server.log import log
from sparsestream._server.mrd.messages import CLOSE_MESSAGE, Id, read_body, text_message
from sparsestream._server.mrd.scan import Scan
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.settings import MrdReading

_WITHIN_A_MESSAGE = 4.0  # seconds of silence allowed in the middle of a message
_BETWEEN_MESSAGES = 3600.0  # seconds of silence allowed between messages
_CLOSE_TIMEOUT = 30.0  # seconds that a client has to close its end after the scan
_UNREAD_IMAGES = 256 * MIB  # simple clients read nothing until they have sent everything


@contextlib.asynccontextmanager
async def listening(listener: socket.socket, new_desk: Callable[[], Desk], reading: MrdReading) -> AsyncIterator[None]:
    scans: set[asyncio.Task[None]] = set()

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        scans.add(task := asyncio.create_task(_serve(reader, writer, new_desk(), reading)))
        task.add_done_callback(scans.discard)

    server = await asyncio.start_server(connected, sock=listener, limit=MIB)
    try:
        yield
    finally:
        server.close()
        for task in scans:
            task.cancel()
        await asyncio.gather(*scans, return_exceptions=True)


async def _serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, desk: Desk, reading: MrdReading) -> None:
    writer.transport.set_write_buffer_limits(_UNREAD_IMAGES)
    scan = Scan(desk, reading)
    outcome = "complete"
    with contextlib.closing(writer), contextlib.suppress(OSError):  # the client left
        try:
            with desk.connected():
                await _run_scan(reader, writer, scan)
        except SparseStreamError as error:
            writer.write(text_message(f"ERROR {error}"))
            outcome = error.code
        except OSError:
            raise
        except Exception as error:
            writer.write(text_message(f"ERROR the server failed on this scan ({type(error).__name__})"))
            log(logging.ERROR, "scan_failed", error)
            outcome = "failed"
        except asyncio.CancelledError:
            writer.write(text_message("ERROR the server is stopping") + CLOSE_MESSAGE)
            raise
        log(logging.INFO, "scan_ended", outcome=outcome, images=scan.images)
        writer.write(CLOSE_MESSAGE)
        writer.write_eof()
        # Closing with unread bytes would reset the connection, and the client would lose the error text.
        async with asyncio.timeout(_CLOSE_TIMEOUT):
            while await reader.read(MIB):
                pass


async def _run_scan(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, scan: Scan) -> None:
    number = None
    while number != Id.CLOSE:
        start = await _read(reader, 1, _BETWEEN_MESSAGES)
        number = int.from_bytes(start + await _read(reader, 1), "little")
        async for image in scan.take(number, await read_body(number, functools.partial(_read, reader))):
            writer.write(image)
            async with asyncio.timeout(_BETWEEN_MESSAGES):
                await writer.drain()


async def _read(reader: asyncio.StreamReader, count: int, timeout: float = _WITHIN_A_MESSAGE) -> bytes:
    data = bytearray()
    while len(data) < count:
        try:
            async with asyncio.timeout(timeout):
                more = await reader.read(count - len(data))
        except TimeoutError:
            raise bad_request("stream", f"{count - len(data):,} more bytes", f"{timeout:g} s of silence") from None
        if not more:
            raise bad_request("stream", "whole messages and then a close message", "a truncated one")
        data += more
    return bytes(data)
