import pytest

from sketchprecond._matrices.memory import total_memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"},
        ),
        ("0::/a/b", {"a/memory.max": 5000, "a/b/memory.max": 1000, "c/memory.max": 1}),
        (
            "3:cpu:/c\n2:memory:/a/b",
            {"memory/a/memory.limit_in_bytes": 1000, "c/memory.max": 1},
        ),
        ("2:memory:/not/mounted", {"memory/memory.limit_in_bytes": 1000}),
        ("0::/", {"memory.max": 1000}),
    ],
)
def test_the_tightest_enclosing_cgroup_counts(membership, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in {"proc/self/cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert total_memory(tmp_path) == 1000
