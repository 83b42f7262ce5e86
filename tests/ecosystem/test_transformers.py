"""The callback in Hugging Face's real Trainer, on a tiny BERT."""

import copy
import subprocess
import sys
from statistics import fmean

import pytest
import torch
import transformers
from support.stuck import QUICK, assert_identical

import pgdot
from pgdot.stuck.integrations.transformers import STATE_FILE, PerturbOnPlateauCallback
from pgdot.stuck.replay.undo import UndoLog

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:PerturbOnPlateau")


class Counting(transformers.Trainer):
    def compute_loss(self, model, inputs, **options):
        loss = super().compute_loss(model, inputs, **options)
        if not model.training:
            return loss
        self.seen.append(loss.item())
        if self.state.global_step % 20 == 0:
            self.log({"own": loss.item()})
        return loss


def train(
    folder,
    steps,
    *,
    dead=False,
    escape=True,
    resume=None,
    seed=0,
    diagnose=False,
    validation=None,
    kind=Counting,
    before=lambda trainer: None,
    **options,
):
    """Unless ``dead`` or ``diagnose``, the labels are noise, so no trial can win."""
    torch.manual_seed(0)
    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=16)
    config = transformers.BertConfig(vocab_size=8, max_position_embeddings=4, **sizes)
    model = transformers.BertForSequenceClassification(config)
    tokens = torch.randint(8, (4000, 4))
    labels = tokens[:, 0] % 2 if dead or diagnose else torch.randint(2, (4000,))
    if dead:
        torch.nn.init.constant_(model.bert.pooler.dense.bias, -30)  # it saturates the tanh
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=steps,
        gradient_accumulation_steps=2,
        logging_steps=10,
        save_steps=90,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **{"learning_rate": 0.01} | options,
    )
    rows = [{"input_ids": x, "labels": y} for x, y in zip(tokens, labels, strict=True)]
    held_out = [row | {"labels": row["labels"] ^ (validation == "flipped")} for row in rows[:32]]
    trainer = kind(model, arguments, train_dataset=rows, eval_dataset=validation and held_out)
    trainer.seen, callback = [], None
    if escape:
        trainer.add_callback(
            callback := PerturbOnPlateauCallback(trainer, seed, diagnose=diagnose, **QUICK)
        )
    before(trainer)
    trainer.train(resume_from_checkpoint=resume)
    return trainer, callback and callback.escape


def outcome(trainer):
    states = trainer.model.state_dict(), trainer.optimizer.state_dict(), torch.get_rng_state()
    return *states, trainer.seen, trainer.state.log_history[:-1]  # the last has the time


@pytest.mark.parametrize("options", [{}, {"bf16": True, "gradient_checkpointing": True}])
@pytest.mark.exhaustive
def test_a_lost_trial_leaves_no_trace(tmp_path, options):
    trainer, escape = train(tmp_path, 120, **options)
    assert escape.extra_steps >= 30 and [t.reason for t in escape.trials] == ["settled early"]
    assert_identical(outcome(trainer), outcome(train(tmp_path, 120, escape=False, **options)[0]))


def test_it_frees_a_dead_model_and_resumes_in_mid_trial(tmp_path):
    straight, escape = train(tmp_path / "first", 300, dead=True)
    trial = escape.trials[0]
    assert trial.kept and trial.start < 90 and trial.end > 180
    assert fmean(straight.seen[:80]) > 0.6 and fmean(straight.seen[-40:]) < 0.1
    for step in (90, 180):  # while it pushes, and on probation
        folder = tmp_path / f"first/checkpoint-{step}"
        assert (folder / STATE_FILE).exists()
        resumed, again = train(tmp_path / "second", 300, dead=True, resume=str(folder), seed=1)
        assert again.trials == escape.trials
        assert_identical(resumed.model.state_dict(), straight.model.state_dict())


@pytest.mark.exhaustive
def test_the_eval_dataset_decides_and_evaluating_leaves_no_trace(tmp_path):
    trainer, escape = train(tmp_path, 185, dead=True, validation="flipped")
    assert escape.trials[0].reason.startswith("its validation score was")
    alone = train(tmp_path, 185, dead=True, validation="flipped", escape=False)[0]
    assert_identical(outcome(trainer), outcome(alone))
    assert train(tmp_path, 185, dead=True, validation="true")[1].trials[0].kept


@pytest.mark.exhaustive
def test_an_extra_call_overwrites_no_saved_model(tmp_path):
    model = train(tmp_path, 1, escape=False)[0].model
    model.save_pretrained(folder := tmp_path / "saved")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    model.config.note, model.classifier.bias.data = "changed", torch.ones(2)
    UndoLog().run(lambda: model.save_pretrained(folder))
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.exhaustive
def test_it_names_a_collapse_and_leaves_no_trace(tmp_path):
    options = dict(diagnose=True, learning_rate=0.3, lr_scheduler_type="constant")
    with pytest.warns(UserWarning, match="lr_too_high: "):
        trainer, escape = train(tmp_path, 400, **options)
    assert "From your first weights" in str(escape.diagnosis) and not escape.trials
    assert_identical(outcome(trainer), outcome(train(tmp_path, 400, escape=False, **options)[0]))


def test_a_checkpoint_made_without_it_resumes(tmp_path):
    train(tmp_path, 2, escape=False)
    trainer, escape = train(tmp_path, 4, resume=True)
    assert len(trainer.seen) == 4 and not escape.trials


def test_it_needs_the_trainer():
    with pytest.raises(TypeError, match="takes the trainer"):
        PerturbOnPlateauCallback(0)


@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("pgdot; pgdot.PerturbOnPlateau", {"transformers", "pytorch_lightning", "lightning"}),
        ("pgdot.stuck.integrations.transformers", {"pytorch_lightning", "lightning"}),
    ],
)
@pytest.mark.exhaustive
def test_no_trainer_is_loaded_unasked(module, absent):
    command = [sys.executable, "-c", f"import {module}; import sys; print(*sys.modules)"]
    assert not absent & set(subprocess.check_output(command, text=True).split())


def test_diagnose_trainer_names_the_cause_at_once_and_training_is_as_without_it(tmp_path):
    reports, options = [], dict(diagnose=True, learning_rate=0.3, lr_scheduler_type="constant")

    def diagnose(trainer):
        reports.append(pgdot.diagnose_trainer(trainer))

    diagnosed, _ = train(tmp_path, 12, before=diagnose, **options)
    found = copy.deepcopy(outcome(diagnosed))
    assert reports[0].causes[0] == "lr_too_high"
    assert_identical(found, outcome(train(tmp_path, 12, **options)[0]))


def test_a_trainer_without_the_private_methods_trains_plainly_with_a_warning(tmp_path):
    class Changed(transformers.Trainer):
        def __getattribute__(self, name):
            if name == "_save_optimizer_and_scheduler":
                raise AttributeError(name)
            return super().__getattribute__(name)

    with pytest.warns(UserWarning, match="no Trainer._save_optimizer_and_scheduler"):
        trainer, escape = train(tmp_path, 3, kind=Changed, save_strategy="no")
    assert escape is None
    assert trainer.state.global_step == 3
