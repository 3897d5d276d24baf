"""The OpenAPI document. Bodies are parsed by our own codec, and OpenAPI has no websockets: both are added here."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from sparsestream._model.frame import Frame
from sparsestream._model.network import NetworkSessionSpec
from sparsestream._model.spec import SessionSpec
from sparsestream._wire import codec, replies

DESCRIPTION = """
Make a session, then send it frames. Each is answered at once with a causal estimate.

Messages are JSON or MessagePack, as `Content-Type` and `Accept` say. An array is nested lists (`null` is NaN),
`{real, imag}`, or `{dtype, shape, data}`.

### `WS /v1/sessions/{id}/stream`
Send one `Frame` in each message, as text (JSON) or bytes (MessagePack). Each gets exactly one reply, in
order and in the same encoding: an `EstimateReply`, an `ErrorReply` or a `SkippedReply` (see *Schemas* below).
The socket closes with 4409 when another sender takes over, and with 4404 if the session does not exist.

### `WS /v1/sessions/{id}/watch`
Sends each `EstimateReply` to any number of viewers; a slow one misses frames. `?encoding=` is `json` or
`msgpack`. `?outputs=` narrows the arrays, or adds `truth`. `?max_fps=` limits the rate.
"""

_TEMPLATE = "#/components/schemas/{model}"
_TOKEN = {"type": "http", "scheme": "bearer", "description": "The operator's token, or a team's, if there are any."}
_MESSAGES = (
    SessionSpec,
    NetworkSessionSpec,
    Frame,
    replies.Reading,
    replies.EstimateReply,
    replies.SkippedReply,
    replies.ErrorReply,
)


def body_of(model: type[BaseModel], example: dict[str, Any], *others: type[BaseModel]) -> dict[str, Any]:
    schemas = [{"$ref": _TEMPLATE.format(model=each.__name__)} for each in (model, *others)]
    content = {"schema": {"anyOf": schemas} if others else schemas[0], "example": example}
    return {"requestBody": {"required": True, "content": dict.fromkeys(codec.MEDIA_TYPES.values(), content)}}


def document_messages(app: FastAPI, needs_token: bool) -> None:
    generate = app.openapi

    def with_messages() -> dict[str, Any]:
        document = generate()
        _, schemas = models_json_schema([(model, "validation") for model in _MESSAGES], ref_template=_TEMPLATE)
        document["components"]["schemas"].update(schemas["$defs"])
        document["components"]["securitySchemes"] = {"token": _TOKEN}
        document["security"] = [{"token": []}] if needs_token else [{}, {"token": []}]
        document["paths"]["/healthz"]["get"]["security"] = []
        for operation in (operation for path in document["paths"].values() for operation in path.values()):
            for content in (response.get("content", {}) for response in operation["responses"].values()):
                if (as_json := content.get(codec.MEDIA_TYPES["json"])) is not None:
                    content[codec.MEDIA_TYPES["msgpack"]] = as_json
        return document

    app.openapi = with_messages  # type: ignore[method-assign]
