"""Figures draw the numbers they are given."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wsurv.rendering import figures
from wsurv.rendering.figures.arms import dashed_by_arm
from wsurv.tests.codes import raises

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

ARMS = dict(levels=("no", "yes"), treatment_name="drug")
LABELS = dict(time_label="Days", value_label="Survival", interval_label="95% CI")
# The treated come first, so that a figure must go by label and not by position.
CURVES = pd.DataFrame(
    dict(
        arm=["yes"] * 3 + ["no"] * 3,
        time=[0, 4, 10, 0, 2, 8],
        estimate=[1, 0.8, 0.8, 1, 0.5, 0.4],
    )
)


@pytest.fixture
def ax():
    return plt.subplots()[1]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def row_labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def marked(ax, marker):
    return [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == marker]


def shaded(band, x, y):
    return any(path.contains_point((x, y)) for path in band.get_paths())


@pytest.mark.parametrize(
    ("end", "most", "expected"),
    [
        (120, 6, [0, 25, 50, 75, 100]),
        (120, 7, [0, 20, 40, 60, 80, 100, 120]),
        (12, 6, [0, 5, 10]),
        (0.3, 4, [0, 0.1, 0.2, 0.3]),
        (5, 6, [0, 1, 2, 3, 4, 5]),
        (0, 6, [0]),
    ],
)
def test_round_times(end, most, expected):
    assert figures.round_times(end, most).tolist() == expected


def test_round_times_stay_within_their_bounds():
    for end in np.geomspace(1e-6, 1e9, 300):
        for most in (2, 3, 6, 11):
            times = figures.round_times(end, most)
            assert 2 <= len(times) <= most and times[-1] <= end


def test_round_times_from_a_later_start():
    assert figures.round_times(100, 6, start=60).tolist() == [60, 70, 80, 90, 100]
    assert figures.round_times(5, 6, start=5).tolist() == [5]
    for start, span in np.random.default_rng(0).lognormal(0, 3, (300, 2)):
        for most in (2, 3, 7):
            times = figures.round_times(start + span, most, start)
            assert 2 <= len(set(times)) <= most and start <= times[0] < times[-1] <= start + span


def many_arms(count):
    """Arm k falls from 1 to 1 - (k + 1) / 20 at time 5. The last arm comes first."""
    rows = [
        (f"d{k}", time, 1 - (time >= 5) * (k + 1) / 20)
        for k in reversed(range(count))
        for time in (0, 5, 10)
    ]
    table = pd.DataFrame(rows, columns=["arm", "time", "estimate"])
    arms = dict(levels=[f"d{k}" for k in range(count)], treatment_name="drug")
    return table.assign(lower=table.estimate - 0.01, upper=table.estimate + 0.02), arms


def test_ten_arms_differ_in_both_colour_and_dashes():
    styles = [dashed_by_arm(code) for code in range(10)]
    assert len({s["color"] for s in styles}) == len({s["linestyle"] for s in styles}) == 10


def test_many_arms_get_error_bars_with_the_limits_of_their_own_times(ax):
    table, arms = many_arms(6)
    figures.curves(table, intervals=table, ax=ax, **arms, **LABELS)
    bars = np.array([collection.get_segments() for collection in ax.collections])
    time = bars[:, :, 0, 0]
    estimate = 1 - (time >= 5) * np.arange(1, 7)[:, None] / 20
    assert_allclose(bars[..., 1], estimate[..., None] + [-0.01, 0.02])
    assert np.unique(time).size == 30
    assert legend(ax) == [*(f"d{k}" for k in range(6)), "95% CI"]


def test_an_arm_keeps_its_colour_in_every_figure(ax):
    table, arms = many_arms(4)
    figures.curves(table, ax=ax, **arms, **LABELS)
    colors = {line.get_ydata()[-1]: line.get_color() for line in ax.lines}
    others = table[table.arm != "d0"]
    drawn = figures.difference(others, **arms, **LABELS)
    assert {line.get_ydata()[-1]: line.get_color() for line in drawn.lines[:3]}.items() < (
        colors.items()
    )
    assert drawn.get_legend().get_title().get_text() == "Compared with d0"
    assert legend(drawn) == ["d3", "d2", "d1"]
    last = others[others.time == 10].set_axis(["ml"] * 3)
    drawn = figures.forest(last, value_label="Ratio", **arms)
    assert {x.get_xdata()[0]: x.get_color() for x in drawn.lines[:-1]}.items() < colors.items()
    assert row_labels(drawn) == ["ml, d3 vs d0", "ml, d2 vs d0", "ml, d1 vs d0"]


def test_causes_differ_by_dashes_and_arms_by_colour(ax):
    relapse = CURVES.assign(cause="relapse", estimate=1 - CURVES.estimate)
    table = pd.concat([relapse, relapse.assign(cause="death", estimate=relapse.estimate / 2)])
    figures.curves(table, ax=ax, **ARMS, **LABELS)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], [0.6, 0.3, 0.2, 0.1])
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"] * 2
    colors = [line.get_color() for line in ax.lines]
    assert colors[0] == colors[1] != colors[2] == colors[3]
    assert legend(ax) == ["drug: no", "drug: yes", "relapse", "death"]


def test_a_later_start_carries_the_value_that_holds_then(ax):
    at_risk = pd.DataFrame(dict(arm=["no", "no", "yes", "yes"], time=[0, 5] * 2, count=range(4)))
    figures.curves(CURVES, start=3, at_risk=at_risk, ax=ax, **ARMS, **LABELS)
    assert ax.lines[0].get_xydata().tolist() == [[3, 0.5], [8, 0.5], [8, 0.4]]
    assert ax.get_xlim()[0] == 3 and ax.get_xticks().tolist() == [5]
    drawn = figures.difference(CURVES[3:], start=3, **LABELS)
    assert drawn.get_xlim()[0] == 3 and drawn.get_ylim()[1] < 0.6


def test_curves_are_right_continuous_steps(ax):
    censored = pd.DataFrame(dict(arm=["no"], time=[3], estimate=[0.5]))
    figures.curves(CURVES, censored=censored, ax=ax, **ARMS, **LABELS)
    (control, treated), names = ax.get_legend_handles_labels()
    assert control.get_xydata().tolist() == [[0, 1], [2, 1], [2, 0.5], [8, 0.5], [8, 0.4]]
    assert treated.get_xydata()[-1].tolist() == [10, 0.8]
    assert control.get_linestyle() != treated.get_linestyle()
    assert marked(ax, "|") == [[[3, 0.5]], []]
    assert legend(ax) == [*names, "Censored"] == ["drug: no", "drug: yes", "Censored"]


def test_an_arm_without_rows_is_refused(ax):
    with pytest.raises(ValueError, match="no rows for the arm 'no'"):
        figures.curves(CURVES[:3], ax=ax, **ARMS, **LABELS)


def test_counts_stand_under_their_times_and_follow_a_zoom(ax):
    at_risk = pd.DataFrame(
        dict(arm=["no"] * 3 + ["yes"] * 3, time=[0, 5, 10] * 2, count=[30, 12.26, 0, 20, 9, 4])
    )
    figures.curves(CURVES, at_risk=at_risk, ax=ax, **ARMS, **LABELS)
    ax.figure.canvas.draw()
    boxes = {text.get_text(): text.get_window_extent() for text in ax.texts}
    assert_array_equal(ax.get_xticks(), [0, 5, 10])
    for arm, counts in {"no": ["30.0", "12.3", "0.0"], "yes": ["20.0", "9.0", "4.0"]}.items():
        for time, count in zip([0, 5, 10], counts, strict=True):
            x, y = boxes[count].get_points().mean(axis=0)
            assert x == pytest.approx(ax.transData.transform((time, 0))[0], abs=1)
            assert boxes[f"drug: {arm}"].containsy(y)
    ax.set_xlim(0, 6)
    assert {text.get_text() for text in ax.texts if not text.get_visible()} == {"0.0", "4.0"}


def test_a_shared_axis_keeps_both_panels_in_view(ax):
    _, (left, right) = plt.subplots(1, 2, sharex=True, sharey=True)
    figures.curves(CURVES, ax=left, **ARMS, **LABELS)
    milder = CURVES.assign(time=CURVES.time / 2, estimate=CURVES.estimate**0.1)
    figures.curves(milder, ax=right, **ARMS, **LABELS)
    assert left.get_ylim()[0] < 0.4 and left.get_xlim()[1] >= 10


def test_probability_axis_has_no_offset_and_no_impossible_ticks(ax):
    figures.curves(CURVES.assign(estimate=CURVES.estimate**1e-4), ax=ax, **ARMS, **LABELS)
    ax.figure.canvas.draw()
    assert ax.yaxis.get_offset_text().get_text() == ""
    ax.set_ylim(-1, 2)
    assert (min(ax.get_yticks()), max(ax.get_yticks())) == (0, 1)


def test_shading_runs_up_to_a_gap_and_resumes_after_it(ax):
    table = pd.DataFrame(dict(time=range(5), estimate=0.0, lower=[-1, -2, np.nan, -3, -3], upper=1))
    figures.difference(table, intervals=table, ax=ax, **LABELS)
    (band,) = ax.collections
    assert [shaded(band, x, -1.5) for x in (0.9, 1.9, 2.5, 3.1, 4.1)] == [0, 1, 0, 1, 0]


def test_thinning_a_million_rows_keeps_the_ends_a_spike_and_the_shape(ax):
    time = np.linspace(0, 1, 1_000_000) ** 2
    estimate = np.sin(6 * time)
    estimate[654_321] = 5
    figures.difference(pd.DataFrame(dict(time=time, estimate=estimate)), ax=ax, **LABELS)
    x, y = ax.lines[0].get_data()
    assert len(x) < 20_000
    assert (x[0], x[-1], y[-1], y.max()) == (0, 1, estimate[-1], 5)
    assert_allclose(y[y < 5], np.sin(6 * x[y < 5]), atol=0.004)


def test_standardized_difference_is_solid_for_a_and_dashed_for_b(ax):
    table = CURVES.assign(by_se_a=CURVES.estimate, by_se_b=4 * CURVES.estimate)
    figures.standardized_difference(
        table, names=("cal", "ml"), treatment_name="drug", time_label="Days", threshold=2, ax=ax
    )
    ends = {line.get_ydata()[-1]: line.get_linestyle() for line in ax.lines}
    assert ends == {0.8: "-", 3.2: "--", 0.4: "-", 1.6: "--", 0: "-", 2: ":"}
    assert legend(ax)[2:4] == ["By the SE of cal", "By the SE of ml"]


def test_balance_shows_the_worst_terms_and_accounts_for_the_rest(ax):
    table = pd.DataFrame(
        dict(before=[0.3, np.nan, 0.9, 0.05, np.inf, 0.2], after=[0, np.nan, 0.01, 0.2, 0, 0.04]),
        index=list("abcdef"),
    )
    figures.balance(table, most=3, ax=ax)
    assert row_labels(ax) == ["d", "e", "c"]
    assert marked(ax, "o") == [[[0.05, 0], [0.9, -2]], [[0.2, 0], [0, -1], [0.01, -2]]]
    [[(x, y)]] = marked(ax, ">")
    assert 0.9 < x < ax.get_xlim()[1] and y == -1
    assert "3 terms not shown: largest 0.300 before, 0.040 after" in ax.get_xlabel()


def test_overlap_mirrors_the_percentages_of_each_arm(ax):
    scores, arm = np.array([0.2, 0.8, 0.2, 0.8]), np.array([1, 1, 0, 0])
    figures.overlap(scores, arm, np.array([4.0, 1, 1, 3]), ax=ax, **ARMS)
    heights = [patch.get_data().values for patch in ax.patches]
    assert [h[h != 0].tolist() for h in heights] == [[50, 50], [80, 20], [-50, -50], [-25, -75]]
    assert legend(ax)[0].startswith("drug: yes (above)")


def test_scores_put_the_control_fit_on_the_x_axis(ax):
    figures.scores(np.array([0.1, 0.5]), np.array([0.2, 0.7]), ax=ax, **ARMS)
    assert marked(ax, "o") == [[[0.1, 0.2], [0.5, 0.7]]]
    assert ax.get_xlabel().endswith("drug: no")


def test_overlap_gives_each_of_several_arms_a_row_on_one_scale(ax):
    scores, arm = np.tile([0.2, 0.8], 3), np.repeat([2, 0, 1], 2)
    weights = np.array([4.0, 1, 1, 3, 1, 1])
    figures.overlap(scores, arm, weights, score_of=2, ax=ax, **many_arms(3)[1])
    data = [patch.get_data() for patch in ax.patches]
    heights = [(d.values - d.baseline)[[0, -1]] for d in data]
    assert_allclose(heights, [[50, 50], [25, 75], [50, 50], [50, 50], [50, 50], [80, 20]])
    assert [text.get_text() for text in ax.texts] == ["d0", "d1", "d2"]
    assert all(d.baseline < t.xy[1] for d, t in zip(data[::2], ax.texts, strict=True))
    assert ax.get_xlabel().endswith("probability of d2")


def test_scores_name_any_pair(ax):
    figures.scores(np.array([0.1]), np.array([0.2]), pair=(1, 3), ax=ax, **many_arms(4)[1])
    assert ax.get_xlabel() == "Probability of d3 vs d1, fitted for d1"
    assert ax.get_ylabel().endswith("d3")


def test_a_difference_of_several_arms_needs_their_levels(ax):
    with pytest.raises(ValueError, match="several arms"):
        figures.difference(CURVES, ax=ax, **LABELS)


def test_many_scores_are_all_counted(ax):
    figures.scores(*np.random.default_rng(0).random((2, 20_000)), ax=ax, **ARMS)
    assert ax.collections[0].get_array().sum() == 20_000


def test_forest_draws_and_prints_each_row(ax):
    table = pd.DataFrame(
        dict(estimate=[0.5, 2], lower=[0.25, 1], upper=[1, np.inf]), index=["$a$", "_b"]
    )
    figures.forest(table, value_label="Ratio", ax=ax)
    assert row_labels(ax) == ["$a$", "_b"]
    assert marked(ax, "s") == [[[0.5, 0], [2, -1]]]
    assert ax.collections[0].get_segments()[0].tolist() == [[0.25, 0], [1, 0]]
    assert marked(ax, ">") == [[[ax.get_xlim()[1], -1]]]
    assert [text.get_text() for text in ax.texts] == ["0.50 (0.25 to 1.00)", "2.00 (1.00 to ∞)"]
    assert ax.get_xscale() == "log"
    assert [text.get_text() for text in ax.get_xticklabels()] == ["0.3", "0.5", "1", "2"]


def test_cross_validation_gives_each_model_its_own_scale(ax):
    loss = np.array([3, 1, 2, np.inf])
    one = pd.DataFrame(dict(model="a", alpha=[1, 0.1, 0.01, 0.001], loss=loss, se=0.1))
    table = pd.concat([one, one.assign(model="b", loss=1000 * loss, se=100)])
    figures.cross_validation(table.assign(chosen=table.alpha == 0.1), ax=ax)
    ticks = dict(zip(row_labels(ax), ax.get_yticks(), strict=True))
    assert_allclose(marked(ax, "D"), [[[0.1, ticks["1.00"]]], [[0.1, ticks["1000"]]]])
    first, second = np.array(marked(ax, "."))[:, 1:, 1]
    assert_allclose(first - 1, second)
    assert_allclose((first - first.min()) / np.ptp(first), [0.5, 0, 1])
    assert [points[0][0] for points in marked(ax, "^")] == [0.001, 0.001]


@pytest.mark.parametrize(
    ("until", "corners"),
    [(5, [[0, 1], [2, 1], [2, 0.5], [5, 0.5], [5, 0.5]]), (1, [[0, 1], [1, 1], [1, 1]])],
)
def test_until_ends_the_axis_and_fits_values_and_counts_to_it(ax, until, corners):
    at_risk = pd.DataFrame(dict(arm=["no"] * 2 + ["yes"] * 2, time=[0, 6] * 2, count=[9, 3, 8, 2]))
    figures.curves(CURVES, until=until, at_risk=at_risk, ax=ax, **ARMS, **LABELS)
    assert ax.lines[0].get_xydata().tolist() == corners
    assert until <= ax.get_xlim()[1] < 1.05 * until
    assert {text.get_text() for text in ax.texts} & set("9382") == {"9", "8"}
    assert figures.difference(CURVES[3:], until=until, **LABELS).lines[0].get_ydata().min() >= 0.5


@pytest.mark.parametrize("until", [0, -1, np.nan, "5", True])
def test_until_must_be_a_later_time(ax, until):
    with raises("bad_option", ValueError, match="after 0"):
        figures.curves(CURVES, until=until, ax=ax, **ARMS, **LABELS)


def test_the_hazard_ratio_over_time_is_labelled_with_ratios(ax):
    logs = np.log([0.5, 1.0, 2.7, 30])
    table = pd.DataFrame(dict(arm="yes", time=range(4), estimate=logs, lower=logs, upper=logs))
    labels = dict(time_label="Days", interval_label="95% CI")
    figures.log_hazard_ratio(table, np.log([1.5]), until=2, ax=ax, **ARMS, **labels)
    assert ax.get_yscale() == "log" and ax.get_ylim()[1] < 30
    assert_allclose(ax.lines[0].get_ydata(), [0.5, 1, 2.7])
    assert_allclose(ax.lines[1].get_ydata(), 1.5)
    assert_allclose([float(text) for text in row_labels(ax)], ax.get_yticks())


def test_weights_over_time_has_the_effective_numbers_that_hold_at_each_tick(ax):
    table = CURVES.assign(mean=1.0, max=1 + CURVES.time, effective=100.4 * CURVES.estimate)
    figures.weights_over_time(table, time_label="Days", ax=ax, **ARMS)
    assert [line.get_ydata()[-1] for line in ax.lines[:4]] == [1, 9, 1, 11]
    assert ax.get_xticks().tolist() == [0, 2, 4, 6, 8, 10]
    assert [text.get_text() for text in ax.texts[1:]] == [
        *("drug: no", "100", "50", "50", "50", "40", ""),
        *("drug: yes", "100", "100", "80", "80", "80", "80"),
    ]


def test_subgroups_show_counts_by_arm_and_mark_rows(ax):
    table = pd.DataFrame(dict(variable=["Overall", "Old", "Old"], level=["", "No", "Yes"]))
    table = table.assign(estimate=1.0, lower=0.5, upper=2.0, marked=[False, False, True])
    table = table.assign(events_0=[3, 1, 2], subjects_0=1000, events_1=[9, 4, 5], subjects_1=20)
    labels = dict(value_label="Ratio", interval_label="CI", log=True, mark_note="Imbalanced")
    figures.subgroups(table[:1], table[1:], {"Old": 0.0004}, ax=ax, **labels, **ARMS)
    lines = pd.Series({i: text.get_text() for i, text in enumerate(ax.texts)})
    lines = lines.groupby([text.xy[1] for text in ax.texts]).agg(list)
    assert lines[-1] == ["Old", "<0.001"]
    assert lines[-2] == ["No", "1 / 1,000", "4 / 20", "1.00 (0.50 to 2.00)"]
    assert lines[-3][:3] == ["Yes †", "2 / 1,000", "5 / 20"]
    assert ax.texts[-1].get_text().startswith("† ")


def test_long_names_and_limits_leave_room_for_the_subgroups_estimates():
    table = pd.DataFrame(dict(variable=["Overall", "Race"], level=["", "Non-Hispanic Black"]))
    table = table.assign(estimate=1.25, lower=[0.5, 1e-5], upper=[2, 95997.59], marked=False)
    table = table.assign(events_0=1189, subjects_0=12763, events_1=1382, subjects_1=12761)
    labels = dict(value_label="Hazard ratio", interval_label="CI", log=True, mark_note="")
    arms = dict(levels=[False, True], treatment_name="Current smoker")
    ax = figures.subgroups(table[:1], table[1:], {"Race": 0.5}, **labels, **arms)
    plt.close(ax.figure)
    assert ax.get_position().width > 0.22
    assert ax.texts[0].get_fontsize() > 7
    assert "1.25 (0.00 to 95,998)" in [text.get_text() for text in ax.texts]


def test_only_drawing_needs_matplotlib():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from wsurv.rendering import figures, summary\n"
        "print(figures.round_times(10)[-1])\n"
        "figures.difference(None, time_label='', value_label='', interval_label='')"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "10.0"
    assert "wsurv[plot]" in run.stderr.splitlines()[-1]
