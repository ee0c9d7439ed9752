"""The package on a second device that refuses mixed tensors and counts launches."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pytest import approx

pytestmark = pytest.mark.skipif(
    not torch.__version__.startswith("2.13"), reason="the strict device needs torch 2.13"
)


@pytest.fixture(scope="module")
def found():
    script = Path(__file__).parent / "strict_scenarios.py"
    return json.loads(subprocess.check_output([sys.executable, script], timeout=500))


def test_the_device_is_strict(found):
    assert found["strict"]


def test_every_scenario_gives_the_answer_of_the_cpu(found):
    assert len(found["answers"]) > 20
    for name, answers in found["answers"].items():
        assert not isinstance(answers, str), f"{name}: {answers}"
        assert answers[1] == approx(answers[0], rel=1e-4, abs=1e-9), name


def test_ten_times_the_outputs_cost_at_most_twice_the_launches_and_waits(found):
    few, many = found["counts"]
    assert all(0 < more <= 2 * less for less, more in zip(few, many, strict=True))
