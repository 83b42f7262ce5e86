import os
import subprocess
import sys
from pathlib import Path

import torch
from support.optimizers import ALL


def test_two_ranks_stay_identical(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "support.ddp_rank", str(rank), tmp_path],
            cwd=Path(__file__).parents[1],
            env={**os.environ, "GLOO_SOCKET_IFNAME": loopback},
        )
        for rank in (0, 1)
    ]
    assert [rank.wait(120) for rank in ranks] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for name in ALL:
        assert torch.equal(first[name][0], second[name][0]), name
        assert first[name][1] == second[name][1] > 0, name
