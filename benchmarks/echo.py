"""The floor: the same event loop and websocket core, answering each message with 2 KiB at once."""

import asyncio

import uvloop
from websockets.frames import Frame, Opcode
from websockets.http11 import Request
from websockets.server import ServerProtocol

from sparsestream._server.tcp import bound


class Echo(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._core = transport, ServerProtocol()

    def data_received(self, data: bytes) -> None:
        self._core.receive_data(data)
        for event in self._core.events_received():
            if isinstance(event, Request):
                self._core.send_response(self._core.accept(event))
            elif isinstance(event, Frame) and event.opcode is Opcode.BINARY:
                self._core.send_binary(bytes(2048))
        self._transport.write(b"".join(self._core.data_to_send()))


async def main() -> None:
    listening = bound("127.0.0.1", 0, "--port")
    server = await asyncio.get_running_loop().create_server(Echo, sock=listening, backlog=2048)
    print(f"http://127.0.0.1:{listening.getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main())
