"""One seed of a user's model trains as in a plain loop."""

import pandas as pd
import pytest
import torch
from support.command import PLUGINS, final_x, metrics
from torch.utils._python_dispatch import TorchDispatchMode

from pgdot.training.plain_loop import PlainLoop

SMALL = "problem=rows initialization=pytorch +model._target_=compared.Watcher problem.batch_size=20"
SMALL += " epochs=2"


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("target", ["torch.optim.Adam", "pytorch_optimizer.Tiger"])
def test_the_optimizer_holds_the_models_parameters_and_nothing_is_copied(cli, monkeypatch, target):
    step, seen = PlainLoop.step, Operators()

    def watched(self, evaluator):
        held = self.optimizers[0].param_groups[0]["params"]
        assert list(map(id, held)) == list(map(id, evaluator.state.modules.parameters()))
        if evaluator.step != 2:
            return step(self, evaluator)
        with seen:
            return step(self, evaluator)

    monkeypatch.setattr(PlainLoop, "step", watched)
    cli.train(f"{SMALL} optimizer=sgd optimizer._target_={target}", PLUGINS)
    assert "addmm" in seen.names
    assert not seen.names & {"clone", "copy_", "equal", "cat", "stack"}


@pytest.mark.parametrize(
    "line",
    [
        "optimizer=sgd optimizer._target_=rivalry.LooksAhead",
        "optimizer=sgd optimizer._target_=rivalry.Rebinds",
        "optimizer=sgd optimizer._target_=rivalry.Checks",
        "optimizer=pgdot optimizer.grad_threshold=9 optimizer.cooldown=2",
        "optimizer=pagd optimizer.grad_threshold=9 optimizer.cooldown=2",
        "optimizer=adam_ot optimizer.grad_threshold=9 optimizer.cooldown=2 scheduler=cosine",
        "optimizer=schedule_free",
    ],
)
def test_a_seed_alone_has_the_steps_the_noise_and_the_log_that_it_has_beside_another(cli, line):
    cli.train(f"{SMALL} {line}", PLUGINS)
    cli.train(f"{SMALL} {line} num_seeds=2 output_dir=two", PLUGINS)
    assert cli.run().summary["stepped"] == "plain loop"
    torch.testing.assert_close(final_x(cli.run())[0], final_x(cli.run("two"))[0])
    beside = metrics(cli.run("two")).query("seed == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(metrics(cli.run()), beside, rtol=1e-4)
