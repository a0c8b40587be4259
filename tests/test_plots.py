import io
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchspde as ts
from torchspde import plots
from torchspde.calibration.result import Spectra

SCHEME = ts.ExponentialEuler(ts.equations.linear(learn="gain"))


def estimate_of(quantity=None, times=None):
    return ts.MLMC(SCHEME, quantity, times=times, engine="torch")(samples=[60, 40, 30], seed=0)


def blank():
    return Figure().subplots()


def test_a_coarse_field_is_drawn_as_its_smooth_function_over_the_whole_domain():
    field = ts.Field.from_values(torch.tensor([0.0, 1, 0, -1]), ts.Periodic(2.0))
    x, y = plots.field(field, blank()).lines[0].get_data()
    assert (x[0], x[-1]) == (0, 2) and len(x) > 100
    np.testing.assert_allclose(y, np.sin(np.pi * x), atol=1e-6)


def test_plot_methods_make_their_own_pyplot_figure():
    pyplot.switch_backend("agg")
    paths = ts.simulate(SCHEME, 8, 4, samples=30, seed=0, engine="torch")
    ax = paths.plot()
    assert len(ax.lines) == 8 and "8 of 30" in ax.get_title()
    assert ax.figure is pyplot.gcf()
    pyplot.close("all")


def test_few_times_are_curves_and_many_are_a_picture_of_the_first_path():
    times = [n / 32 for n in range(17)]
    paths = ts.simulate(SCHEME, 8, 16, samples=2, seed=0, times=times, engine="torch")
    curves = plots.field(paths[:, :2], blank())
    assert [line.get_label() for line in curves.lines] == ["t = 0", "t = 0.03125"]
    picture = plots.field(paths, blank()).collections[0].get_array()
    np.testing.assert_allclose(picture[:, :-1:64], paths[0].values().detach(), atol=1e-6)


def test_a_very_long_history_is_thinned_but_keeps_its_ends():
    times = torch.arange(5000.0)
    field = ts.Field.from_values(times[:, None].expand(-1, 4), ts.Periodic(), times)
    picture = field.plot(blank()).collections[0].get_array()
    assert len(picture) == 1024 and picture[[0, -1], 0].tolist() == pytest.approx([0, 4999])


def test_the_band_of_a_mean_field_is_two_standard_errors_wide():
    estimate = estimate_of()
    ax = plots.estimate(estimate, blank())
    corners = ax.collections[0].get_paths()[0].vertices
    edges = corners[corners[:, 0] == 0, 1]
    centre, error = estimate.mean.values()[0].item(), estimate.standard_error[0].item()
    assert (edges.min(), edges.max()) == pytest.approx((centre - 2 * error, centre + 2 * error))


def bars_in(ax):
    """The positions, centres and lengths of the error bars, by curve."""
    ends = np.array([bars.get_segments() for bars in ax.collections])
    return ends[..., 0, 0], ends[..., 1].mean(-1), np.ptp(ends[..., 1], axis=-1)


def test_each_entry_of_a_tensor_is_drawn_with_its_error_bar():
    estimate = estimate_of(lambda u: u.spectrum(3))
    _, centres, lengths = bars_in(estimate.plot(blank()))
    np.testing.assert_allclose(centres[0], estimate.mean.detach())
    np.testing.assert_allclose(lengths[0], 4 * estimate.standard_error)


def test_a_tensor_at_several_times_is_drawn_against_time():
    estimate = estimate_of(lambda u: u.spectrum(3), times=[0.25, 0.5])
    times, centres, lengths = bars_in(estimate.plot(blank()))
    assert times.tolist() == [[0.25, 0.5]] * 3
    np.testing.assert_allclose(centres.T, estimate.mean.detach())
    np.testing.assert_allclose(lengths.T, 4 * estimate.standard_error)


def test_a_number_is_drawn_as_the_estimates_of_ever_more_levels():
    mlmc = ts.MLMC(SCHEME, lambda u: u.norm() ** 2, engine="torch")
    shorter = [mlmc(samples=[60, 40, 30][:count], seed=0) for count in (1, 2, 3)]
    _, centres, lengths = bars_in(shorter[-1].plot(blank()))
    np.testing.assert_allclose(centres[0], [each.mean.item() for each in shorter])
    np.testing.assert_allclose(lengths[0], [4 * each.sampling_error for each in shorter])


def test_a_field_has_a_small_picture_unless_it_is_empty():
    paths = ts.simulate(SCHEME, 8, 4, samples=2, seed=0, engine="torch")
    assert plots.thumbnail(paths).startswith(b"\x89PNG")
    assert plots.thumbnail(paths[:0]) is None and plots.thumbnail(paths.to("meta")) is None


def test_the_level_plots_show_the_table_and_the_slope_of_the_fitted_rate():
    estimate = estimate_of()
    variance = plots.levels(estimate, Figure()).axes[1]
    points, slope = (line.get_ydata() for line in variance.lines)
    assert list(points) == [level.variance for level in estimate.levels]
    assert math.log2(slope[0] / slope[1]) == pytest.approx(estimate.rates.beta)


@pytest.mark.filterwarnings("error")
def test_diagnostics_are_drawn_even_when_nothing_varies():
    spde = ts.SPDE(ts.Periodic(), decay=1.0)
    diagnostics = ts.MLMC(ts.Milstein(spde), engine="torch").diagnose(4, levels=3, seed=0)
    figure = plots.diagnostics(diagnostics, Figure())
    figure.savefig(io.BytesIO(), dpi=30)
    assert list(figure.axes[2].lines[0].get_ydata()) == [row.cost for row in diagnostics.levels]


def test_a_fit_is_drawn_against_the_observed_spectrum_even_where_that_is_negative():
    k, observed = torch.arange(3.0), torch.tensor([4.0, 1, -0.1])
    spectra = Spectra(k, observed, torch.ones(3), torch.tensor([3.0, 1, 0.5]))
    ax = plots.calibration(SimpleNamespace(spectra=spectra), blank())
    np.testing.assert_array_equal(np.array(ax.lines[0].get_ydata(), float), [4, 1, np.nan])
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), [3, 1, 0.5])
    assert ax.get_yscale() == "log"
