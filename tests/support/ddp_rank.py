"""One of two data-parallel ranks, each with its own data and global seed."""

import torch
from support.optimizers import ALL, THEORY, network, train
from support.ranks import be_a_rank

from pgdot import PGDOT


def work(rank, folder):
    results = {}
    for name, make in ALL.items():
        model = torch.nn.parallel.DistributedDataParallel(network())
        torch.manual_seed(rank)
        # Thresholds that some steps pass and some do not, so that ranks could disagree.
        options = {"f_threshold": 0.0} if name in THEORY else {"grad_threshold": 1.0}
        optimizer = make(model.parameters(), **options)
        results[name] = train(model, optimizer, 20, 100 * rank), optimizer.activity.perturbations
    model = torch.nn.parallel.DistributedDataParallel(network())
    optimizer = PGDOT(model.parameters(), grad_threshold=1.0, cooldown=0, seed=0)
    results["clipped"] = (
        train(model, optimizer, 20, 100 * rank, 0.05),
        optimizer.activity.perturbations,
    )
    return results


if __name__ == "__main__":
    be_a_rank(work)
