"""One rank of a sharded model. All ranks see the same batches, so one process is the reference."""

import torch
import torch.distributed as dist
from support.checkpoints import load_distributed, save_distributed
from support.optimizers import ALL, THEORY, flat, network, tensors_in, train
from support.ranks import be_a_rank
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from pgdot import PGDOT, Perturbed
from pgdot.optim.backend import shards

MAX_NORM = 0.05


def model():
    return network(torch.float64)


def build(name, net):
    # A threshold that some steps pass and some do not, so that a shard's norm would be noticed.
    return net, ALL[name](
        net.parameters(), seed=0, **{} if name in THEORY else {"grad_threshold": 1}
    )


def rows():
    """The last layer has one row, so all ranks but the first have an empty shard of it."""
    net, mesh = model(), dist.init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(net[0], mesh=mesh)
    return fully_shard(net, mesh=mesh)


def columns():
    mesh = dist.init_device_mesh("cpu", (dist.get_world_size(),))
    return fully_shard(
        model(), mesh=mesh, shard_placement_fn=lambda p: Shard(1) if p.shape == (1, 4) else None
    )


def partly():
    net = model()
    fully_shard(net[0], mesh=dist.init_device_mesh("cpu", (dist.get_world_size(),)))
    return net


def hybrid():
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicas", "shards"))
    return fully_shard(model(), mesh=mesh)


def tensor_parallel():
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    net = parallelize_module(
        model(), mesh["tensor"], {"0": ColwiseParallel(), "2": RowwiseParallel()}
    )
    return fully_shard(net, mesh=mesh["data"])


LAYOUTS = {2: (rows, columns, partly), 4: (hybrid, tensor_parallel)}


def optimizers_for(layout):
    """All get the usual layout. The others differ in code that the classes of a family share."""
    return list(ALL) if layout is rows else ["PAGDOT", "PAGDOTTheory", "Perturbed-Adam"]


def refusal(action):
    try:
        action()
    except (RuntimeError, ValueError) as error:
        return str(error)


def refusals():
    def fsdp1(net, **options):
        return FullyShardedDataParallel(net, device_id=torch.device("cpu"), **options)

    def wrapped_later():
        optimizer = PGDOT((net := model()).parameters())
        train(fsdp1(net, use_orig_params=True), optimizer, 1)

    def around_adam(params, lr):
        return Perturbed(torch.optim.Adam(params, lr))

    return {
        "ZeRO": [
            refusal(lambda kind=kind: ZeroRedundancyOptimizer(model().parameters(), kind, lr=0.01))
            for kind in (PGDOT, around_adam)
        ],
        "FSDP1": [
            refusal(lambda: PGDOT(fsdp1(model()).parameters())),
            refusal(lambda: around_adam(fsdp1(model(), use_orig_params=True).parameters(), 0.1)),
            refusal(wrapped_later),
        ],
        "stacked seeds": [refusal(lambda: PGDOT(rows()[0].parameters(), seed=[0, 1, 2, 3]))],
    }


def work(rank, folder):
    results = {}
    for layout in LAYOUTS[dist.get_world_size()]:
        for name in optimizers_for(layout):
            net, optimizer = build(name, layout())
            train(net, optimizer, 7)
            save_distributed(net, optimizer, path := folder / f"{layout.__name__}-{name}")
            resumed = build(name, layout())
            load_distributed(*resumed, path)
            results[layout.__name__, name] = {
                "straight": train(net, optimizer, 9, 7),
                "resumed": train(*resumed, 9, 7),
                "perturbations": optimizer.activity.perturbations,
                "stored": sum(
                    shards.local(t).numel() for t in tensors_in([*optimizer.state.values()])
                ),
            }
    if dist.get_world_size() == 2:
        results["refusals"] = refusals()
        results["clipped"] = train(*build("PGDOT", rows()), 16, max_norm=MAX_NORM)
        zero = ZeroRedundancyOptimizer((net := model()).parameters(), torch.optim.Adam, lr=0.01)
        options = dict(radius=0.1, grad_threshold=1, cooldown=2, seed=0)
        results["around ZeRO"] = train(net, Perturbed(zero, **options), 16)
        for name in ALL:
            alone, optimizer = build(name, model())
            train(alone, optimizer, 7)
            net, sharded = build(name, rows())
            for own, param in zip(net.parameters(), alone.parameters(), strict=True):
                own.detach().copy_(shards.split_like(param.detach(), own))
            if "Perturbed" not in name:  # torch's own optimizers cannot
                sharded.load_state_dict(optimizer.state_dict())
                train(net, sharded, 9, 7)
                results["from one process", name] = flat(net)
    return results


if __name__ == "__main__":
    be_a_rank(work)
