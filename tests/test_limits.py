"""The memory that a process can get, read from mock-ups of /proc and /sys."""

import pytest

from detkit_cy._limits import available_memory

FREE, SWAP = 6_144_000, 2_048_000
V1_STAT = "total_rss 500\ntotal_cache 4000\ntotal_shmem 1500\ntotal_swap 300"
V2_STAT = "anon 1000\nfile 3500\nshmem 500"


@pytest.fixture
def available(tmp_path):
    def read(files):
        files = {"proc/meminfo": "MemAvailable: 6000 kB\nSwapFree: 2000 kB", **files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return available_memory(tmp_path)

    return read


def test_without_a_group_it_is_memory_and_swap(available):
    assert available({}) == FREE + SWAP


@pytest.mark.parametrize(
    ("job", "step", "swappiness", "expected"),
    [
        ({"max": 5000, "swap.max": 0}, {"max": "max"}, 60, 3500),
        ({"max": 5000, "swap.max": 900, "swap.current": 200}, {}, 60, 4200),
        ({"max": 5000, "swap.max": 900}, {}, 0, 3500),
        ({"max": 5000, "swap.max": "max"}, {}, 60, 3500 + SWAP),
        ({"max": 5000}, {"swap.max": 100}, 60, 3600),
        ({"swap.max": 100}, {"max": 800}, 60, 900),
        ({"max": "max", "swap.max": 100, "swap.current": 400}, {}, 60, FREE),
        ({"max": 1000, "swap.max": 0}, {}, 60, 0),
    ],
)
def test_version_2(available, job, step, swappiness, expected):
    files = {"proc/self/cgroup": "0::/job/step", "proc/sys/vm/swappiness": swappiness}
    for folder, group in ("job", {"stat": V2_STAT, **job}), ("job/step", step):
        files |= {f"sys/fs/cgroup/{folder}/memory.{key}": group[key] for key in group}
    assert available(files) == expected


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"limit_in_bytes": 7000}, 5000 + SWAP),
        ({"limit_in_bytes": 7000, "swappiness": 0}, 5000),
        ({"limit_in_bytes": 7000, "memsw.limit_in_bytes": 7000}, 4700),
        ({"limit_in_bytes": 7000, "memsw.limit_in_bytes": 9000}, 6700),
        ({"limit_in_bytes": 2**63 - 4096, "memsw.limit_in_bytes": 2**63 - 4096}, FREE + SWAP),
    ],
)
def test_version_1(available, job, expected):
    job = {"stat": V1_STAT, **job}
    files = {f"sys/fs/cgroup/memory/job/memory.{key}": job[key] for key in job}
    assert (
        available({"proc/self/cgroup": "3:cpu:/x\n2:memory:/job/step\n0::/", **files}) == expected
    )


@pytest.mark.parametrize(("limit", "expected"), [("unlimited", FREE + SWAP), (5120, 2048)])
def test_a_limit_on_the_address_space(available, limit, expected):
    limits = f"Max stack size  8388608  unlimited  bytes\nMax address space  {limit}  9999  bytes"
    assert available({"proc/self/limits": limits, "proc/self/status": "VmSize:\t 3 kB"}) == expected
