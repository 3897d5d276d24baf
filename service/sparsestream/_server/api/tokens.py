"""Whose each token is: the operator's, from the flags, or a team's, from a file that may change meanwhile."""

import asyncio
import hashlib
import json
import logging
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple, get_args

from sparsestream._model.errors import SparseStreamError, bad_request, brief
from sparsestream._server.log import log
from sparsestream._server.sessions.callers import Caller, Role, TeamLimits
from sparsestream._server.settings import Access
from sparsestream._server.store.backup import TEAM_NAME

TOKEN = r"[!-~]+"
_PERIOD = 0.25  # seconds between looks at the file
_LONGEST_FILE = 2**22  # bytes
_FIELDS = {
    "team": (TEAM_NAME, "a name of up to 64 letters, digits, spaces, dots and dashes"),
    "role": ("|".join(get_args(Role)), "admin, read or send"),
    "token": (TOKEN, "printable ASCII with no spaces"),
}


class _Grant(NamedTuple):
    team: str | None
    role: Role


class Keyring:
    def __init__(self, access: Access) -> None:
        self._file = access.tokens
        self.is_open = access.token is None and access.tokens is None
        """Whether everyone is the operator."""
        flags: dict[Role, str | None] = {"admin": access.token, "read": access.read_token}
        self._operators = {_key(token): _Grant(None, role) for role, token in flags.items() if token}
        self._callers: dict[bytes, Caller] = {}
        self._limits: dict[str | None, TeamLimits] = {}
        self._loaded = b"" if self._file is None else _read(self._file)
        self._load(self._loaded)
        if not (self.is_open or self._callers):
            raise bad_request(self._file, "at least one [[tokens]]", "none")

    def holder_of(self, token: str) -> Caller:
        if self.is_open:
            return Caller(None, "admin")
        if (caller := self._callers.get(_key(token))) is None:
            expected = "one of the server's, as `Authorization: Bearer` or in SPARSESTREAM_TOKEN"
            raise SparseStreamError("unauthorized", f"token: expected {expected}, got {'another' if token else 'none'}")
        return caller

    def admin_of(self, team: str) -> Caller:
        return Caller(team, "admin", self._limits.get(team, TeamLimits()))

    async def follow_the_file(self) -> None:
        """A change counts once two looks agree, as an editor may be halfway through it. A bad file changes nothing."""
        seen, fault = self._loaded, None
        while self._file is not None:
            await asyncio.sleep(_PERIOD)
            try:
                before, seen = seen, await asyncio.to_thread(_read, self._file)
                if before == seen != self._loaded:
                    self._loaded, fault = seen, None
                    self._load(seen)
                    log(logging.INFO, "tokens_reloaded", tokens=len(self._callers) - len(self._operators))
            except SparseStreamError as error:
                if fault != (fault := error.message):
                    log(logging.ERROR, "tokens_not_reloaded", cause=fault)

    def _load(self, content: bytes) -> None:
        try:
            grants, self._limits = _parsed(content, self._operators)
        except SparseStreamError as error:
            raise SparseStreamError("bad_request", f"{self._file}: {error}") from None
        for key, caller in list(self._callers.items()):
            if key not in grants:
                self._callers.pop(key).withdraw(SparseStreamError("unauthorized", "the token was withdrawn"))
            elif grants[key] != (caller.team, caller.role):
                self._callers.pop(key).withdraw(SparseStreamError("unavailable", "the token's rights have changed"))
        for key, grant in grants.items():
            self._callers.setdefault(key, Caller(*grant)).limits = self._limits.get(grant.team, TeamLimits())


def _key(token: str) -> bytes:
    """So that the time of a look-up tells nothing of a token."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _read(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            content = opened.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise bad_request(file, "a file of tokens", error.strerror) from None
    if len(content) > _LONGEST_FILE:
        raise bad_request(file, f"at most {_LONGEST_FILE:,} bytes", "more")
    return content


def _parsed(content: bytes, operators: dict[bytes, _Grant]) -> tuple[dict[bytes, _Grant], dict[str | None, TeamLimits]]:
    """Its refusals quote nothing of a token's entry, where a slip could have put the token anywhere."""
    try:
        document = tomllib.loads(content.decode(json.detect_encoding(content)))
    except (ValueError, RecursionError) as error:
        where = re.search(r"\(at [^()]*\)$", str(error))
        cause = "text in another encoding" if isinstance(error, UnicodeError) else f"a slip {where[0] if where else ''}"
        raise bad_request("content", "TOML in UTF-8", cause) from None
    tokens, teams = document.pop("tokens", []), document.pop("teams", {})
    if document or not (isinstance(tokens, list) and isinstance(teams, dict)):
        raise bad_request("content", "only [[tokens]] and [teams.NAME]", "something else")
    grants = dict(operators)
    for number, entry in enumerate(tokens, 1):
        team, role, token = _fields(entry, f"[[tokens]] number {number}")
        if _key(token) in grants:
            raise bad_request(f"[[tokens]] number {number}", "a token of its own", "one that is in use already")
        grants[_key(token)] = _Grant(team, role)
    for name in teams.keys() - {grant.team for grant in grants.values()}:
        log(logging.WARNING, "limits_of_a_team_with_no_token", team=brief(name))
    return grants, {name: TeamLimits.parse(each, "bad_request", f"teams.{name}") for name, each in teams.items()}


def _fields(entry: Any, where: str) -> list[Any]:
    if not isinstance(entry, dict) or entry.keys() - _FIELDS.keys():
        raise bad_request(where, "only a team, a role and a token", "something else")
    for name, (pattern, expected) in _FIELDS.items():
        if not (isinstance(value := entry.get(name), str) and re.fullmatch(pattern, value)):
            raise bad_request(
                f"{where}, {name}", expected, "another" if isinstance(value, str) else "no text in quotes"
            )
    return [entry[name] for name in _FIELDS]
