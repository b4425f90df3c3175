from datetime import datetime, timedelta

import numpy as np
import pytest
from reference import shared
from scipy.stats import wasserstein_distance

from negawatt.market import MeterSeries, read_meter
from negawatt.market.minutes import HybridModel, MarkovModel, NeuralModel, similarity, variability
from negawatt.market.tariffs import load_tariff

TARIFF = load_tariff("kepco-industrial-b-hv-a-2013")
START = datetime(2006, 12, 17, tzinfo=TARIFF.tz)
MINUTE, QUARTER, WEEK = timedelta(minutes=1), timedelta(minutes=15), timedelta(days=7)


def series(kw, interval=MINUTE):
    return MeterSeries(start=START, interval=interval, kwh=kw * (interval / timedelta(hours=1)), tz=TARIFF.tz)


def test_ksi_is_the_earth_movers_distance_over_the_critical_area():
    random = np.random.default_rng(1)
    first, second = random.normal(0, 1, 400), random.normal(0.3, 1.5, 900)
    area = 1.63 / 20 * np.ptp(np.concatenate([first, second]))
    assert similarity(first, second).ksi_percent == pytest.approx(
        100 * wasserstein_distance(first, second) / area
    )


def test_over_counts_only_what_passes_the_threshold():
    score = similarity([0] * 50 + [1] * 50, [0] * 80 + [1] * 20)
    assert (score.ksi_percent, score.over_percent) == pytest.approx((100 * 0.3 / 0.163, 100 * 0.137 / 0.163))
    assert similarity([0] * 50 + [1] * 50, [0] * 60 + [1] * 40).over_percent == 0


def test_the_markov_model_recovers_a_chains_spread_and_memory():
    flat = series(np.full(2000, 100.0), QUARTER)
    source = MarkovModel.assumed(deviation=0.05, correlation=0.8).generate(flat, keep_means=False)
    assert source.kw.std() == pytest.approx(5, rel=0.05)
    measured = variability(source).ravel()
    copy = MarkovModel.fit(source).generate(flat, seed=1, keep_means=False).kw / 100 - 1
    assert copy.std() == pytest.approx(measured.std(), rel=0.05)
    memory = [np.corrcoef(each[1:], each[:-1])[0, 1] for each in (measured, copy)]
    assert memory[0] == pytest.approx(memory[1], abs=0.03)


def test_the_network_learns_a_shape_that_depends_on_the_load():
    means = np.random.default_rng(2).uniform(20, 100, (400, 1))
    source = series((means + (means - 60) ** 2 / 200 * np.linspace(-1, 1, 15)).ravel())
    learnt = NeuralModel.fit(source, TARIFF).generate(source.resample(QUARTER), keep_means=False)
    assert np.abs(learnt.kw - source.kw).mean() < 0.1


def test_the_models_train_on_two_weeks_of_a_household_and_are_scored_on_the_third():
    path = shared("data/uci_household_2006-12_1min.csv.gz")
    household = read_meter(path, tz="Asia/Seoul", column="Global_active_power", unit="kW", stamp="start")
    training, third = (
        household.between(START, START + 2 * WEEK),
        household.between(START + 2 * WEEK, START + 3 * WEEK),
    )
    quarters = third.resample(QUARTER)
    hybrid = HybridModel.fit(training, TARIFF)
    assert (type(hybrid.billed), type(hybrid.unbilled)) == (MarkovModel, NeuralModel)
    made = [model.generate(quarters) for model in (hybrid, hybrid.billed, hybrid.unbilled)]
    billed = np.repeat([rate.demand_billed for rate in TARIFF.rates(quarters.start, len(quarters))], 15)
    np.testing.assert_array_equal(made[0].kw, np.where(billed, made[1].kw, made[2].kw))
    without_variation = similarity(variability(third), np.zeros(len(third))).ksi_percent
    for each in made:
        np.testing.assert_allclose(each.resample(QUARTER).kw, quarters.kw)
        assert np.nanmin(each.kw) >= 0
        assert similarity(variability(third), variability(each)).ksi_percent < without_variation


@pytest.mark.parametrize(
    ("load", "message"),
    [(series(np.ones(200), QUARTER), "one-minute readings"), (series(np.ones(200)), "at least a day")],
)
def test_training_needs_enough_minutes(load, message):
    with pytest.raises(ValueError, match=message):
        MarkovModel.fit(load)
