"""What the readers refuse, so that a damaged or hostile file costs little time and memory."""

from __future__ import annotations

from iqcore._errors import InputError

MEGABYTE = 2**20
TOML_BYTES = 32 * MEGABYTE
JSON_BYTES = 256 * MEGABYTE
ARRAY_FILE_BYTES = 512 * MEGABYTE
NESTING = 32
DIMENSION = 2000


def require_dimensions(shape: tuple[int, ...], field: str) -> None:
    if max(shape, default=0) > DIMENSION:
        raise InputError(
            f"{field}: has shape {'×'.join(map(str, shape))}, and the limit is {DIMENSION} rows "
            "or columns; reduce the model"
        )


def require_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} is larger than the limit of {limit // MEGABYTE} MB")
