"""A script that writes the variables of a MAT file to standard output, as a .npz archive.

Arguments: the file, the largest dimension, the most bytes, and whether mat-io is installed.
A name that starts with "?" holds the reason why that variable cannot be used.
"""

from __future__ import annotations

import contextlib
import io
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

_NEEDS_EXTRA = 3
_DEEPEST = 8
Named = Iterator[tuple[str, Any]]


def _load(path: str, has_extra: bool) -> dict[str, Any]:
    """Files with objects, and those of version 7.3, need mat-io."""
    variables = None
    if scipy.io.matlab.matfile_version(path)[0] < 2:
        variables = scipy.io.loadmat(path, appendmat=False)
        if "__function_workspace__" not in variables:
            return variables
    if has_extra:
        import matio

        return matio.load_from_mat(path)
    if variables is None or not any(
        isinstance(v, np.ndarray) and _is_data(k, v) for k, v in variables.items()
    ):
        sys.exit(_NEEDS_EXTRA)
    return variables


def _is_data(name: str, value: Any) -> bool:
    return not name.startswith("__") and value.dtype.kind in "iuf" and value.size > 1


def _flatten(name: str, value: Any, largest: int) -> Named:
    kind = getattr(value, "classname", None)
    if name.count(".") > _DEEPEST:
        yield f"?{name}", "is nested too deeply"
    elif kind == "ss" and hasattr(value, "properties"):
        for field, part in _model_parts(value.properties):
            yield from _flatten(f"{name}.{field}", part, largest)
    elif kind is not None:
        yield f"?{name}", f"is a MATLAB {kind} object; convert it with ss(...), and save that"
    elif type(value).__name__ == "MatlabOpaque":
        yield f"?{name}", "is a MATLAB object, which needs the extra iqcore[matlab]"
    elif max(getattr(value, "shape", ()), default=0) > largest:
        yield f"?{name}", f"has shape {value.shape}, and the limit is {largest} rows or columns"
    elif hasattr(value, "toarray"):
        sparse = value.tocsc()
        sparse.check_format()
        yield name, sparse.toarray()
    elif not isinstance(value, np.ndarray):
        yield f"?{name}", "is not a matrix"
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item(), largest)
    elif value.dtype.kind in "biufcU":
        yield name, np.asarray(value)
    else:
        yield f"?{name}", "is a cell or a struct array; save one model in plain variables"


def _model_parts(properties: dict[str, Any]) -> Named:
    """All that bears on the meaning of an ss object."""
    data = properties["Data_"]
    if not hasattr(data, "properties"):
        raise ValueError("an array of ss models; pick one")
    fields = data.properties
    yield from ((letter.upper(), fields[letter]) for letter in "abcde")
    yield "Ts", fields["Ts"]
    for where in ("Input", "Output", "Internal"):
        yield f"{where}Delay", fields["Delay"][where].item()
    for label, texts in (
        ("InputName", properties.get("InputName_")),
        ("OutputName", properties.get("OutputName_")),
        ("StateName", fields.get("StateName")),
        ("TimeUnit", properties.get("TimeUnit_")),
    ):
        if texts is not None and np.size(texts):
            yield label, np.array(["".join(map(str, np.ravel(text))) for text in np.ravel(texts)])


def _limit_memory(most: int) -> None:
    """Where the system allows it, so that a small compressed file cannot fill the memory."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (4 * most, 4 * most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main(path: str, largest: str, most_bytes: str, has_extra: str) -> None:
    _limit_memory(int(most_bytes))
    buffer = io.BytesIO()
    with contextlib.redirect_stdout(sys.stderr), zipfile.ZipFile(buffer, "w") as archive:
        for variable, content in _load(path, has_extra == "1").items():
            if not variable.startswith("__"):
                for name, value in _flatten(variable, content, int(largest)):
                    with archive.open(f"{name}.npy", "w") as member:
                        np.save(member, value, allow_pickle=False)
    sys.stdout.buffer.write(buffer.getbuffer())


if __name__ == "__main__":
    main(*sys.argv[1:])
