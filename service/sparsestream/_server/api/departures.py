"""What a request causes ends when its client has left, or has stopped reading.

A request that changes something is carried out once it has arrived whole, as a device may not wait for the answer.
"""

import asyncio
import contextlib

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sparsestream._model.limits import MIB
from sparsestream._server.api import http


class _GoneError(Exception):
    """The client has left, or stopped reading."""


async def serve_request(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """A read is cancelled while its answer is being made. Once that has begun to go out, its next piece fails."""
    has_begun = has_left = False

    async def paced(message: Message) -> None:
        """In pieces, or the server would buffer it all, and the request's memory would no longer be counted."""
        nonlocal has_begun
        has_begun, body = True, message.get("body", b"")
        for start in range(0, max(len(body), 1), MIB):
            if has_left:
                raise _GoneError
            more = start + MIB < len(body) or message.get("more_body", False)
            try:
                async with asyncio.timeout(http.SILENCE):
                    await send({**message, "body": body[start : start + MIB], "more_body": more} if body else message)
            except TimeoutError:
                raise _GoneError from None

    async def watch(wanted: asyncio.Timeout) -> None:
        nonlocal has_left
        while (await receive())["type"] != "http.disconnect":
            pass
        has_left = True
        if not has_begun:
            wanted.reschedule(0)

    with contextlib.suppress(_GoneError):  # the server then closes the connection
        if scope["method"] not in ("GET", "HEAD"):
            return await app(scope, receive, paced)
        try:
            async with asyncio.timeout(None) as wanted:
                watching = asyncio.create_task(watch(wanted))
                await app(scope, asyncio.Future, paced)
        except TimeoutError:
            if not wanted.expired():
                raise
        finally:
            watching.cancel()
    return None
