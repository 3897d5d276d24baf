"""The dashboard's files. Everything that the page loads comes from this server."""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_DASHBOARD = Path(__file__).parent.parent / "_dashboard"
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'self'"


def serve_dashboard(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(_DASHBOARD / "index.html", headers={"content-security-policy": _POLICY})

    @app.get("/vendor/plotly.js", include_in_schema=False)
    async def plotly() -> FileResponse:
        return FileResponse(str(files("plotly") / "package_data" / "plotly.min.js"), media_type="text/javascript")

    app.mount("/static", StaticFiles(directory=_DASHBOARD))
