"""Small versions of the studies in experiments/calibrate_*.py."""

import json
import sys

import numpy as np
import pytest

from experiments import (
    calibrate_coverage,
    calibrate_modes,
    calibrate_network,
    calibrate_noise,
    calibrate_sea,
)
from experiments.calibrate_shared import Output


def assert_within(result, truth, width):
    """Each 99.9% interval holds the truth, and spans less than `width` times it."""
    assert result.converged and not result.warnings
    for name, value in truth.items():
        lower, upper = (end.numpy() for end in result.interval(name, 0.999))
        assert np.all((lower < value) & (value < upper) & (upper - lower < width * value)), result


def test_the_amplitude_and_the_exponent_are_recovered_from_a_factor_of_3_away(tmp_path):
    found, result = calibrate_noise.study(300, 16, (512, 256), starts=[(3, 3)])
    assert_within(result, {"noise.amplitude": 0.25, "noise.b": 0.25}, 0.6)
    assert found["fits"][0]["finest"][0] < 512
    Output("noise", tmp_path).draw(lambda *axes: calibrate_noise.draw(found, result, *axes), 3)


def test_free_variances_are_recovered_with_the_gain(tmp_path):
    found, result = calibrate_modes.study(4, 500, (256, 256), gain=0.5)
    assert_within(result, {"noise.q": calibrate_modes.true_q(4), "reaction.gain": 0.5}, 2)
    Output("modes", tmp_path).draw(lambda *axes: calibrate_modes.draw(found, result, *axes), 2)


def test_a_network_moves_towards_the_double_well(tmp_path):
    found = calibrate_network.study(snapshots=1000, steps=300, levels=[(16, 32)])
    before = np.array(found["start"]) - calibrate_network.double_well(np.array(found["u"]))
    assert found["error_rms"] < 0.8 * np.sqrt(np.mean(before**2))
    Output("network", tmp_path).draw(lambda *axes: calibrate_network.draw(found, *axes), 2)


def test_intervals_from_correlated_records_have_the_right_width(tmp_path, monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["", "--sets", "4", "--only", "record", "--out", str(tmp_path)]
    )
    calibrate_coverage.main()
    found = json.loads((tmp_path / "calibrate_coverage.json").read_text())
    for case in ("Likelihood, record", "MomentLoss, record"):
        # True intervals give 0.6. Four sets are worth about 8 values, which scatter it by 25%.
        errors = calibrate_coverage.errors_of(case, found[case])
        assert 0.2 < np.sqrt(np.mean(errors**2)) < 1.1
        assert all(trial["converged"] for trial in found[case])


def test_a_synthetic_sea_is_forecast_as_well_as_its_own_model_allows(tmp_path):
    xarray = pytest.importorskip("xarray")
    random, n = np.random.default_rng(0), np.arange(12)
    k = 2 * np.pi / calibrate_sea.DOMAIN.length * n
    decay, q = 0.05 * k**2 + 0.3 + 0.2j * k, 0.1 * (1 + k**2) ** -1.5
    added = q * -np.expm1(-2 * decay.real) / (2 * decay.real) / calibrate_sea.DOMAIN.length
    modes = random.normal(size=(160, 12, 2)) @ [1, 1j] * np.sqrt(added / np.where(n, 2, 1))
    for month in range(1, 160):
        modes[month] += np.exp(-decay) * modes[month - 1]
    seasons = 4 + 2 * np.cos(np.arange(160) * np.pi / 6)[:, None]
    values = np.fft.irfft(modes, 36, norm="forward") + seasons
    months = np.arange("2008-01", "2021-05", dtype="datetime64[M]").astype("datetime64[ns]")
    coords = {"time": months, "lat": [-56.0], "lon": np.arange(0.0, 360, 10)}
    xarray.DataArray(values[:, None], coords, name="sst").to_netcdf(tmp_path / "sea.nc")

    values = calibrate_sea.read(tmp_path / "sea.nc")
    found, result, held_out = calibrate_sea.study(values)
    # Means of 8 years leave 7/8 of the variance in those years, and 9/8 in later ones.
    best = np.sqrt(added @ np.where(n, 2, 1))
    assert found["months"] == [96, 32] and found["converged"]
    assert found["claimed_error"] == pytest.approx(best * (7 / 8) ** 0.5, rel=0.07)
    assert found["error"]["model"] == pytest.approx(best * (9 / 8) ** 0.5, rel=0.12)
    assert found["error"]["model"] < found["error"]["persistence"] < found["error"]["climatology"]
    assert found["coverage"] == pytest.approx(0.853, abs=0.06)
    assert found["values"]["decay.velocity"] == pytest.approx(0.2, abs=0.06)
    later_changed = values + (np.arange(128) >= 96)[:, None]
    assert (calibrate_sea.anomalies(later_changed) == calibrate_sea.anomalies(values))[:96].all()
    Output("sea", tmp_path).draw(lambda *axes: calibrate_sea.draw(result, held_out, *axes), 3)
