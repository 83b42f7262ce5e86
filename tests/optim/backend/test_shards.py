"""Real gloo processes on loopback must equal one process."""

import pytest
import torch
from support import sharded_rank
from support.checkpoints import load_distributed
from support.optimizers import ALL, train
from support.ranks import run_ranks
from support.sharded_rank import LAYOUTS, MAX_NORM, build, model, optimizers_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("shards"),  # one worker, so that the ranks run once
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
every = pytest.mark.parametrize("name", ALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("two")


@pytest.fixture(scope="module")
def two(folder):
    return run_ranks(sharded_rank.__name__, folder)


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    return run_ranks(sharded_rank.__name__, tmp_path_factory.mktemp("four"), 4)


def assert_same(found, name, atol=1e-12, **options):
    torch.testing.assert_close(
        found, train(*build(name, model()), 16, **options), rtol=0, atol=atol
    )


@pytest.mark.parametrize(
    ("layout", "name"),
    [(f.__name__, name) for f in (*LAYOUTS[2], *LAYOUTS[4]) for name in optimizers_for(f)],
)
def test_fsdp2_equals_one_process_and_resumes(name, layout, request):
    ranks = request.getfixturevalue(
        "two" if getattr(sharded_rank, layout) in LAYOUTS[2] else "four"
    )
    for found in (rank[layout, name] for rank in ranks):
        assert_same(found["straight"], name)
        assert torch.equal(found["resumed"], found["straight"]) and found["perturbations"]


def test_a_rank_keeps_only_its_shards_history(two):
    assert [rank["rows", "PGDOT"]["stored"] for rank in two] == [4 * 13, 4 * 8]


@every
def test_one_process_resumes_what_two_saved(name, two, folder):
    resumed = build(name, model())
    load_distributed(*resumed, folder / f"rows-{name}")
    assert_same(train(*resumed, 9, 7), name)


@pytest.mark.parametrize("name", [name for name in ALL if "Perturbed" not in name])
def test_two_processes_resume_what_one_saved(name, two):
    assert_same(two[1]["from one process", name], name)


def test_clipping_is_seen_through_on_shards(two):
    # torch 2.9 rounds the norm of shards more coarsely when it clips.
    assert_same(two[1]["clipped"], "PGDOT", atol=1e-7, max_norm=MAX_NORM)


def test_perturbed_around_zero_sees_the_whole_gradient(two):
    for rank in two:
        assert_same(rank["around ZeRO"], "Perturbed-Adam")


def test_other_sharding_is_refused_by_name(two):
    for rank in two:
        for name, messages in rank["refusals"].items():
            assert all(name in str(message) for message in messages), messages
