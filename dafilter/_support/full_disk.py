"""Tell a run that failed for want of disk from one that its own values made fail."""

import errno
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from dafilter._support.errors import StorageError

Result = TypeVar("Result")

WAITS = (0.1, 0.5, 1.5, 3.0)  # seconds before each further try, in which other runs may free space
_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # some quotas are a limit on each file's size
_COMPLAINT = re.compile(
    r"no space left on device|dis[kc] quota exceeded|\bENOSPC\b|\bEDQUOT\b|database or disk is full"
    r"|not enough space on the disk|file size limit exceeded|\[Errno 27\]|: File too large$"
    r"|no usable temporary directory",
    re.IGNORECASE | re.MULTILINE,
)
_PROBE = 2**13  # bytes; more than a file system keeps beside a file's name


class DiskFullError(StorageError):
    """The disk stayed full. No member or parameter is to blame."""


def complaint_in(text: str) -> str | None:
    """The line in which a program says that the disk is full."""
    found = _COMPLAINT.search(text)
    if found is None:
        return None
    start = text.rfind("\n", 0, found.start()) + 1
    return text[max(start, found.start() - 200) :].splitlines()[0][:400].strip()


def require_room(folder: Path, printed: str = "") -> None:
    """Raise `OSError` if a program has `printed` that the disk is full, or if `folder` is.

    On a full disk a program may be unable to say so, or may not notice that its output was cut.
    """
    complaint = complaint_in(printed)
    if complaint is not None:
        raise OSError(errno.ENOSPC, f'the program said "{complaint}"')
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(os.urandom(_PROBE))
    except OSError as error:
        if error.errno in _CODES:
            error.filename = str(folder)
            raise


def want_of_disk(error: BaseException) -> str | None:
    """What shows that a full disk lies behind this error, if anything does."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    for link in reversed(chain):
        if isinstance(link, OSError) and link.errno in _CODES:
            return _described(link)
        text = str(link)
        if isinstance(link, subprocess.CalledProcessError):
            for printed in (link.stdout, link.stderr):
                if isinstance(printed, bytes):
                    printed = printed.decode(errors="replace")
                text += f"\n{printed}"
        complaint = complaint_in(text)
        if complaint is not None:
            return complaint
    if any(isinstance(link, subprocess.CalledProcessError) for link in chain):
        try:  # what the program said may have gone to the terminal
            require_room(Path(tempfile.gettempdir()))
        except OSError as lack:
            return _described(lack)
    return None


def _described(error: OSError) -> str:
    return f"{error.strerror}: {error.filename}" if error.filename else str(error.strerror)


def with_retries(work: Callable[[], Result], *, is_repeatable: bool = True) -> Result:
    """Do the work again while it fails for want of disk, and at last raise `DiskFullError`."""
    waits = list(WAITS) if is_repeatable else []
    while True:
        try:
            return work()
        except DiskFullError:
            raise
        except Exception as error:
            cause = want_of_disk(error)
            if cause is None:
                raise
            if not waits:
                raise DiskFullError(
                    f"The disk is full, or a quota is used up: {cause}. That is not counted as a "
                    "failure of the model. Free some space, and go on. Programs run in the "
                    "temporary folder, which the environment variable TMPDIR can move."
                ) from error
        time.sleep(waits.pop(0))
