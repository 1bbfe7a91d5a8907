"""Run the calibration tests at greater length, such as --scale 10."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

_SCALED = ["tests/sampler", "tests/reducer/test_any_study.py", "tests/store/test_store.py"]


def main() -> int:
    """Run those tests with longer chains and more studies, which tightens each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=10, help="how many times longer than in CI")
    arguments, for_pytest = parser.parse_known_args()
    command = [sys.executable, "-m", "pytest", "-n", "auto", "-m", "", *_SCALED, *for_pytest]
    environment = os.environ | {"CLBART_CALIBRATION_SCALE": str(arguments.scale)}
    return subprocess.call(command, cwd=Path(__file__).parents[2], env=environment)


if __name__ == "__main__":
    sys.exit(main())
