"""Writing files and folders so that a kill leaves either the old state or the new one."""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def private_path(path: Path) -> Path:
    return path.with_name(f".{path.name[:80]}.{uuid.uuid4().hex}.partial")


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts refuse this, above all for folders
            raise
    finally:
        os.close(descriptor)


@contextmanager
def stale_as_missing() -> Iterator[None]:
    """NFS has an error of its own for a file that another node has removed or replaced."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        raise FileNotFoundError(errno.ENOENT, error.strerror, error.filename) from error


@stale_as_missing()
def read_shared(path: Path) -> bytes:
    return path.read_bytes()


def make_folder(path: Path) -> None:
    """Unlike `exist_ok`, this does not look again, which a node that remembers a miss would get wrong."""
    with suppress(FileExistsError):
        path.mkdir(parents=True)


@contextmanager
def publishing(path: Path) -> Iterator[Path]:
    """Yield a private path to make a file or folder at, and rename it to `path` on success."""
    private = private_path(path)
    try:
        yield private
        private.replace(path)
    finally:
        remove(private)


def write_atomically(path: Path, *content: bytes | str, durable: bool = False) -> None:
    with publishing(path) as private:
        with private.open("wb") as file:
            file.writelines(part.encode() if isinstance(part, str) else part for part in content)
        if durable:
            flush_to_disk(private)


def remove(path: Path) -> None:
    """Remove a file or folder of ours, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(FileNotFoundError), stale_as_missing():
            path.unlink()


def _as_json(content: object) -> bytes:
    return json.dumps(content, sort_keys=True, default=str).encode()


def digest(content: object) -> str:
    """A short fingerprint of anything that JSON can hold. An iterator has that of a list of its items."""
    if not isinstance(content, Iterator):
        return hashlib.sha256(_as_json(content)).hexdigest()[:24]
    found = hashlib.sha256(b"[")
    for place, item in enumerate(content):
        found.update(b", " * bool(place) + _as_json(item))
    found.update(b"]")
    return found.hexdigest()[:24]


def tail(path: Path, size: int = 1 << 20) -> str:
    """The last bytes of a file, as text."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace")
