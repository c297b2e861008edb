"""Strict JSON and TOML text with one row of a matrix on each line, so that files diff well."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any


def json_text(value: Any, indent: str = "") -> str:
    """ASCII JSON without NaN or Infinity. Each float reads back as exactly itself."""
    inner = indent + "  "
    if isinstance(value, Mapping) and value:
        lines = [f"{inner}{json.dumps(str(k))}: {json_text(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | Mapping):
        return "[\n" + ",\n".join(inner + json_text(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def toml_text(table: Mapping[str, Any]) -> str:
    """The plain keys, then a section for each table and for each table in a list."""
    plain, sections = {}, []
    for key, value in table.items():
        if isinstance(value, Mapping):
            sections.append(f"[{key}]\n{_toml_lines(value)}")
        elif isinstance(value, list):
            sections += [f"[[{key}]]\n{_toml_lines(entry)}" for entry in value]
        else:
            plain[key] = value
    return "\n".join([_toml_lines(plain), *sections])


def _toml_lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_toml_key(key)} = {_toml_block(value)}\n" for key, value in table.items())


def _toml_block(value: Any) -> str:
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        return "[\n" + "".join(f"  {_toml_value(row)},\n" for row in value) + "]"
    return _toml_value(value)


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml_value(key)


def _toml_value(value: Any) -> str:
    if value is None:
        return '{ "$none" = true }'
    if isinstance(value, Mapping):
        pairs = (f"{_toml_key(key)} = {_toml_value(entry)}" for key, entry in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")
