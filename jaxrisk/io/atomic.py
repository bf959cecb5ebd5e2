"""Writing a file so that it is either whole or as it was."""

import os
import secrets
import stat
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, beside the file, then move it into place.

    An existing file keeps its permissions, and a symbolic link keeps pointing at it. A device or a
    pipe cannot be replaced, and is written to directly.
    """
    name, data = os.fspath(path), content.encode() if isinstance(content, str) else content
    try:
        check_writable(name)
        if _is_device(name):
            Path(name).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(name)), data)
    except OSError as error:
        raise type(error)(f"cannot write {name!r}: {error.strerror or error}") from None


def check_writable(name: str) -> None:
    """Raise an OSError if a file cannot be written. Its message is the reason, without the name."""
    target = Path(os.path.realpath(name))
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise IsADirectoryError("it is a folder")
    if _is_device(name):
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {str(target.parent)!r}")
    for path, subject in ((target, "it"), (target.parent, "its folder")):
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(f"{subject} is read-only")


def _is_device(name: str) -> bool:
    """Whether the path exists but is no regular file, like a pipe or /dev/stdout."""
    return os.path.exists(name) and not os.path.isfile(name)


def _replace(target: Path, data: bytes) -> None:
    """Write the data to a draft beside the target, flush it to disk, and rename it."""
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
