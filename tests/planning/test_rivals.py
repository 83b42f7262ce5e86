"""Muon, schedule-free AdamW, and parameter groups."""

import copy
import sys

import check_optimizers
import pytest
import schedulefree
import torch
from compare_runs import differences
from support.command import EXAMPLES, PLUGINS, interrupt, interrupt_fit, weights
from torch import nn
from torch.nn.functional import cross_entropy

import pgdot
from pgdot.planning.param_groups import grouped
from pgdot.problems import seeding
from pgdot.problems.roles import roles_of
from pgdot.rivals import MuonWithAdamW

ROWS = "problem=rows initialization=pytorch problem.own_split=true"
NETWORK = "problem=dataset problem._target_=rivalry.rows initialization=pytorch"
TRAINER = "trainer.gradient_clip_val=99"

needs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")


def roles(module):
    return roles_of(module, dict(module.named_parameters()))


def test_the_roles_in_a_language_model_with_and_without_tied_weights():
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.LayerNorm(4), nn.Linear(4, 9))
    expected = ["embeddings", "hidden", "vectors", "vectors", "vectors", "output", "vectors"]
    assert list(roles(model).values()) == expected
    model[3].weight = model[0].weight
    assert list(roles(model).values()) == [role for role in expected if role != "output"]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@needs_muon
def test_muon_takes_the_steps_of_torchs_two_optimizers(layout):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(3, 2)).to(
        memory_format=layout
    )
    params = list(model.parameters())
    groups = grouped(params, roles(model), {"hidden": {"use_muon": True}}, with_names=False)
    ours = MuonWithAdamW(groups, lr=0.1)
    twins = [params[0].detach().flatten(1).clone(), *(p.detach().clone() for p in params[1:])]
    muon = torch.optim.Muon(twins[:1], 0.1, adjust_lr_fn="match_rms_adamw")
    adamw = torch.optim.AdamW(twins[1:], 0.1, weight_decay=0.1)
    for _ in range(3):
        for param, twin in zip(params, twins, strict=True):
            param.grad = torch.randn_like(param)
            twin.grad = param.grad.reshape(twin.shape).clone()
        ours.load_state_dict(copy.deepcopy(ours.state_dict()))
        for optimizer in (ours, muon, adamw):
            optimizer.step()
    for param, twin in zip(params, twins, strict=True):
        assert torch.equal(param.reshape(twin.shape), twin)


def train_to_the_average(model, optimizer, train, steps):
    """The plain loop that schedule-free's makers prescribe."""
    optimizer.train()
    for _ in range(steps):
        optimizer.zero_grad()
        cross_entropy(model(train.tensors[0]), train.tensors[1]).backward()
        optimizer.step()
    optimizer.eval()


@pytest.mark.parametrize("way", ["", TRAINER])
@pytest.mark.slow
def test_schedule_free_is_scored_and_loaded_at_its_averaged_weights(cli, way):
    line = f"{ROWS} problem.batch_size=100 epochs=6 {way}"
    cli.train(f"{line} optimizer=sgd optimizer.lr=0 output_dir=start", PLUGINS)
    cli.train(f"{line} optimizer=schedule_free", PLUGINS)
    model, (train, val, _) = pgdot.load("start").runs[0].model(), sys.modules["compared"].rows(True)
    optimizer = schedulefree.AdamWScheduleFree(model.parameters(), 0.1)
    train_to_the_average(model, optimizer, train, steps=6)
    torch.testing.assert_close(weights(), model.state_dict(), rtol=1e-3, atol=1e-5)
    expected = cross_entropy(model(val.tensors[0]), val.tensors[1]).item()
    assert cli.run().summary["val_loss"] == pytest.approx([expected], rel=1e-4)

    cli.train(f"{line} optimizer=schedule_free log_every=6 output_dir=seldom", PLUGINS)
    torch.testing.assert_close(weights(), weights("seldom"), rtol=0, atol=0)


@pytest.mark.parametrize("optimizer", [pytest.param("muon", marks=needs_muon), "schedule_free"])
@pytest.mark.parametrize("way", ["block_steps=5", TRAINER])
@pytest.mark.slow
def test_they_resume_exactly(cli, monkeypatch, optimizer, way):
    line = f"{NETWORK} problem.batch_size=8 +model._target_=rivalry.Normed epochs=3"
    line += f" optimizer={optimizer} {way}"
    if way == TRAINER:
        interrupt_fit(cli, monkeypatch, line, 9)
    else:
        interrupt(cli, monkeypatch, line)
    cli.train(line, PLUGINS)
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert differences(cli.folder / "runs", cli.folder / "unbroken") == []


