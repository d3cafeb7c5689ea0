"""No figure clips a label, lets two collide or hides data under its legend."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from wsurv.rendering import figures

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

FIGURES = [
    "survival",
    "risk",
    "difference",
    "standardized_difference",
    "balance",
    "overlap",
    "scores",
    "forest",
    "cross_validation",
]
# As mathtext this would not parse, and a legend would skip it for its underscore.
LONG = r"_Médicament $\nope{x$ " + "taken daily with a meal for at least twelve months, dose "


def curve_table(levels, hard):
    time = np.linspace(0, 3650 if hard else 120, 121)
    rates = (4, 0.2) if hard else (0.2, 0.3)
    parts = []
    for level, rate in zip(levels, rates, strict=True):
        estimate = np.exp(-rate * time / time[-1])
        half = 0.1 * np.sqrt(estimate * (1 - estimate))
        count = (1234567.8 * estimate) if hard else (800 * estimate).astype(int)
        columns = dict(estimate=estimate, lower=estimate - half, upper=estimate + half, count=count)
        parts.append(pd.DataFrame(dict(arm=level, time=time, **columns)))
    return pd.concat(parts)


def draw(name, hard, ax=None):
    """Draw a figure from everyday input, or from long names and extreme numbers."""
    rng = np.random.default_rng(0)
    levels = (LONG + "A", LONG + "B") if hard else (0, 1)
    arms = dict(levels=levels, treatment_name=LONG if hard else "qsmk", ax=ax)
    labels = dict(time_label=LONG if hard else "Months", interval_label="95% confidence interval")
    table = curve_table(levels, hard)
    if name in ("survival", "risk"):
        if name == "risk":
            table[["estimate", "lower", "upper"]] = 1 - table[["estimate", "upper", "lower"]]
        return figures.curves(
            table,
            value_label=name.title(),
            intervals=table,
            censored=table[::7] if name == "survival" else None,
            at_risk=table.loc[list(range(0, 121, 6 if hard else 20))],
            **arms,
            **labels,
        )
    walk = rng.normal(size=len(table)).cumsum() / (2 if hard else 8)
    if name == "difference":
        table = table.assign(estimate=walk / 50, lower=walk / 50 - 0.03, upper=walk / 50 + 0.03)
        value = LONG if hard else "Risk difference"
        intervals = table[:121].assign(lower=lambda t: t.lower.mask(t.time.between(900, 1200)))
        return figures.difference(
            table[:121], intervals=intervals[10:110], value_label=value, ax=ax, **labels
        )
    if name == "standardized_difference":
        return figures.standardized_difference(
            table.assign(by_se_a=walk, by_se_b=0.8 * walk),
            names=(LONG + "1", LONG + "2") if hard else ("cal_lin", "ml"),
            treatment_name=arms["treatment_name"],
            time_label=labels["time_label"],
            ax=ax,
        )
    if name == "balance":
        count = 2000 if hard else 12
        table = pd.DataFrame(
            dict(before=rng.exponential(0.1, count), after=rng.exponential(0.02, count)),
            index=[f"{LONG if hard else 'C(education)'}[T.{i}]" for i in range(count)],
        )
        if hard:
            table.iloc[:3] = [[np.inf, 0.3], [np.nan, np.inf], [np.nan, np.nan]]
        return figures.balance(table, ax=ax)
    if name in ("overlap", "scores"):
        score = rng.beta(*((0.4, 0.4) if hard else (4, 10)), 50_000 if hard else 1500)
        score = score.clip(1e-4, 1 - 1e-4)
        if name == "scores":
            return figures.scores(score, score ** rng.lognormal(0, 0.1, len(score)), **arms)
        arm = rng.binomial(1, score)
        return figures.overlap(score, arm, 1 / np.where(arm, score, 1 - score), **arms)
    if name == "forest":
        rows = [[1.39, 1.1, 1.76], [1.0, 0.77, 1.3], [0.98, 0.78, 1.24]]
        index = ["unweighted", "ml", "cal_lin"]
        if hard:
            rows += [[0.02, 0, 4], [35, 0.4, np.inf], [np.nan] * 3, [120, 3, 4800]]
            index = [LONG + str(i) for i in range(len(rows))]
        table = pd.DataFrame(rows, index=index, columns=["estimate", "lower", "upper"])
        return figures.forest(table, value_label="Hazard ratio", ax=ax)
    alpha, parts = np.geomspace(0.2, 0.002, 20), []
    for i in range(12 if hard else 3):
        loss = (1 + 0.02 * np.log(alpha / 0.02 / (1 + i / 4)) ** 2) * (-0.4 + 7 * i**2)
        loss = np.abs(loss) - 0.8 * (i == 0)
        se = 0.01 * np.abs(loss)
        if hard and i % 2:
            loss[-4:], se[-4:] = [1e6, 1e12, np.inf, np.inf], [1e6, 1e12, np.nan, np.inf]
        model = LONG + str(i) if hard else f"propensity, arm {i}"
        chosen = np.arange(len(loss)) == loss.argmin()
        parts.append(pd.DataFrame(dict(model=model, alpha=alpha, loss=loss, se=se, chosen=chosen)))
    return figures.cross_validation(pd.concat(parts), ax=ax)


def drawn_text(figure):
    """List each text that a plain savefig draws, with its extent."""
    found, original = {}, matplotlib.text.Text.draw

    def record(text, renderer):
        original(text, renderer)
        if text.get_visible() and text.get_text():
            found[id(text)] = text.get_text(), text.get_window_extent(renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matplotlib.text.Text, "draw", record)
        figure.canvas.draw()
    return list(found.values())


def assert_legible(figure):
    texts = drawn_text(figure)
    assert len(texts) > 5
    page = figure.bbox.padded(1)
    assert [t for t, box in texts if not (page.contains(*box.p0) and page.contains(*box.p1))] == []
    pairs = combinations([(text, box.padded(-0.5)) for text, box in texts], 2)
    assert [(a, b) for (a, first), (b, second) in pairs if first.overlaps(second)] == []
    for ax in figure.axes:
        others = [other.bbox for other in figure.axes if other is not ax]
        assert not any(t.get_window_extent().count_overlaps(others) for t in ax.texts)
        if legend := ax.get_legend():
            box = legend.get_window_extent()
            assert ax.bbox.contains(*box.p0) and ax.bbox.contains(*box.p1)
            for line in ax.lines:
                if line.get_transform() is ax.transData:
                    assert box.count_contains(ax.transData.transform(line.get_xydata())) == 0


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_of_hard_input_is_legible(name):
    settings = dict(matplotlib.rcParams)
    assert_legible(draw(name, hard=True).figure)
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize(("n_arms", "n_causes", "name"), [(4, 1, LONG), (6, 2, "d")])
def test_many_arms_and_causes_are_legible(n_arms, n_causes, name):
    time, levels = np.linspace(60, 100, 41), [f"{name}{k}" for k in range(n_arms)]
    table = pd.concat(
        pd.DataFrame(dict(arm=level, cause=j, time=time, estimate=(time - 60) / (90 * j + 9 * k)))
        for k, level in enumerate(levels)
        for j in range(1, n_causes + 1)
    )
    table = table.assign(lower=0.9 * table.estimate, upper=1.1 * table.estimate, count=1234)
    first = table[table.cause == 1]
    shared = dict(levels=levels, treatment_name="drug", start=60, time_label="Age")
    shared |= dict(value_label="Risk", interval_label="95% pointwise interval")
    at_risk = first[first.time % 10 == 0]
    assert_legible(figures.curves(table, intervals=table, at_risk=at_risk, **shared).figure)
    assert_legible(figures.difference(first[41:], intervals=first[41:], **shared).figure)


def test_everyday_figures_are_legible_in_a_grid_without_a_layout_engine():
    figure, axes = plt.subplots(3, 3, figsize=(14, 11))
    for name, ax in zip(FIGURES, axes.flat, strict=True):
        assert draw(name, hard=False, ax=ax) is ax
        ax.set_title(name)
    assert_legible(figure)


@pytest.mark.parametrize("layout", [None, "constrained", "tight_layout afterwards"])
def test_risk_tables_stay_in_their_panels(layout):
    engine = layout if layout == "constrained" else None
    figure, axes = plt.subplots(2, 1, figsize=(5, 8), layout=engine)
    draw("survival", hard=False, ax=axes[0])
    draw("risk", hard=False, ax=axes[1])
    if layout != engine:
        figure.tight_layout()
    assert_legible(figure)


def test_axes_placed_by_hand_make_room_for_the_risk_table():
    figure = plt.figure()
    draw("survival", hard=False, ax=figure.add_axes((0.05, 0.05, 0.9, 0.9)))
    assert_legible(figure)
