"""Turn the bytes of a TOML or JSON file into a table, however an editor saved them."""

from __future__ import annotations

import codecs
import contextlib
import json
import locale
import re
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from iqcore._errors import InputError
from iqcore._files import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = (b"MATLAB ", b"PK\x03\x04", b"\x93NUMPY", b"\x89HDF")
# What word processors and PDF viewers put in place of spaces, quotes and minus signs.
_TYPOGRAPHY = str.maketrans("\u00a0\u2009\u202f“”„‘’−–", '   """\'\'--', "\u200b\ufeff")
_BRACKETED_VALUE = re.compile(r"""(?m)^([ \t]*[\w-]+[ \t]*=[ \t]*)(\[[^\[\]"'#=]*\]'?);?""")
_JSON_START = re.compile(r"\s*+(\{|/[/*]|\[[\s\[]*+[{\d\]-]|\[{3})")
_STRAY = re.compile(r"[\udc80-\udcff]")
_LONG_KEY = re.compile(rf"(?m)^[ \t\[]*+(?:[^\n.=,;#%]++\.){{{limits.NESTING}}}[^\n=\]]*+[=\]]")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        limits.require_size(path.stat().st_size, limit, "the file")
        with path.open("rb") as stream:
            data = bytearray()  # a pipe has no size to ask for
            while len(data) <= limit and (chunk := stream.read(limits.MEGABYTE)):
                data += chunk
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    limits.require_size(len(data), limit, "the file")
    return bytes(data)


def read_table(path: Path) -> dict[str, Any]:
    """The content of a file. How it begins tells JSON from TOML, whatever its name is."""
    data = read_bytes(path, limits.JSON_BYTES)
    if data.startswith(_BINARY):
        raise InputError(
            'is a binary file; name it in a problem file, as file = "..." under [plant]'
        )
    text = _decode_unicode(data)
    return _parse_legacy(data, path) if text is None else _parse(text)


def _decode_unicode(data: bytes) -> str | None:
    """The text, or None if it is in a code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"is damaged {encoding.upper()} text; save it as UTF-8") from None
        return None


def _parse_legacy(data: bytes, path: Path) -> dict[str, Any]:
    """Code pages agree on keys and numbers, so a wrong guess can only garble a name."""
    failures = []
    for encoding, text in _guesses(data.removeprefix(codecs.BOM_UTF8)):
        try:
            table = _parse(text)
        except InputError as error:
            failures.append(error)
            continue
        # Western words have few accents in a row; other scripts, misread, have nothing else.
        if encoding != locale.getencoding() and re.search(r"[^\0-\x7f]{3}", repr(table)):
            warnings.warn(
                f"{path}: is not UTF-8, and was read as {encoding}. Numbers are not affected; if "
                "a name is garbled, save the file as UTF-8",
                stacklevel=4,
            )
        return table
    raise InputError(f"{failures[0]} (the file is not UTF-8; save it as that)")


def _guesses(data: bytes) -> Iterator[tuple[str, str]]:
    """Encodings and their texts, likeliest first. In cp932, half a letter can be a backslash."""
    escaped = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(escaped))
    if strays <= len(re.findall(r"[^\0-\x7f]", escaped)) - strays:
        yield "UTF-8", _STRAY.sub(_as_western, escaped)
    with contextlib.suppress(UnicodeDecodeError, LookupError):
        yield locale.getencoding(), data.decode(locale.getencoding())
    yield "cp1252", data.decode("cp1252", "replace")
    yield "cp932", data.decode("cp932", "replace")


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise InputError("the file is empty")
    is_json = _JSON_START.match(text) is not None
    try:
        table = _parse_json(text) if is_json else _parse_toml(text)
    except InputError:
        raise
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(_syntax_error(text, error, is_json)) from None
    if not isinstance(table, dict):
        raise InputError("needs one object with named keys, found a list")
    _require_shallow(table)
    return table


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError:
        return json.loads(text.translate(_TYPOGRAPHY), object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r:.60} is given twice")
        table[key] = value
    return table


def _parse_toml(text: str) -> Any:
    limits.require_size(len(text), limits.TOML_BYTES, "the TOML text")
    if _LONG_KEY.search(text):
        raise _too_deep()
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(_BRACKETED_VALUE.sub(_quote_matrix, text))
    return tomllib.loads(_BRACKETED_VALUE.sub(_quote_matrix, text.translate(_TYPOGRAPHY)))


def _quote_matrix(match: re.Match[str]) -> str:
    """Put a bracketed value that is not TOML in quotes, to be read as a MATLAB matrix."""
    try:
        tomllib.loads(match[0])
    except tomllib.TOMLDecodeError:
        return f'{match[1]}"""{match[2]}"""'
    return match[0]


def _syntax_error(text: str, error: ValueError, is_json: bool) -> str:
    message = f"is not valid {'JSON' if is_json else 'TOML'}: {error!s:.200}"
    where = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    if not where or int(where[1]) > len(lines):
        return message
    line = lines[int(where[1]) - 1].strip()
    hint = ""
    if line.startswith("```"):
        hint = "; remove the code fence"
    elif is_json and re.search(r"(^|\s)(//|/\*|#)", line):
        hint = "; JSON has no comments, and TOML does"
    elif is_json and re.search(r",\s*[}\]]", "".join(lines[: int(where[1])][-2:])):
        hint = "; JSON allows no comma after the last item"
    elif "\\" in line:
        hint = "; write a path with forward slashes"
    elif re.search(r"[=:]\s*-?\d+,\d", line):
        hint = "; write decimals with a point"
    elif re.search(r"[\[,=:\s-]\.\d|\d\.(?!\d)", line):
        hint = "; a decimal point needs a digit on each side"
    elif re.search(r"=\s*[A-Za-z]", line):
        hint = "; text needs quotes, and true and false are in lower case"
    return f"{message}, at {line[:80]!r}{hint}"


def _require_shallow(table: dict[str, Any]) -> None:
    level: list[Any] = [table]
    for _ in range(limits.NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) in (dict, list)
        ]
    if level:
        raise _too_deep()


def _too_deep() -> InputError:
    return InputError(f"is nested more deeply than the limit of {limits.NESTING} levels")
