import os

# They stop, kill and trace processes with POSIX signals and tools.
collect_ignore = (
    []
    if os.name == "posix"
    else [
        "test_failures.py",
        "test_freezes.py",
        "test_machines.py",
        "test_pool.py",
        "test_other_rays.py",
    ]
)
