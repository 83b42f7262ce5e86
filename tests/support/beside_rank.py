"""``escape.step(function)`` on one of two ranks, each with half of every batch."""

import copy
import os

import pytorch_lightning as pl
import torch
import torch.distributed.checkpoint as dcp
from support import fits
from support.beside import Run, noisy_network
from support.ranks import be_a_rank
from support.stuck import QUICK, decided, in_trial, network
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import pgdot
from pgdot import PerturbOnPlateauCallback
from pgdot.optim.backend import shards
from pgdot.stuck.replay.interception import is_extra_call
from pgdot.stuck.replay.snapshot import map_tensors

MOVES = ["resample", "restart"]


class Half(Run):
    rank, fails = 0, None

    def batch(self):
        return [part[self.rank :: 2] for part in super().batch()]

    def loss(self):
        is_due = self.rank == 1 and is_extra_call() and self.escape.extra_steps == 12
        assert not (is_due and self.fails == "before forward")
        loss = super().loss()
        assert not (is_due and self.fails == "before backward")
        return loss


def outcome(run, steps):
    run.run(steps - run.steps)
    state = [dict(run.net.state_dict()), [param.grad for param in run.net.parameters()]]
    trials = list(map(tuple, run.escape.trials)) if run.escape else []
    return {"state": map_tensors(state, lambda t: shards.whole(t).clone()), "trials": trials}


def sharded(net):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(net[0], mesh=mesh)
    return fully_shard(net, mesh=mesh)


def zero(params):
    return ZeroRedundancyOptimizer(params, torch.optim.Adam, lr=0.02)


KINDS = {
    "DDP": (lambda net: DistributedDataParallel(net, gradient_as_bucket_view=True), None),
    "ZeRO": (DistributedDataParallel, zero),
    "FSDP2": (sharded, None),
}


def in_lightning(rank, dead, *callbacks):
    os.environ.update(LOCAL_RANK=str(rank), NODE_RANK="0", WORLD_SIZE="2")
    module = fits.Module(dead)
    torch.manual_seed(rank)
    strategy = pl.strategies.DDPStrategy(process_group_backend="gloo")
    options = dict(devices=2, strategy=strategy, accumulate_grad_batches=2, gradient_clip_val=1)
    fits.fit(module, 220 if dead else 100, *callbacks, **options)
    trials = [tuple(trial) for callback in callbacks for trial in callback.escape.trials]
    return {"state": dict(module.state_dict()), "losses": module.losses, "trials": trials}


def work(rank, folder):
    Half.rank, found = rank, {}
    for name, (wrap, make) in KINDS.items():

        def half(dead, seed=rank, wrap=wrap, make=make, **options):  # the first rank's seed counts
            net = wrap(network(dead=True) if dead else noisy_network())
            return Half(net=net, dead=dead, make=make, seed=seed, **{"diagnose": False} | options)

        found[name] = outcome(half(True, moves=MOVES), 400)
        found[name, "alone"] = outcome(half(False, escape=False), 100)
        diagnosed = half(True, diagnose=True).until(lambda escape: escape.diagnosis)
        found[name, "diagnosis"] = diagnosed.escape.diagnosis.state_dict()
        found[name, "diagnosed"] = outcome(half(False, diagnose=True), 100)
        on_request = pgdot.diagnose(
            diagnosed.optimizer, diagnosed.net, lambda _, run=diagnosed: run.train(), [0]
        )
        found[name, "on request"] = on_request.not_checked
        for Half.fails in ("before forward", "before backward", None):
            found[name, Half.fails] = outcome(half(False), 100)
    first, second = half(True).until(in_trial).run(23), half(True, seed=7)
    dcp.save({"escape": first.escape}, checkpoint_id=folder / "saved")
    second.net.load_state_dict(first.net.state_dict())
    second.optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    dcp.load({"escape": second.escape}, checkpoint_id=folder / "saved")
    second.steps = first.steps
    found["straight"], found["resumed"] = (outcome(r.until(decided), 270) for r in (first, second))
    for dead in (True, False):
        found["Lightning", dead] = in_lightning(
            rank, dead, PerturbOnPlateauCallback(0, diagnose=False, **QUICK)
        )
    return found | {("Lightning", "alone"): in_lightning(rank, False)}


if __name__ == "__main__":
    be_a_rank(work)