@pytest.mark.parametrize(
    ("words", "moved"),
    [
        ("optimizer=adamw optimizer.param_groups.vectors.lr=0", ["1.weight", "3.weight"]),
        (
            f"optimizer=adam_ot optimizer.radius=0 optimizer.param_groups.hidden.lr=0 {TRAINER}",
            ["1.bias", "3.weight", "3.bias"],
        ),
        (
            "optimizer=sgd optimizer.param_groups.a.params='3.*' optimizer.param_groups.a.lr=0",
            ["1.weight", "1.bias"],
        ),
        (
            "optimizer=sgd optimizer._target_=compared.by_name optimizer.named_parameters=true",
            ["1.bias", "3.bias"],
        ),
    ],
)
@pytest.mark.slow
def test_groups_and_names_reach_the_optimizer(cli, words, moved):
    cli.train(f"{ROWS} {words}", PLUGINS)
    cli.train(f"{ROWS} {words} optimizer.lr=0 output_dir=start", PLUGINS)
    start = weights("start")
    assert [name for name, value in weights().items() if (value != start[name]).any()] == moved


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("optimizer.param_groups.biases.lr=0", "or name it hidden, embeddings, output, vectors"),
        ("optimizer.param_groups.a.params=head", "choose among 1.weight, 1.bias"),
    ],
)
def test_a_group_that_selects_nothing_is_refused(cli, words, message):
    assert message in cli.refusal(f"{ROWS} {words}", PLUGINS)


@needs_muon
def test_the_character_transformer_trains_with_muon(cli):
    limits = " ".join(f"trainer.limit_{stage}_batches=3" for stage in ("train", "val", "test"))
    cli.train(f"problem=characters problem.width=8 optimizer=muon epochs=2 {limits}", EXAMPLES)
    first, second = pgdot.load().metrics.val_loss
    assert second < first


@needs_muon
@pytest.mark.parametrize("way", ["", "num_workers=0"])
@pytest.mark.slow
def test_muon_ends_as_a_loop_with_the_groups_that_its_readme_asks_for(cli, way):
    line = "problem=dataset problem._target_=check_optimizers.data initialization=pytorch loss=mse"
    line += f" +model._target_=check_optimizers.Model optimizer=muon epochs=3 {way}"
    own_group = "optimizer.param_groups.mine.params=3.weight optimizer.param_groups.mine.lr=0"
    assert "no hidden matrix" in cli.refusal(f"{line} {own_group}")  # it came before the role
    cli.train(line)
    seeding.seed_everything(0, "start")
    model, (x, y) = check_optimizers.Model(), check_optimizers.data().tensors
    hidden = model.net[3].weight
    muon = torch.optim.Muon([hidden], 0.01, adjust_lr_fn="match_rms_adamw")
    adamw = torch.optim.AdamW(
        [p for p in model.parameters() if p is not hidden], 0.01, weight_decay=0.1
    )
    for _ in range(3):
        model.zero_grad()
        nn.functional.mse_loss(model(x.double()), y.double()).backward()
        muon.step()
        adamw.step()
    torch.testing.assert_close(weights(), model.state_dict())


def test_a_group_of_hidden_weights_has_the_first_convolution_unless_it_is_muons():
    params, found = ["first", "second"], {"first": "input", "second": "hidden"}
    assert grouped(params, found, {"hidden": {"lr": 0}}, False) == [{"lr": 0, "params": params}]
    assert grouped(params, found, {"hidden": {"use_muon": True}}, False)[1]["params"] == ["second"]


@pytest.mark.parametrize("way", ["", "callbacks=model_checkpoint val_share=0 "])
@pytest.mark.slow
def test_schedule_free_warms_up_and_gets_batch_norm_statistics_for_its_average(cli, way):
    line = f"{NETWORK} +model._target_=rivalry.Normed optimizer=schedule_free optimizer.lr=0.3"
    line += f" optimizer.warmup_steps=0.25 epochs=12 {way}"
    cli.train(f"{line} callbacks.model_checkpoint.monitor=null" if way else line, PLUGINS)
    seeding.seed_everything(0, "start")
    model, (train, test) = sys.modules["rivalry"].Normed(), sys.modules["rivalry"].rows()
    optimizer = schedulefree.AdamWScheduleFree(model.parameters(), 0.3, warmup_steps=3)
    train_to_the_average(model, optimizer, train, steps=12)
    stale = cross_entropy(copy.deepcopy(model).eval()(test.tensors[0]), test.tensors[1]).item()
    with torch.no_grad():
        for _ in range(200):
            model(train.tensors[0])
    expected = cross_entropy(model.eval()(test.tensors[0]), test.tensors[1]).item()
    assert stale != pytest.approx(expected, rel=0.02)
    assert cli.run().summary["test_loss"] == pytest.approx([expected], rel=1e-3)

    saved = [torch.load(path)["state_dict"] for path in cli.folder.glob("runs/*/seed_0/**/*.ckpt")]
    assert len(saved) == (1 if way else 0)
    for state in (weights(), *saved):
        model.load_state_dict({name.removeprefix("net."): value for name, value in state.items()})
        found = cross_entropy(model(test.tensors[0]), test.tensors[1]).item()
        assert found == pytest.approx(expected, rel=1e-3)


def test_muon_says_which_torch_it_needs(cli, monkeypatch):
    monkeypatch.delattr(torch.optim, "Muon", raising=False)
    assert "Muon needs torch 2.9" in cli.refusal("problem=mnist model=cnn optimizer=muon epochs=1")
