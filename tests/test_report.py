"""What the terminal and the page say, on files with a known answer."""

import html
import itertools
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import Selection, lag_windows, select_features
from lightning_mirror.cli import main
from lightning_mirror.report import fonts
from lightning_mirror.report.sentences import leaders
from lightning_mirror.report.words import in_everyday_words, located
from lightning_mirror.selection.findings import Family
from lightning_mirror.simulate import autoregression

N = 400


@pytest.fixture
def run(capsys):
    def run(frame, *words, target="y", model="linear"):
        dated = frame.assign(date=pd.date_range("2022-03-01", periods=len(frame), freq="h"))
        dated.to_csv("my table.csv", index=False)
        return again("select", "my table.csv", "--target", target, "--model", model, *words)

    def again(*words):
        assert main(words) == 0
        printed = capsys.readouterr()
        page = Path("results/report.html").read_text(encoding="utf-8")
        return Selection.load("results/selection.json"), printed.out + printed.err, page

    run.suggested = lambda printed: again(
        *shlex.split(re.search("lightning-mirror (.*)", printed)[1])
    )
    return run


def noise(rng, names):
    return pd.DataFrame(rng.standard_normal((N, len(names))), columns=list(names))


def driven(rng, column, slope=1.0):
    return slope * (column.shift().fillna(0) + 0.1 * rng.standard_normal(N))


def words_of(page):
    return html.unescape(re.sub(r"<[^>]*>", " ", re.sub("</?span>", "", page)))


def top_box(page):
    return words_of(page[page.index('<div class="top">') : page.index("<h2>")])


def chart(page, name):
    """The texts of one of the page's charts."""
    svg = page[page.index(f'aria-label="Chart of the {name}"') :].split("</svg>")[0]
    return [html.unescape(text) for text in re.findall("<text[^>]*>(.*?)</text>", svg)]


def bar_names(page):
    texts = chart(page, "impact")
    first = next(i for i, text in enumerate(texts) if text.startswith("typical change")) + 1
    return list(itertools.takewhile(lambda text: not text[0].isdigit(), texts[first:]))


def test_one_driver_among_four_columns_is_selected(run, rng):
    frame = noise(rng, "uvw")
    frame["y"] = driven(rng, frame.v)
    assert run(frame)[0].names[0] == "v"
    assert run(frame, "--n-decoys", "auto")[0].names[0] == "v"
    selection, printed, page = run(frame, "--n-decoys", "1")
    assert not selection.names
    for shown in (printed, top_box(page)):
        assert "Nothing can be selected" in shown
        assert re.search(r"'v'.* beat all (its|their) .* not selected", shown)
    assert "use n_decoys=10" in words_of(page)


def test_a_total_beside_its_parts_is_a_warning_and_is_not_counted(run, rng):
    frame = noise(rng, ["north", "south", "z", "p", "q"]).round(2).assign(flat=3)
    frame["y"] = frame.north + frame.south
    frame["r"] = frame.p - frame.q
    selection, printed, page = run(frame, "--method", "f_test")
    assert set(selection.feature_names) - set(selection.untested) == {"z"}
    assert " of 1 features selected at FDR 0.1 (7 more not tested)" in printed
    assert " of 1 input selected" in top_box(page)
    assert re.search("Warning: .*collinear.*--ignore y.*--group north south y", printed)
    assert "--group p q r" in top_box(page)
    assert selection.to_frame()["tested"].sum() == 1
    assert run.suggested(printed)[0].n_tested == 5


def test_every_warning_of_the_terminal_is_in_the_top_box(run, rng):
    frame = noise(rng, "ab").assign(cloud=rng.integers(0, 9, N), flat=1)
    frame["y"] = driven(rng, frame.a.abs())
    frame.loc[10:25, "cloud"] = -99
    frame.loc[50, "b"] = np.nan
    _, printed, page = run(frame, "--quiet")
    found = re.findall("^Warning: (.*)$", printed, re.MULTILINE)
    for part in ("-99", "missing values in 'b'", "'flat'", "straight-line"):
        assert sum(part in message for message in found) == 1
    assert all(message.replace("windows", "examples") in top_box(page) for message in found)
    assert f"{len(found)} warnings" in top_box(page)


