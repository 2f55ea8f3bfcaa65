"""The limits that a container or a batch system sets through Linux's control groups."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def memory_limits(process: Path = Path("/proc/self")) -> list[int]:
    """The limits in bytes of the process's own control group and of its ancestors."""
    limits = []
    for folder in _folders(process, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # In cgroups v2 and v1.
            with suppress(OSError, ValueError):  # The word "max" means that there is no limit.
                limits.append(int((folder / name).read_text()))
        # In v1, memory.stat also has the limit of parent groups that a container cannot see.
        for line in _lines(folder / "memory.stat"):
            if line.startswith("hierarchical_memory_limit "):
                limits.append(int(line.split()[1]))
    return limits


def cpu_limits(process: Path = Path("/proc/self")) -> list[float]:
    """The same groups' quotas, in cores."""
    limits = []
    for folder in _folders(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                limits.append(int(quota) / int(period))
    return [limit for limit in limits if limit > 0]  # In v1, −1 means that there is none.


def _folders(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's groups and of their ancestors, where they are mounted."""
    groups = {}  # The process's group in each hierarchy, by file system type.
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        if kind not in groups or (kind == "cgroup" and controller not in options):
            continue
        # A container mounts only its own branch of the tree, from `root` down.
        root, point = (field.replace("\\040", " ") for field in mount.split(" ")[3:5])
        yield Path(point)
        if groups[kind].is_relative_to(root):
            steps = groups[kind].relative_to(root).parts
            yield from (Path(point, *steps[: depth + 1]) for depth in range(len(steps)))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
