"""A folder that its group can write stays so, whatever the umask of whoever adds to it."""

import os
import pwd
import shlex
import stat
from contextlib import suppress
from pathlib import Path


def share(path: Path) -> None:
    """Give a new file or folder its folder's group and that group's rights, if it may write."""
    with suppress(OSError):  # not ours, not our group, or a file system without permissions
        folder = os.stat(path.parent)
        # Everybody may write in a sticky folder, such as /tmp, and that shares nothing.
        if not folder.st_mode & stat.S_IWGRP or folder.st_mode & stat.S_ISVTX:
            return
        status = os.lstat(path)
        if stat.S_ISLNK(status.st_mode):
            return
        if status.st_gid != folder.st_gid:
            os.chown(path, -1, folder.st_gid)
        rights = stat.S_IRWXG if stat.S_ISDIR(status.st_mode) else stat.S_IRGRP | stat.S_IWGRP
        if missing := folder.st_mode & rights & ~status.st_mode:
            os.chmod(path, stat.S_IMODE(status.st_mode) | missing)


def locked_out(path: Path, results: Path | None = None) -> str:
    """Says who keeps us out of `path`, which may lie in a `results` folder, and what to do."""
    path = next(each for each in (path, *path.parents) if os.path.exists(each))
    number = os.stat(path).st_uid
    owner = f"user {number}"
    with suppress(KeyError):
        owner = pwd.getpwuid(number).pw_name
    text = f"{path} belongs to {owner}, and its permissions keep you out. Its owner can open it"
    if results is None:
        return f"{text} with `chgrp` and `chmod`."
    return (
        f"{text} to a group of yours with `chmod -R g+rwX {shlex.quote(str(results))}`, after "
        "`chgrp -R` if need be. Or run in a copy of the folder: nothing is recomputed."
    )
