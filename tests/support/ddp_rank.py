"""One of two data-parallel ranks, each with its own data and global seed: RANK FOLDER."""

import sys
from datetime import timedelta

import torch
import torch.distributed as dist
from support.optimizers import ALL, THEORY, network, train

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    results = {}
    for name, make in ALL.items():
        model = torch.nn.parallel.DistributedDataParallel(network())
        torch.manual_seed(rank)
        # Thresholds that some steps pass and some do not, so that ranks could disagree.
        options = {"f_threshold": 0.0} if name in THEORY else {"grad_threshold": 1.0}
        optimizer = make(model.parameters(), **options)
        results[name] = train(model, optimizer, 20, 100 * rank), optimizer.activity.perturbations
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
