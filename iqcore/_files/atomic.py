"""Write a file so that a reader sees the old content or the new, never a part."""

from __future__ import annotations

import os
import secrets
import stat
from pathlib import Path

from iqcore._errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike, field: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{field}: needs the path of a file, found {path!r:.60}")
    return Path(os.path.expanduser(path))


def require_page_name(path: PathLike) -> None:
    """Refuse a name under which no program would open an HTML page."""
    if as_path(path).suffix.lower() in (".pdf", ".doc", ".docx", ".md", ".tex", ".png"):
        raise InputError(f"{path}: a report is an HTML page; name it .html, and print it for a PDF")


def require_writable(path: PathLike) -> None:
    """Refuse now what `write_atomically` would refuse after a long computation."""
    target = Path(os.path.realpath(as_path(path)))
    if os.path.isdir(target):
        raise InputError(f"{path}: is a folder; give the name of a file")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: cannot be written, because the folder does not exist")
    if not _is_stream(path) and not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written, because the folder is read-only")


def write_atomically(path: PathLike, data: str | bytes) -> None:
    """Replace the file at `path` by `data`. Text is written as UTF-8."""
    content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
    try:
        if _is_stream(path):
            as_path(path).write_bytes(content)
        else:
            require_writable(path)
            _replace(Path(os.path.realpath(as_path(path))), content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _is_stream(path: PathLike) -> bool:
    """A pipe or a device is written into; renaming over it would destroy it."""
    target = as_path(path)
    return os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target))


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".iqcore-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