def test_the_librarys_page_has_them_too(rng):
    frame = noise(rng, "aby")
    frame.loc[50, "b"] = np.nan
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        whole = lag_windows(frame, target="y", lookback=2, missing="drop")
        page = select_features(whole, model="linear").content(".html").decode()
    assert heard
    assert all(str(w.message).replace("windows", "examples") in top_box(page) for w in heard)


def test_the_order_is_by_size_and_the_question_and_unit_are_stated(run, rng):
    """A slow input has the larger effect, and a jumpy one the stronger evidence."""
    frame = noise(rng, ["jumpy", "slow", "idle"])
    frame["slow"] = autoregression(frame.slow.to_numpy(), 0.97)
    frame["twin"] = frame.slow + 0.45 * frame.slow.std() * rng.standard_normal(N)
    signal = 1.3 * frame.slow / frame.slow.std() + frame.jumpy
    frame["load (kW)"] = 1000 * (signal.shift(2).fillna(0) + 0.5 * rng.standard_normal(N))
    words = ["--lookback", "3", "--horizon", "2"]
    selection, printed, page = run(frame, *words, target="load (kW)")
    assert selection.names[:2] == ["jumpy", "slow"]
    assert bar_names(page)[:2] == ["slow", "jumpy"]
    assert printed.index("  slow") < printed.index("  jumpy")
    assert selection.effects[0, -1] == pytest.approx(1000, rel=0.15)
    for shown in (printed, words_of(page)):
        assert "load (kW), 2 hours ahead, from the last 3 hours of 5 inputs, its own past" in shown
        assert "the prediction, in kW" in shown
        assert "repeating the last value" in shown.lower()
    assert page.count("Chart of the effect of") == len(selection.names)
    unfolded = words_of(page[page.index("<body>") : page.index("<h2>Details")])
    assert not re.search("q-value|statistic|decoy|FDR", unfolded)


def test_a_network_gives_sizes_in_the_linear_models_unit(run, rng):
    frame = noise(rng, "xab")
    frame["y"] = 5000 + driven(rng, frame.x, 1000)
    linear = run(frame)[0]
    network, printed, _ = run(frame, "--holdout", model="mlp")
    assert network.unit == linear.unit
    for selection in (linear, network):
        assert (selection.effects[0, 0], selection.impact[0]) == pytest.approx(
            (1000, 1000), rel=0.2
        )
    found, changes = network.holdout, frame.y.diff()[-network.holdout.n_rows :]
    assert found.last_value == pytest.approx(np.sqrt(np.mean(changes**2)), rel=1e-4)
    assert 70 < found.selected < 250
    assert 70 < found.all_inputs < 250
    assert "the inputs selected, without those rows" in printed


@pytest.mark.parametrize("cuts", [[0], [-0.5, 0.5]])
def test_a_networks_held_out_errors_for_classes(rng, cuts):
    X = rng.standard_normal((N, 3))
    y, options = np.digitize(X[:, 1], cuts), {"model": "mlp", "holdout": True, "max_epochs": 6}
    found = select_features(X, y, **options).holdout
    assert (found.metric, found.last_value) == ("error_rate", None)
    assert max(found.selected, found.all_inputs) < 0.2 < found.constant
    with pytest.raises(ValueError, match="needs validation rows"):
        select_features(X, y, val_fraction=0, **options)


def test_near_duplicates_are_selected_as_a_family_in_the_same_run(run, rng):
    frame = noise(rng, ["small", "idle", "a", "b"])
    heat = rng.standard_normal(N)
    for name in ("heat 1", "heat 2", "heat 3"):
        frame[name] = heat + 1e-3 * rng.standard_normal(N)
    frame["y"] = driven(rng, 5 * heat + frame.small) + rng.standard_normal(N)
    selection, printed, page = run(frame, "--group", "a", "b")
    family = "heat 1 + heat 2 + heat 3"
    assert bar_names(page)[:2] == [family, "small"]
    assert selection.families[0].impact == pytest.approx(5, rel=0.15)
    for shown in (printed, top_box(page)):
        assert "At least one of these matters: 'heat 1', 'heat 2', 'heat 3'" in shown
        assert "--groups auto" not in shown
        assert "lacks something that matters" not in shown
    assert "a + b" in selection.feature_names
    unclaimed = str(selection.replace(family_claims=(), settings={"model": "linear"}))
    assert "hide each other, so none is selected" in unclaimed
    assert 'groups="auto"' in unclaimed


