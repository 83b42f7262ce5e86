import numpy as np
import pytest

from pgdot.analysis.stats.intervals import centre
from pgdot.analysis.stats.paired import seeds_needed, verdicts


def simulated(random, shifts, seeds=10):
    """Skewed losses with a part that each seed gives to all, and now and then a divergence."""
    shared = random.normal(0, 1, seeds)

    def results(shift):
        losses = np.exp(shared + shift + random.normal(0, 0.3, seeds))
        return np.where(random.random(seeds) < 0.01, np.inf, losses)

    baseline = results(0)
    return [one.words for one in verdicts([(results(shift), baseline) for shift in shifts])]


@pytest.mark.parametrize("rivals", [1, 5])
@pytest.mark.slow
def test_an_optimizer_is_seldom_called_different_from_itself(rivals):
    random = np.random.default_rng(0)
    repeats = [simulated(random, [0] * rivals) for _ in range(500 // rivals)]
    assert 0 < np.mean([set(words) != {"no clear difference"} for words in repeats]) < 0.06


@pytest.mark.slow
def test_ten_seeds_find_a_clearly_better_and_a_clearly_worse_one():
    random = np.random.default_rng(0)
    repeats = np.array([simulated(random, [-1, 1, 0]) for _ in range(100)])
    assert np.mean(repeats[:, 0] == "better") > 0.8
    assert np.mean(repeats[:, 1] == "worse") > 0.8


def test_holms_correction_on_exact_p_values():
    baseline, gains = np.zeros(10), np.arange(1.0, 11)
    one_loss = np.where(gains == 3, -gains, gains)
    first, second = verdicts([(-gains, baseline), (-one_loss, baseline)])
    assert (first.p_value, first.p_adjusted) == pytest.approx((2 / 1024, 4 / 1024))
    assert (second.p_value, second.p_adjusted) == pytest.approx((10 / 1024, 10 / 1024))
    assert (second.wins, second.losses) == (9, 1)


@pytest.mark.parametrize("comparisons", [1, 3, 12])
def test_the_seeds_that_a_verdict_needs_are_enough_and_fewer_get_none(comparisons):
    def words(seeds):
        return {v.words for v in verdicts([(np.arange(seeds), np.full(seeds, 99))] * comparisons)}

    assert words(seeds_needed(comparisons)) == {"better"}
    assert words(seeds_needed(comparisons) - 1) == {"too few seeds"}


@pytest.mark.parametrize(
    ("rival", "baseline", "words"),
    [
        (np.ones(10), np.full(10, 2), "no test: seeds agree"),
        (np.arange(10) * (1 - 1e-12), np.arange(10), "no clear difference"),
        (np.full(10, np.inf), np.full(10, np.inf), "no clear difference"),
        (np.full(10, np.inf), np.arange(10), "worse"),
    ],
)
def test_copies_of_one_result_rounding_and_divergence(rival, baseline, words):
    assert verdicts([(rival, baseline)])[0].words == words


@pytest.mark.parametrize("count", [6, 10, 25])
def test_the_gains_interval_leaves_out_zero_just_where_the_test_finds_a_difference(count):
    random, found = np.random.default_rng(0), set()
    for gains in random.normal(2 / count**0.5, 1, (40, count)):
        is_different = verdicts([(-gains, 0 * gains)])[0].words != "no clear difference"
        interval = centre(gains)
        assert is_different == (interval.low > 0 or interval.high < 0)
        found.add(is_different)
    assert found == {True, False}
