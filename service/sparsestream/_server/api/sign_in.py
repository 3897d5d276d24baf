"""How a request carries its token, and how a browser comes to hold one: in a cookie, from a form or a link."""

import base64
import html
import re
from pathlib import Path
from urllib.parse import parse_qs, quote, unquote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.requests import HTTPConnection

from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._server.api.http import pieces_of
from sparsestream._server.api.tokens import Keyring

ROUTES = "/", "/sign-out"
"""Anyone may post to these."""
_PAGE = Path(__file__).parent.parent / "dashboard/sign-in.html"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'"
_LONGEST_FORM = 8192  # bytes

router = APIRouter(include_in_schema=False)


def token_of(connection: HTTPConnection) -> str:
    scheme, _, value = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip()
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    linked = connection.query_params.get("token", "").replace(" ", "+")  # a query reads + as a space
    return linked or unquote(connection.cookies.get(_cookie(connection), ""))


def is_a_visit(connection: HTTPConnection) -> bool:
    """Whether a person has pointed a browser here."""
    return connection.scope.get("method") == "GET" and "text/html" in connection.headers.get("accept", "")


def form(connection: HTTPConnection, fault: str = "") -> Response:
    """With no action, the form keeps the address's fragment, which names the dashboard's view."""
    path = connection.scope["path"]
    action = "" if path == "/" else f' action="./{"../" * (path.count("/") - 1)}"'
    page = _PAGE.read_text("utf-8").replace(" {action}", action).replace("{fault}", html.escape(fault))
    return HTMLResponse(page, 401, {"content-security-policy": _POLICY, "cache-control": "no-store"})


def signed_in(connection: HTTPConnection, token: str) -> Response:
    """With no path, the cookie holds under the prefix that a proxy gives this server."""
    response = RedirectResponse("./", 303)
    secure = connection.scope["scheme"] == "https"
    response.set_cookie(_cookie(connection), quote(token, ""), path=None, secure=secure, httponly=True, samesite="lax")
    return response


@router.post("/")
async def sign_in(request: Request) -> Response:
    body = b""
    async for piece in pieces_of(request):
        if len(body := body + piece) > _LONGEST_FORM:
            raise bad_request("body", "a token", f"over {_LONGEST_FORM:,} bytes")
    token = parse_qs(body.decode("ascii", "replace")).get("token", [""])[0].strip()
    keyring: Keyring = request.app.state.keyring
    try:
        keyring.holder_of(token).check("read")
    except SparseStreamError as error:
        return form(request, fault_of(error))
    return signed_in(request, token)


@router.post("/sign-out")
async def sign_out(request: Request) -> Response:
    response = RedirectResponse("./", 303)
    response.set_cookie(_cookie(request), max_age=0, path=None)
    return response


def fault_of(error: SparseStreamError) -> str:
    if error.code == "forbidden":
        return "That token is a device's: it may only send."
    return "This server does not know that token."


def _cookie(connection: HTTPConnection) -> str:
    """Browsers share a host's cookies among its ports."""
    port = re.search(r":(\d{1,5})$", connection.headers.get("host", ""))
    return f"sparsestream_token_{port[1]}" if port else "sparsestream_token"
