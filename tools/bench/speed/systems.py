"""The file systems that are compared. Each lives on the scratch folder's disk."""

import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

SIZE = 4 << 30
TIME_LIMIT = 600

System = Callable[[Path], AbstractContextManager[Path]]


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def gc_bytes(mount: Path) -> int:
    return int(json.loads(run("zonal", "status", "--json", mount))["gc_bytes"])


@contextmanager
def host(scratch: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        yield Path(folder)


@contextmanager
def medium(scratch: Path, loop: bool) -> Iterator[tuple[Path, Path]]:
    """A preallocated image, or a loop device on one that does direct I/O; and a mount point."""
    with host(scratch) as folder, ExitStack() as stack:
        device, mount = folder / "image", folder / "mount"
        mount.mkdir()
        with device.open("wb") as image:
            os.posix_fallocate(image.fileno(), 0, SIZE)
        if loop:
            device = Path(run("losetup", "--find", "--show", "--direct-io=on", device).strip())
            stack.callback(run, "losetup", "--detach", device)
        yield device, mount


def zonal(loop: bool = False, options: str = "rw", programs: Path | None = None) -> System:
    mkfs, command = [programs / name if programs else name for name in ("mkfs-zonal", "zonal")]

    @contextmanager
    def system(scratch: Path) -> Iterator[Path]:
        with medium(scratch, loop) as (device, mount):
            run(mkfs, device)
            run(command, "mount", device, mount, "-o", options)
            try:
                yield mount
            finally:
                run(command, "umount", mount)

    return system


def ext4(program: str, loop: bool) -> System:
    @contextmanager
    def system(scratch: Path) -> Iterator[Path]:
        with medium(scratch, loop) as (device, mount):
            run("mkfs.ext4", "-qF", "-E", "nodiscard,lazy_itable_init=0", device)
            run(program, device, mount)
            try:
                yield mount
            finally:
                run("umount", mount)

    return system


SYSTEMS: dict[str, System] = {
    "host": host,
    "zonal": zonal(),
    "zonal with nowriteback": zonal(options="nowriteback"),
    "zonal on loop": zonal(loop=True),
    "ext4 on loop": ext4("mount", loop=True),
    "fuse2fs": ext4("fuse2fs", loop=False),
}
