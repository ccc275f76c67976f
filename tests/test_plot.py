import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skrank import LowRankOutlierDetector, RobustPCA, TraceNormMatrixCompletion, trace_norm_path
from skrank.plot import (
    CellMapDisplay,
    ConvergenceDisplay,
    DecompositionDisplay,
    DistanceDisplay,
    PathDisplay,
    SpectrumDisplay,
)

pyplot = pytest.importorskip("matplotlib.pyplot")
Text = pytest.importorskip("matplotlib.text").Text
rng = np.random.default_rng(0)
X = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 20)) + 0.3 * rng.random((60, 20))
HOLES = np.where(rng.random(X.shape) < 0.3, np.nan, X)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_convergence_curves_share_an_axes_and_end_at_the_proven_gap():
    ax = pyplot.subplots()[1]
    for solver in ("auto", "pg"):
        model = TraceNormMatrixCompletion(alpha=2, solver=solver).fit(HOLES)
        line = ConvergenceDisplay.from_estimator(model, ax=ax).line_
        assert tuple(line.get_xydata()[-1]) == (model.n_iter_, model.dual_gap_)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["auto", "pg"]


@pytest.mark.parametrize("alpha", [2, 1000])
def test_spectrum_even_at_rank_zero(alpha):
    model = TraceNormMatrixCompletion(alpha=alpha).fit(HOLES)
    line = SpectrumDisplay.from_estimator(model).line_
    assert_array_equal(line.get_ydata(), model.singular_values_)
    assert ConvergenceDisplay.from_estimator(model, x="time").ax_.get_xlabel() == "Seconds"


def test_paths():
    model = TraceNormMatrixCompletion().fit(HOLES)
    display = PathDisplay.from_estimator(model)
    drawn = np.concatenate([line.get_ydata() for line in display.lines_])
    assert_array_equal(np.sort(drawn), np.sort(model.path_["error"]))
    assert display.ax_.get_ylabel() == "Held-out mean squared error"
    fits = trace_norm_path(model, HOLES, alphas=[8, 2])
    display = PathDisplay.from_path(fits, HOLES)
    assert_allclose(display.line_.get_ydata(), [fit.score(HOLES) for fit in fits])
    with pytest.raises(ValueError, match="trace_bound='auto'"):
        PathDisplay.from_estimator(fits[0])


def texts(items):
    return [text.get_text() for text in items]


def assert_apart(ax):
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]  # without their leading lines
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_each_kind_of_model_has_its_own_curve_and_name():
    path = {
        "alpha": np.array([4.0, 4, 2, 2]),
        "error": np.array([9.0, 9, 5, 4]),
        "rank": np.array([10, 11, 12, 13]),
    }
    curves = PathDisplay(path | {"kind": np.array(["a", "b_c", "a", "b_c"])}).plot()
    assert [line.get_ydata().tolist() for line in curves.lines_] == [[9, 5], [9, 4]]
    assert texts(curves.ax_.get_legend().get_texts()) == ["a", "b c"]
    assert sorted(texts(curves.ax_.texts)) == ["10", "11", "12", "13"]
    assert_apart(curves.ax_)
    slots = PathDisplay(path | {"kind": np.array(["a", "b", "b", "c"])}).plot()
    assert texts(slots.ax_.get_xticklabels()) == ["a", "b", "c"]


def test_paths_on_one_axes_share_its_ticks():
    ax, model = pyplot.subplots()[1], TraceNormMatrixCompletion()
    for alphas in ([8, 4], [2, 1]):
        PathDisplay.from_path(trace_norm_path(model, HOLES, alphas=alphas), ax=ax)
    assert_allclose(ax.get_xticks()[[0, -1]], [1, 8])


def test_a_pipeline_is_told_to_pass_its_step():
    with pytest.raises(ValueError, match="pipeline's step"):
        PathDisplay.from_estimator(make_pipeline(TraceNormMatrixCompletion()).fit(HOLES))


def test_decomposition_of_a_matrix_and_of_a_row():
    model = RobustPCA().fit(X)
    whole = DecompositionDisplay.from_estimator(model, X)
    assert_allclose(whole.images_[1].get_array(), model.decompose(X)[0])
    last = DecompositionDisplay.from_estimator(model, X, image_shape=(4, 5), row=-1)
    assert_allclose(last.images_[0].get_array(), X[-1].reshape(4, 5))


