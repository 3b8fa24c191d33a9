import pytest

import mijax
from mijax.settings.compute import Compute
from mijax.settings.slurm import ArrayRequest


@pytest.mark.parametrize(
    "stated",
    [
        "tasks=4 gpus=a100:2 time=1-12 mail_type=END exclusive=true",
        ["tasks=4", "gpus=a100:2", "time=1-12", "mail-type=END", "exclusive=True", "nodes=1"],
        {"tasks": 4, "gpus": "a100:2", "time": "1-12", "mail_type": "END", "exclusive": True, "hold": False},
    ],
)
def test_the_ways_to_ask(stated):
    options = {"gpus-per-node": "a100:2", "cpus-per-task": "2", "time": "1-12", "mail-type": "END", "exclusive": True}
    assert Compute(slurm=stated).array() == ArrayRequest(4, 2, 2, 36 * 3600, options)


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 5400), ("2:30", 150), ("4:00:00", 14400), ("1-2:03", 93780), ("UNLIMITED", None)]
)
def test_times_as_sbatch_reads_them(text, seconds):
    assert Compute(slurm={"time": text}).array().seconds == seconds


def test_gpus_are_counted_however_they_are_asked_for():
    assert [Compute(slurm=text).array().gpus for text in ("gres=gpu:v100:4", "gres=gpu", "gpus=0")] == [4, 1, 0]


@pytest.mark.parametrize("stated", [{"comment": "a\ntouch x"}, {"a\ntouch x": 1}, {"wrap": "true"}])
def test_text_cannot_leave_its_line_of_the_batch_script(stated):
    with pytest.raises(mijax.InputError, match="--slurm"):
        Compute(slurm=stated)
