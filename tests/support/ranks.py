"""Run a module as the ranks of one gloo group on loopback."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist


def run_ranks(module, folder, world=2):
    """What the module's function returned on each rank."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(rank), str(world), folder],
            cwd=Path(__file__).parents[1],
            env={**os.environ, "GLOO_SOCKET_IFNAME": loopback},
        )
        for rank in range(world)
    ]
    try:
        assert [rank.wait(600) for rank in ranks] == [0] * world
    finally:
        for rank in ranks:
            rank.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(world)]


def be_a_rank(function):
    rank, world, folder = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), world, rank)
    torch.save(function(rank, folder), folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
