"""A program written against release fe96083. It must never be edited.

``python client.py FOLDER``, run with that release, wrote the other files here.
"""

import copy
import json
import pickle
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import pgdot
from pgdot.cli.main import main
from pgdot.optim import Activity, HistoryLimitError, Occupation, PerturbedOptimizer

NOISE = dict(radius=0.1, grad_threshold=1e9, cooldown=2)
CONSTANTS = dict(ell=1.0, rho=1.0, epsilon=1.0, delta_f=2.0, c=4.0)


def around(base, params, **options):
    return pgdot.Perturbed(base(params, lr=0.01), **NOISE, **options)


def in_groups(params, **options):
    groups = [{"params": params[:1], "cooldown": 4, "counts": "moments"}, {"params": params[1:]}]
    return pgdot.PAGDOT(groups, **NOISE, history=3, **options)


OPTIMIZERS = {
    "PGD": partial(pgdot.PGD, **NOISE),
    "PAGD": partial(pgdot.PAGD, **NOISE),
    "PGDOT": partial(pgdot.PGDOT, **NOISE, history=4, ties="split"),
    "PAGDOT": partial(pgdot.PAGDOT, **NOISE, history=None, window=0.05),
    "groups": in_groups,
    "Perturbed-Adam": partial(around, torch.optim.Adam, history=5),
    "Perturbed-RMSprop": partial(around, torch.optim.RMSprop, alpha=2, counts="moments"),
    "Perturbed-SGD": partial(around, torch.optim.SGD, history=3),
    "PGDTheory": partial(pgdot.PGDTheory, **CONSTANTS | {"ell": 4.0}),
    "PGDOTTheory": partial(pgdot.PGDOTTheory, **CONSTANTS | {"c": 1.0}),
    "PAGDTheory": partial(pgdot.PAGDTheory, **CONSTANTS | {"c": 1.0}),
    "PAGDOTTheory": partial(pgdot.PAGDOTTheory, **CONSTANTS | {"c": 1.0}),
}


class SignDescent(PerturbedOptimizer):
    def __init__(self, params, seed):
        rule = dict(history=5, window=1.0, alpha=2.0, ties="left", counts="exact")
        super().__init__(params, {"lr": 0.01, **NOISE, **rule}, seed, True)

    def _descend(self, members, closure, loss):
        for param, options, state, _ in members:
            state["visits"] = state.get("visits", 0) + 1
            param.add_(param.grad.sign(), alpha=-options["lr"] / state["visits"])


def saddle():
    return [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in [(2, 3), 2]]


def train(params, optimizer, steps, with_closure=True):
    def closure():
        optimizer.zero_grad()
        loss = sum(p.cos().sum() for p in params)
        loss.backward()
        return loss

    losses = []
    for _ in range(steps):
        losses.append(optimizer.step(closure) if with_closure else closure())
        if not with_closure:
            optimizer.step()
    view = optimizer.activity
    numbers = [view.steps, view.perturbations, view.last_step, view.terminated]
    numbers += [x for p in params for x in p.flatten().tolist()] + [x.item() for x in losses]
    if view.has_history:
        counts = view.occupation(params[1])
        assert isinstance(view, Activity) and isinstance(counts, Occupation)
        numbers += torch.cat(counts).tolist()
    return [float(number) for number in numbers]


def results():
    found = {}
    for name, make in {**OPTIMIZERS, "subclass": SignDescent}.items():
        found[name] = train(params := saddle(), make(params, seed=3), 16)
        if "Theory" not in name:
            found[f"{name}, no closure"] = train(params := saddle(), make(params, seed=4), 9, False)
            found[f"{name}, stacked"] = train(params := saddle(), make(params, seed=[5, 6]), 9)
    for kind in pgdot.PGD, pgdot.PGDOT:  # with lr=0 and no gradient, a step is the noise alone
        x = torch.zeros(5, requires_grad=True)
        x.grad = torch.zeros(5)
        kind([x], lr=0.0, seed=7).step()
        found[f"noise of {kind.__name__}"] = x.tolist()

    torch.manual_seed(0)
    optimizer = around(torch.optim.Adam, params := saddle())
    found["seed=None"] = train(params, optimizer, 4)
    saved = optimizer.state_dict()
    optimizer.load_state_dict(
        {k: saved[k] for k in ("state", "param_groups", "perturbation", "base")}
    )
    plain = torch.optim.Adam(saddle())
    plain.load_state_dict(saved["base"])
    found["base"] = [x for s in plain.state.values() for x in s["exp_avg"].flatten().tolist()]

    optimizer = pgdot.PGDOT(params := saddle(), history=None, max_history_bytes=200)
    try:
        train(params, optimizer, 9)
    except HistoryLimitError:
        found["limit"] = [optimizer.activity.steps]

    with tempfile.TemporaryDirectory() as folder:
        line = (
            "train -m optimizer=pgdot,adam_ot problem=staircase steps=300 num_seeds=2 logger=none"
        )
        assert main([*line.split(), "device=cpu", f"output_dir={folder}"]) == 0
        for path in Path(folder).glob("*/summary.json"):
            found[path.parent.name] = json.loads(path.read_text())["final_loss"]
    return found


if __name__ == "__main__":
    folder, states, objects = Path(sys.argv[1]), {}, {}
    for name, make in OPTIMIZERS.items():
        for steps in 0, 7:
            optimizer = make(params := saddle(), seed=3)
            if steps:
                train(params, optimizer, steps)
            state = copy.deepcopy({"params": params, "optimizer": optimizer.state_dict()})
            objects[f"{name} after {steps}"] = copy.deepcopy((params, optimizer))
            states[f"{name} after {steps}"] = {**state, "then": train(params, optimizer, 9)}
    torch.save(states, folder / "state_dicts.pt")
    (folder / "optimizers.pickle").write_bytes(pickle.dumps(objects))
    (folder / "results.json").write_text(json.dumps(results()) + "\n")
