"""The floor: the same server stack, answering each message with 2 KiB after a hop to a thread."""

import asyncio
import contextlib

import uvicorn
from fastapi import FastAPI, WebSocket, WebSocketDisconnect

from sparsestream._server.tcp import bound

app = FastAPI()


@app.websocket("/v1/sessions/{session_id}/stream")
async def echo(socket: WebSocket) -> None:
    await socket.accept()
    loop = asyncio.get_running_loop()
    with contextlib.suppress(WebSocketDisconnect):
        while True:
            await socket.receive_bytes()
            await socket.send_bytes(await loop.run_in_executor(None, bytes, 2048))


if __name__ == "__main__":
    listening = bound("127.0.0.1", 0, "--port")
    listening.listen(2048)
    print(f"http://127.0.0.1:{listening.getsockname()[1]}", flush=True)
    config = uvicorn.Config(
        app, log_level="warning", ws="websockets-sansio", ws_per_message_deflate=False, ws_ping_interval=None
    )
    uvicorn.Server(config).run([listening])