def test_a_colour_image_is_drawn_in_its_colours():
    model = RobustPCA(alpha=0.1, sparse_alpha=1.0).fit(frames := 100 + 10 * X[:, :18])
    display = DecompositionDisplay.from_estimator(model, frames, image_shape=(2, 3, 3))
    colours = display.images_[1].get_array()[..., :3].ravel()
    low_rank = model.decompose(frames[:1])[0][0]
    assert_allclose(colours, (low_rank - low_rank.min()) / np.ptp(low_rank), atol=1e-6)


def test_a_table_in_unlike_units_is_standardised_and_named():
    frame = pd.DataFrame(X * np.geomspace(1, 1e4, 20)).add_prefix("x")
    model = RobustPCA(center=True, scale=True).set_output(transform="pandas").fit(frame)
    display = DecompositionDisplay.from_estimator(model, frame)
    assert_allclose(display.images_[0].get_array().std(axis=0), 1, atol=0.1)
    assert texts(display.ax_[2].get_xticklabels()) == list(frame)
    assert display.colorbars_[1].ax.get_ylabel() == "Standard deviations of the column"


def test_needs_a_fitted_estimator():
    with pytest.raises(NotFittedError):
        SpectrumDisplay.from_estimator(RobustPCA())


def spoilt_frame():
    frame = pd.DataFrame(X).add_prefix("x").rename(index="row {}".format)
    frame.iloc[41, 3], frame.iloc[7, 5], frame.iloc[7, 0] = 500, -40, np.nan
    return frame, LowRankOutlierDetector(contamination=2 / 60).fit(frame)


def test_cell_map_has_the_worst_rows_and_their_labels():
    frame, detector = spoilt_frame()
    display = CellMapDisplay.from_estimator(detector, frame, max_rows=2, threshold=6)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["row 7", "row 41"]
    assert [label.get_text() for label in display.ax_.get_xticklabels()] == list(frame)
    drawn = np.sign(display.image_.get_array().filled(np.nan))
    assert np.isnan(drawn[0, 0]) and (drawn[0, 5], drawn[1, 3]) == (-1, 1)
    assert np.nansum(np.abs(drawn)) == 2
    with pytest.raises(ValueError, match="LowRankOutlierDetector"):
        CellMapDisplay.from_estimator(RobustPCA().fit(X), X)


@pytest.mark.parametrize(("width", "count"), [(58, 58), (400, 79)])
def test_the_worst_column_of_a_wide_map_is_named(width, count):
    scores = np.zeros((2, width))
    scores[1, 33] = -9
    display = CellMapDisplay(scores, "ab", [f"x{j}" for j in range(width)]).plot()
    names = texts(display.ax_.get_xticklabels())
    assert "x33" in names and abs(len(names) - count) <= 1


def test_the_names_of_outliers_in_one_spot_do_not_collide():
    distances, flagged = np.array([[1.0, 1]] * 5 + [[4, 4]] * 6), np.arange(11) >= 5
    ax = DistanceDisplay(distances, flagged, [f"row {k}" for k in range(11)]).plot().ax_
    assert len(ax.texts) == 5
    assert_apart(ax)


def test_distances_mark_and_name_the_outliers():
    frame, detector = spoilt_frame()
    display = DistanceDisplay.from_estimator(detector, frame)
    assert_allclose(display.outliers_.get_offsets(), detector.distances(frame)[[7, 41]])
    assert [text.get_text() for text in display.ax_.texts] == ["row 41", "row 7"]


@pytest.mark.parametrize("contamination", ["auto", 0.2])
def test_the_cutoff_parts_the_outliers_from_the_inliers(contamination):
    table = np.vstack([X, X[:30] * np.linspace(1, 4, 30)[:, None]])
    detector = LowRankOutlierDetector(contamination=contamination).fit(X)
    display = DistanceDisplay.from_estimator(detector, table)
    (curve,) = (line.get_xydata() for line in display.cutoffs_)
    within, beyond = display.distances.T
    limits = np.interp(np.arctan2(beyond, within), np.arctan2(*curve.T[::-1]), np.hypot(*curve.T))
    ratios = np.hypot(within, beyond) / limits
    assert ratios[display.flagged].min() > 0.99 and ratios[~display.flagged].max() < 1.01


def test_numeric_column_labels_are_kept_and_empty_rows_are_not_drawn():
    frame, detector = spoilt_frame()
    frame = frame.set_axis(range(2001, 2001 + frame.shape[1]), axis=1)
    frame.iloc[0] = np.nan
    display = CellMapDisplay.from_estimator(detector.fit(frame), frame)
    assert display.ax_.get_xticklabels()[0].get_text() == "2001"
    display = DistanceDisplay.from_estimator(detector, frame)
    drawn = len(display.inliers_.get_offsets()) + len(display.outliers_.get_offsets())
    assert drawn == len(frame) - 1
