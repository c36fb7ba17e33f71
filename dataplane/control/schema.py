"""A JSON Schema of a router's file, for editors. It is made from the settings' models."""

from typing import Any

import pydantic
from pydantic.json_schema import GenerateJsonSchema

from dataplane.control.config import VERSION, EngineKeys
from dataplane.features import built_in

_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum"}


class _Lenient(GenerateJsonSchema):
    """Where the router rewrites a value before it checks it, anything is allowed."""

    def emit_warning(self, kind: Any, detail: str) -> None:
        pass

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        inner = super().function_before_schema(schema)
        is_plain = schema["schema"]["type"] in (
            "int",
            "literal",
            "model",
            "model-fields",
            "function-after",
            "function-before",
        )
        return inner if is_plain else {}


def _standard(part: Any) -> Any:
    """Pydantic leaves some bounds under its own names."""
    if isinstance(part, dict):
        return {_BOUNDS.get(key, key): _standard(one) for key, one in part.items()}
    return [*map(_standard, part)] if isinstance(part, list) else part


def config_schema() -> dict[str, Any]:
    sections: dict[str, Any] = {name: (one.kind, None) for name, one in built_in().sections.items()}
    lines: dict[str, Any] = {"routes": (list[str] | str, []), "plugins": (list[str], [])}
    model = pydantic.create_model("dataplane", __base__=EngineKeys, **sections, **lines)
    schema = _standard(model.model_json_schema(schema_generator=_Lenient))
    schema["properties"]["version"] = {"const": VERSION}
    del schema["additionalProperties"]  # a plugin may own a key
    return {"$schema": _Lenient.schema_dialect, **schema, "required": ["version", "ports"]}
