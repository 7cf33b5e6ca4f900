"""Named arrays and a JSON header in one safetensors file, with a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from ssem_jax.errors import InputError
from ssem_jax.io.files import write_atomically

Arrays = dict[str, np.ndarray]


def write_archive(path: str | Path, kind: str, version: int, header: dict[str, Any], arrays: Arrays) -> None:
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header, allow_nan=False)
    metadata = {"format": f"ssem-jax {kind}", "version": str(version), "header": text, "sha256": digest(text, arrays)}
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def read_archive(path: str | Path, kind: str, newest: int) -> tuple[dict[str, Any], Arrays]:
    content = Path(path).read_bytes()  # in one read, so that a writer's rename cannot mix two versions
    try:
        end = 8 + int.from_bytes(content[:8], "little")
        layout = dict(json.loads(content[8:end]))
        metadata = layout.pop("__metadata__")
        found, version = metadata["format"], int(metadata["version"])
        # safetensors refuses a header past 100 MB, which an old live agent may have, so it gets the layout alone.
        text = json.dumps(layout).encode()
        arrays = safetensors.numpy.load(b"".join([len(text).to_bytes(8, "little"), text, memoryview(content)[end:]]))
    except (ValueError, KeyError, TypeError, safetensors.SafetensorError):
        raise damaged(path, kind) from None
    if found != f"ssem-jax {kind}":
        raise damaged(path, kind)
    check_version(path, kind, version, newest)
    if metadata.get("sha256") != digest(metadata.get("header", ""), arrays):
        raise damaged(path, kind)
    return json.loads(metadata["header"]), arrays


def damaged(path: str | Path, kind: str) -> InputError:
    return InputError(f"{path} is corrupt or is not an ssem-jax {kind} file; it was left as it is, so restore a copy")


def check_version(path: str | Path, kind: str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} is a version {version} {kind} file, and this ssem-jax reads up to {newest}; upgrade it"
        )
    if version < 1:
        raise damaged(path, kind)


def digest(header: str, arrays: Arrays) -> str:
    hashed = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        hashed.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()
