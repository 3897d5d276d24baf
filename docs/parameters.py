"""Writes reference/parameters.md from the algorithms' own classes. `make figures` runs it."""

import json
from pathlib import Path

from sparsestream._filters.registry import BUILT_IN

PAGE = Path(__file__).with_name("reference") / "parameters.md"
_OPENING = """# Parameters

These go in a session's `params`. The page is drawn from the code, as `GET /v1/algorithms` is. A blank default is
derived from the stream. [The papers' methods](../explanation/papers.md) explains the symbols. Every algorithm takes a
`seed`, by default 0, so that the same frames give the same estimates. Those that are not listed take nothing else.
"""
_HEADER = "\n| Parameter | Default | Meaning |\n|---|---|---|\n"


def page() -> str:
    """A parameter that several algorithms share is described under the first."""
    text, first_owners = _OPENING, dict[str, str]()
    for name, algorithm in BUILT_IN.items():
        by_owner: dict[str, dict[str, str]] = {}
        for key, field in algorithm.params_type.model_fields.items():
            assert field.description, f"{name}'s {key} has no docstring"
            default = "" if field.default is None else f"`{json.dumps(field.default)}`"
            meaning = " ".join(field.description.split()).replace("|", r"\|")
            if key != "seed":
                row = f"| `{key}` | {default} | {meaning} |\n"
                by_owner.setdefault(first_owners.setdefault(row, name), {})[f"`{key}`"] = row
        if by_owner:
            own = "".join(by_owner.pop(name, {}).values())
            shared = " ".join(f"As for `{owner}`: {', '.join(keys)}." for owner, keys in by_owner.items())
            text += f"\n## `{name}`\n" + (own and _HEADER + own) + (shared and f"\n{shared}\n")
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
