"""A run's name depends on just the keys that declare an effect on its result."""

import pytest
import yaml

from pgdot.config.schema import RUN_KEYS, Effect, Settings, keys_with
from pgdot.config.source import CONF_DIR
from pgdot.results.identity import family, run_name

CONFIG = {"problem": {"name": "rows", "kind": "table"}, "optimizer": {"name": "adam"}, "seed": 0}


@pytest.mark.parametrize("key", Settings.model_fields)
def test_each_key_declares_one_effect(key):
    effects = [one for one in Settings.model_fields[key].metadata if isinstance(one, Effect)]
    assert len(effects) == 1


def test_each_key_of_the_config_file_is_declared():
    keys = yaml.safe_load((CONF_DIR / "config.yaml").read_bytes()).keys() - {"defaults", "hydra"}
    assert keys <= Settings.model_fields.keys()


@pytest.mark.parametrize("key", RUN_KEYS)
def test_a_key_with_an_effect_makes_another_run(key):
    changed = CONFIG | {key: 7}
    assert run_name(changed) != run_name(CONFIG)
    assert (family(changed) == family(CONFIG)) == (key in ("epochs", "steps"))


@pytest.mark.parametrize(
    ("key", "value"),
    [*dict.fromkeys(keys_with(Settings, Effect.NONE), 7).items(), ("skip_test", False)],
)
def test_a_key_without_an_effect_or_with_its_default_does_not(key, value):
    assert run_name(CONFIG | {key: value}) == run_name(CONFIG)


def test_the_parts_that_count_in_part_are_those_that_the_identity_knows():
    parts = {
        "trainer": {"precision": 16},
        "callbacks": {"swa": {"_target_": "a.b"}},
        "record": [{"name": "x"}],
    }
    assert parts.keys() == keys_with(Settings, Effect.IN_PART).keys()
    assert len({run_name(CONFIG | {key: value}) for key, value in parts.items()}) == 3


@pytest.mark.parametrize(("kind", "counts"), [("table", False), ("dataset", True)])
def test_a_plug_ins_argument_counts_though_a_table_has_a_key_of_that_name(kind, counts):
    names = {
        run_name(CONFIG | {"problem": {"name": "rows", "kind": kind, "file": file}})
        for file in ("a.csv", "b.csv")
    }
    assert (len(names) == 2) == counts