def test_a_cut_list_says_that_it_is_cut():
    selection = Selection(np.arange(1.0, 41), impact=np.arange(1.0, 41), effects=np.ones((40, 2)))
    page = selection.content(".html").decode()
    assert bar_names(page) == [f"x{j}" for j in range(39, 24, -1)]
    assert "25 more selected inputs" in page
    assert "and 10 more" in str(selection)
    for kind in ("impact", "statistics", "effects"):
        axes = selection.plot(kind).axes[0]
        labels = [label.get_text() for label in axes.get_yticklabels()]
        assert labels[0] == "x39"
        assert f"top {len(labels)} of 40" in axes.get_title("left")


@pytest.mark.parametrize("has_fonts", [True, False])
def test_names_in_any_script_are_drawn_or_numbered(run, rng, monkeypatch, has_fonts):
    if not has_fonts:
        monkeypatch.setattr(fonts, "_installed_fonts", list)
    names = ["風速", "습도", "давление", "حرارة", "$\\frac$", "\U00013000"]
    frame, target = noise(rng, names), "水位 <i>$y$ (m)"
    frame[target] = driven(rng, frame.sum(axis=1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="Glyph")
        selection, _, page = run(frame, target=target)
        selection.plot().savefig("all.png", dpi=30)
    assert set(names) <= set(bar_names(page))
    assert "<i>" not in page
    labels = {label.get_text() for label in selection.plot("impact").axes[0].get_yticklabels()}
    assert {"давление", "$\\frac$"} <= labels
    assert "input no. 1" in labels or (has_fonts and "風速" in labels)


def test_the_printed_table_lines_up_and_carries_no_control_codes():
    names = ["温度", "plain", "two\nlines\x1b[2J"]
    lines = str(Selection([3.0, 2.0, 1.0], fdr=0.5, feature_names=names)).splitlines()
    assert "\x1b" not in "".join(lines)
    assert [len(line) - len(lines[2]) for line in lines[3:6]] == [-2, 0, 0]


def test_the_first_sentence_names_every_selected_input_by_size(run, rng):
    frame = noise(rng, "abcde")
    frame["twin"] = frame.b + 0.25 * rng.standard_normal(N)
    frame["y (mm)"] = driven(rng, frame[list("abcd")] @ [8, 6, 4, 2])
    answer = top_box(run(frame, target="y (mm)")[2])
    first = re.search(r"The prediction moves.*?\)\. ", answer)[0]
    assert re.findall(r"'(\w+)' \(by [\d.]+ mm\)", first)[:4] == list("abcd")
    assert "On held-out data, the error with the selected inputs is" in answer


def test_a_text_column_counts_once_and_a_calendar_only_as_a_control():
    asked = {"target": "y", "lookback": 2, "horizon": 1}
    selection = Selection(
        [0, 1, 1, 1],
        feature_names=["weekday", "y", "a", "b"],
        untested=["weekday"],
        settings={"controls": [f"weekday={day}" for day in range(7)]},
        question=asked | {"lookback_text": "2 days", "horizon_text": "1 day"},
    )
    assert "of 3 inputs and 1 control," in str(selection)


def test_an_effect_names_its_labels(run, rng):
    frame = noise(rng, "a").assign(event=rng.choice(["none", "fair"], N, p=[0.9, 0.1]))
    frame["y"] = 80 * (frame.event.shift() == "fair") + rng.standard_normal(N)
    selection, printed, _ = run(frame)
    size = re.search(r"(\S+) for 'fair' against 'none'", printed)[1]
    assert float(size) == pytest.approx(80, abs=1)
    assert selection.to_frame()["effect_column"][0].startswith("event=")


HOURLY = {"horizon": 1, "step_size": [1, "hour"]}


@pytest.mark.parametrize(
    ("question", "ranges", "expected"),
    [
        (HOURLY, [(4, 6)], "5 to 7 hours before"),
        (HOURLY, [(0, 0), (23, 23)], "1 hour before and 1 day before"),
        (HOURLY | {"known_ahead": ["x0"]}, [(0, 0)], "with no delay"),
        ({"horizon": 2, "step_size": [15, "minute"]}, [(2, 6)], "1 to 2 hours before"),
        ({"horizon": 2, "step_size": [15, "minute"]}, [(1, 2)], "45 to 60 minutes before"),
        ({"horizon": 4, "lag_offset": 0, "forecast_steps": 4}, [(1, 2)], "1 to 2 steps after"),
        ({}, [(3, 3)], "3 steps before"),
        (HOURLY, [(0, 29)], None),
    ],
)
def test_lags_are_told_in_the_datas_own_time(question, ranges, expected):
    options = {"effects": np.zeros((1, 30)), "lags": {"x0": ranges}, "question": question}
    assert located(Selection([1.0], n_decoys=10, **options)).get("x0") == expected


def test_lags_families_and_the_models_part_reach_every_view():
    selection = Selection(
        [5, 4, 0, 0, 0, 0, 0, 0],
        feature_names=["rain", "unused", "rhythm", "=t1", "t2", "crutch", "idle", "idle 2"],
        p_values=[1e-5, 0.5, 1e-5, *[0.5] * 5],
        n_decoys=12,
        impact=[4, 0.05, 2, 1, 1, 3, 0.1, 0.1],
        effects=np.zeros((8, 12)),
        lags={"rain": [(4, 6)]},
        families=[Family(("=t1", "t2"), impact=2.5)],
        selected_families=[("=t1", "t2")],
        question=HOURLY,
        alerts=["No window spans a gap, so decoys and controls (--controls, 'windows') refit."],
    )
    assert (selection.hardly_used, selection.leaned_on) == (["unused"], ["crutch"])
    page = selection.content(".html").decode()
    for shown in (str(selection), top_box(page), words_of(selection._repr_html_())):
        assert "rain acts 5 to 7 hours before" in shown
        assert "At least one of these matters: '=t1', 't2'." in shown
        assert "Found by your model alone: 'rhythm'" in shown
        assert "hardly uses: 'unused'" in shown
        assert "leans on: 'crutch'" in shown
        assert "Run again" not in shown
    assert re.findall("decoy|window|control|refit", top_box(page)) == ["control", "window"]
    assert bar_names(page) == ["rain", "crutch", "=t1 + t2", "rhythm", "unused"]
    assert {"selected", "at least one matters", "not selected"} <= set(chart(page, "impact"))
    assert "selected by your model alone" in chart(page, "statistics")
    drawn = selection.plot("lags").axes[0].patches[1]
    assert (drawn.get_x(), drawn.get_width()) == (4.5, 3)
    table = pd.read_csv(selection.save("s.csv"), index_col="feature")
    assert table.loc["rain", ["lags", "acts"]].tolist() == ["4 to 6", "5 to 7 hours before"]
    assert table.loc["t2", "selected_family"] == "'=t1 + t2"
    assert "had no say" not in str(selection)
    silent = selection.replace(p_values=None, settings={"training": "untouched"})
    assert "had no say" in str(silent)


def test_a_name_is_never_reworded():
    selection = Selection([1.0], feature_names=["open windows"])
    assert in_everyday_words("Decoys: --ignore windows", selection).endswith(
        "ies: --ignore windows"
    )


def test_near_duplicates_that_cancel_do_not_lead_the_answer():
    families = [Family(("x0", "x1"), impact=0.5)]
    selection = Selection([3.0, 2.0, 1.0], n_decoys=10, impact=[20, 19, 2], families=families)
    assert leaders(selection).startswith(
        "The prediction moves with 'x2' (by 2), 'x0' (by 0.5 with its near-duplicates)"
    )
    assert "20 (family: 0.5)" in str(selection)
