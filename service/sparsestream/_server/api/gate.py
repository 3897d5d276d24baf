"""The way in for requests and websockets: checks the Host, Origin and token, and gives the caller its `Desk`."""

import contextlib
import ipaddress
import re

from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket

from sparsestream._model.errors import CLOSE_CODES, SparseStreamError, brief
from sparsestream._server.api import sign_in
from sparsestream._server.api.departures import serve_request
from sparsestream._server.api.http import STATUS, respond
from sparsestream._server.api.tokens import TOKEN, Keyring
from sparsestream._server.sessions.callers import Caller, Right
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.settings import Access
from sparsestream._server.store.backup import TEAM_NAME

_FOR_SENDERS = re.compile(r"/v1/sessions/[^/]+/(frames|readings)")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def check_access(access: Access) -> None:
    """Refuses settings that would leave the server open by mistake."""
    fault = None
    if not all(re.fullmatch(TOKEN, token) for token in (access.token, access.read_token) if token is not None):
        fault = "a token must be printable ASCII, with no spaces"
    elif access.read_token is not None and (access.token or access.tokens) in (None, access.read_token):
        fault = "--read-token needs a --token that differs from it, or --tokens"
    elif not (is_loopback(access.host) or access.token or access.tokens or access.no_auth):
        fault = f"to listen on {access.host}, set --token (or SPARSESTREAM_TOKEN) or --tokens, or pass --no-auth"
    elif access.tls_key is not None and access.tls_cert is None:
        fault = "--tls-key needs a --tls-cert"
    elif not re.fullmatch(TEAM_NAME, access.mrd_team):
        fault = f"--mrd-team: expected a team's name, got {brief(access.mrd_team)}"
    if fault is not None:
        raise SparseStreamError("bad_request", fault)


def listed(values: list[str] | None) -> list[str]:
    """The values of a flag that may be repeated or hold a comma-separated list."""
    return [each.lower().rstrip("/") for value in values or [] for each in value.split(",") if each]


class Gate:
    def __init__(self, app: ASGIApp, access: Access, keyring: Keyring, hub: Hub) -> None:
        self._app, self._access, self._keyring, self._hub = app, access, keyring, hub
        self._hosts = {_hostname(host) for host in listed(access.allow_host)}
        self._origins = listed(access.allow_origin)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        connection = HTTPConnection(scope)
        with contextlib.ExitStack() as held:
            try:
                response = self._admit(connection, held)
            except SparseStreamError as error:
                response = self._refusal(connection, error)
            if scope["type"] != "websocket":
                return await serve_request(response or self._app, scope, receive, send)
            if response is not None:
                return await WebSocket(scope, receive, send).send_denial_response(response)
            return await self._app(scope, receive, send)

    def _admit(self, connection: HTTPConnection, held: contextlib.ExitStack) -> Response | None:
        """None lets it through to the app. The desk checks the role again; here it spares reading a body."""
        scope, path, right = connection.scope, connection.scope["path"], _right_for(connection.scope)
        self._check_host(connection)
        if path == "/healthz":
            self._hub.store.check()
            return None
        if scope["type"] == "websocket" or right not in ("find", "read"):
            self._check_origin(connection)
        if scope.get("method") == "POST" and path in sign_in.ROUTES:
            caller = Caller(None, None)
        else:
            caller = self._keyring.holder_of(token := sign_in.token_of(connection))
            caller.check(right)
            if path == "/" and "token" in connection.query_params and not self._keyring.is_open:
                return sign_in.signed_in(connection, token)  # which takes it out of the address bar
        scope["desk"] = desk = Desk(self._hub, caller)
        held.enter_context(desk.connected())
        scope["memory"] = held.enter_context(Allotment(self._hub.budget))  # for the body, and the answer
        if scope["type"] == "websocket":

            def close(reason: SparseStreamError) -> None:
                scope["connection"].close(CLOSE_CODES[reason.code], reason.message)

            caller.on_withdrawal.add(close)
            held.callback(caller.on_withdrawal.discard, close)
        return None

    def _refusal(self, connection: HTTPConnection, error: SparseStreamError) -> Response:
        if not error.retry:
            self._hub.telemetry.turned_away.labels(error.code).inc()
        response = respond(error.body, connection, 429 if error.code == "limit_exceeded" else STATUS[error.code])
        if error.code == "unauthorized":
            if is_a_visit := sign_in.is_a_visit(connection):
                response = sign_in.form(connection, sign_in.fault_of(error) if sign_in.token_of(connection) else "")
            response.headers.append("www-authenticate", "Bearer")
            if not (is_a_visit or "referer" in connection.headers):  # a browser would ask in a box of its own
                response.headers.append("www-authenticate", 'Basic realm="sparsestream"')
        return response

    def _check_host(self, connection: HTTPConnection) -> None:
        """Guard against DNS rebinding: a page that points its own name at this machine would pass as the dashboard."""
        if "*" in self._hosts or not (self._hosts or is_loopback(self._access.host)):
            return
        name = _hostname(connection.headers.get("host", "localhost").lower())
        if not (is_loopback(name) or name in self._hosts):
            raise SparseStreamError("forbidden", f"Host: expected localhost, or an --allow-host, got {brief(name)}")

    def _check_origin(self, connection: HTTPConnection) -> None:
        origin = connection.headers.get("origin", "").lower()
        own = origin.partition("://")[2] == connection.headers.get("host", "-").lower()
        if origin and not (own or origin in self._origins or "*" in self._origins):
            raise SparseStreamError(
                "forbidden", f"Origin: expected this server, or an --allow-origin, got {brief(origin)}"
            )


def _right_for(scope: Scope) -> Right:
    """A route that this does not know is the admin's, unless it only reads."""
    if scope["type"] == "websocket":
        return "read" if scope["path"].endswith("/watch") else "send"
    is_for_senders = _FOR_SENDERS.fullmatch(scope["path"])
    if scope["method"] in ("GET", "HEAD"):
        return "find" if is_for_senders else "read"
    return "send" if is_for_senders and scope["method"] == "POST" else "change"


def _hostname(host: str) -> str:
    """A Host header without its port or brackets."""
    return re.sub(r"^\[(.*)\](:\d*)?$|^([^:]*):\d*$", r"\1\3", host)
