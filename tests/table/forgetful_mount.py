"""A FUSE view of a folder that is as slow to see news as NFS is. Each MPI rank counts as a node.

python forgetful_mount.py FOLDER MOUNT_POINT SECONDS
"""

import errno
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import mfusepy

STAT = ("st_mode", "st_nlink", "st_size", "st_uid", "st_gid")


def node():
    with suppress(OSError, TypeError):
        environment = Path(f"/proc/{mfusepy.fuse_get_context()[2]}/environ").read_bytes()
        return re.search(rb"\b(?:PMI_RANK|NODE)=(\w+)", environment)[1]
    return b"0"


class Forgetful(mfusepy.Operations):
    use_ns = True

    def __init__(self, root, seconds):
        self.root, self.seconds = root, seconds
        self.misses, self.listings, self.seen = {}, {}, set()

    def changed(self, path):
        """A node knows of its own changes at once."""
        self.misses = {key: end for key, end in self.misses.items() if key != (node(), path)}
        self.listings.pop((node(), str(Path(path).parent)), None)
        self.seen.discard((node(), path))

    def getattr(self, path, fh=None):
        if self.misses.get(key := (node(), path), 0) > time.monotonic():
            raise OSError(errno.ENOENT, "remembered")
        try:
            found = os.lstat(self.root + path)
        except FileNotFoundError:
            self.misses[key] = time.monotonic() + self.seconds
            raise
        times = {f"st_{kind}time": getattr(found, f"st_{kind}time_ns") for kind in "amc"}
        return {name: getattr(found, name) for name in STAT} | times

    def readdir(self, path, fh):
        if self.listings.get(key := (node(), path), (0,))[0] < time.monotonic():
            names = [entry.name for entry in os.scandir(self.root + path)]
            self.listings[key] = time.monotonic() + self.seconds, names
        return [".", "..", *self.listings[key][1]]

    def open(self, path, flags):
        """The first read of each chunk and piece finds a handle that has gone stale."""
        if re.search(r"/c/.*\d$|/pieces/\d", path) and (key := (node(), path)) not in self.seen:
            self.seen.add(key)
            return os.open(os.devnull, os.O_RDONLY)
        return os.open(self.root + path, flags)

    def read(self, path, size, offset, fh):
        if os.path.sameopenfile(fh, NOTHING):
            raise OSError(errno.ESTALE, "stale")
        return os.pread(fh, size, offset)

    def create(self, path, mode, flags=None):
        self.changed(path)
        return os.open(self.root + path, os.O_RDWR | os.O_CREAT, mode)

    def write(self, path, data, offset, fh):
        return os.pwrite(fh, data, offset)

    def release(self, path, fh):
        return os.close(fh) or 0

    def truncate(self, path, length, fh=None):
        return os.truncate(self.root + path, length) or 0

    def mkdir(self, path, mode):
        Path(self.root + path).mkdir(mode)
        return self.changed(path) or 0

    def unlink(self, path):
        Path(self.root + path).unlink()
        return self.changed(path) or 0

    def rmdir(self, path):
        Path(self.root + path).rmdir()
        return self.changed(path) or 0

    def rename(self, old, new):
        Path(self.root + old).rename(self.root + new)
        self.misses = {
            key: end for key, end in self.misses.items() if key[0] != node() or not key[1].startswith(new)
        }
        return self.changed(old) or self.changed(new) or 0

    def link(self, target, source):
        os.link(self.root + source, self.root + target)
        return self.changed(target) or 0

    def statfs(self, path):
        found = os.statvfs(self.root)
        return {name: getattr(found, name) for name in ("f_bsize", "f_frsize", "f_blocks", "f_bavail")}

    def fsyncdir(self, path, datasync, fh):
        raise OSError(errno.EINVAL, "not for folders")


if __name__ == "__main__":
    NOTHING = os.open(os.devnull, os.O_RDONLY)
    folder, point, seconds = sys.argv[1:]
    uncached = {"attr_timeout": 0, "entry_timeout": 0, "negative_timeout": 0}
    mfusepy.FUSE(Forgetful(folder, float(seconds)), point, foreground=True, nothreads=True, **uncached)
