import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.stats.multitest import multipletests

from lightning_mirror import FalseDiscoveryProportion, Power, Selection, check_fdr
from lightning_mirror.selection.claims import FamilyClaim, LagClaim
from lightning_mirror.selection.combine import COMBINERS
from lightning_mirror.selection.findings import Curve, Family, Holdout
from lightning_mirror.selection.statistic import signed_sum, signed_sum_from_gram, winning_margin
from lightning_mirror.selection.threshold import (
    HELD_OUT_SHARE,
    automatic_decoys,
    fewest_selectable,
    floor_warning,
    mirror_q_values,
    step_up_q_values,
)

from .helpers import assert_fdr_held

STATISTICS = [9, 8, 7, 6, 5, 4, -3.5, 3, 0, -1]
NAMES = list("abcdefghij")


def literal_selection(statistics, level, n_decoys):
    for t in sorted(np.abs(statistics[statistics != 0])):
        wins = max(np.sum(statistics >= t), 1)
        if (np.sum(statistics <= -t) + 1) / (n_decoys * wins) <= level:
            return statistics >= t
    return np.zeros(len(statistics), dtype=bool)


def ideal_statistics(rng, n_decoys=1, n_true=12, strength=4.0):
    importances = np.abs(rng.standard_normal((60, 1 + n_decoys)))
    importances[:n_true, 0] += strength
    return winning_margin(importances), np.arange(60) < n_true


@pytest.mark.parametrize("n_decoys", [1, 3])
def test_q_values_equal_the_literal_threshold(rng, n_decoys):
    for _ in range(200):
        statistics = np.round(rng.normal(0.8, 1.5, rng.integers(1, 40)), 1)
        level = rng.choice([0.05, 0.1, 0.2, 0.25, 0.5])
        expected = literal_selection(statistics, level, n_decoys)
        np.testing.assert_array_equal(mirror_q_values(statistics, n_decoys) <= level, expected)


def test_the_floor_is_the_smallest_selection_that_the_threshold_allows():
    for n_decoys in range(1, 25):
        for level in (0.01, 0.03, 0.05, 0.1, 1 / 7, 0.2, 0.3, 1 / 3, 0.9):
            floor = fewest_selectable(n_decoys, level)
            assert literal_selection(np.ones(floor), level, n_decoys).all()
            assert not literal_selection(np.ones(floor - 1), level, n_decoys).any()
            assert floor_warning(floor, n_decoys, level) is None
    assert "at least 10 features, and only 9 are" in floor_warning(9, 1, 0.1)


def test_step_up_agrees_with_statsmodels(rng):
    p_values = rng.random(50) ** 3
    expected = multipletests(p_values, method="fdr_bh")[1]
    np.testing.assert_allclose(step_up_q_values(p_values), expected)


def test_statistic_from_inner_products_is_the_papers(rng):
    copies = rng.standard_normal((20, 2, 7))
    expected = [signed_sum((real + decoy) / 2, (real - decoy) / 2) for real, decoy in copies]
    np.testing.assert_allclose(signed_sum_from_gram(copies @ copies.transpose(0, 2, 1)), expected)


@pytest.mark.parametrize(("n_decoys", "n_true"), [(1, 15), (5, 3)])
def test_threshold_holds_the_fdr_on_symmetric_statistics(rng, n_decoys, n_true):
    draws = [ideal_statistics(rng, n_decoys, n_true) for _ in range(400)]
    assert_fdr_held([(mirror_q_values(m, n_decoys) <= 0.1, t) for m, t in draws], 0.1, 0.9)


def test_the_fdr_assertion_fails_on_a_wrong_method(rng):
    draws = [ideal_statistics(rng) for _ in range(50)]
    with pytest.raises(AssertionError, match="above the level"):
        assert_fdr_held([(statistics > 0, truth) for statistics, truth in draws], 0.1, 0.9)


def test_names_threshold_and_other_levels():
    selection = Selection(STATISTICS[::-1], fdr=0.2, feature_names=NAMES[::-1])
    assert (selection.names, selection.threshold) == (list("abcdef"), 4)
    assert selection.at(0.3).names == list("abcdefh")
    assert selection.to_frame()["feature"].tolist()[:7] == list("abcdefh")
    assert selection.fdr == 0.2


def test_an_empty_selection_says_why_and_what_would_help():
    selection = Selection(STATISTICS, fdr=0.1)
    assert (selection.names, selection.threshold) == ([], np.inf)
    for part in ("at least 10 features", "n_decoys=10", "0.167", "not selected"):
        assert part in str(selection)
    assert "'x0', 'x1', 'x2', 'x3', 'x4' and 2 more beat all their decoys" in str(selection)
    assert selection.at(0.167).names
    assert "No level" in str(Selection([-1.0, 0.0]))


def test_is_immutable():
    selection = Selection(STATISTICS, settings={"a": [1]})
    with pytest.raises(AttributeError):
        selection.fdr = 0.5
    with pytest.raises(ValueError, match="read-only"):
        selection.statistics[0] = 0
    selection.settings["a"].append(2)
    assert selection.settings == {"a": [1]}


def test_transform_keeps_groups_and_controls():
    selection = Selection(
        [2.0, 1.0, -0.5], fdr=0.5, columns=list("uvwxy"), feature_of=[0, -1, 2, 0, 1]
    )
    values = np.arange(30.0).reshape(2, 3, 5)
    np.testing.assert_array_equal(selection.transform(values), values[..., [0, 1, 3, 4]])
    assert selection.transform(torch.tensor(values)).shape == (2, 3, 4)
    frame = pd.DataFrame(values[0], columns=list("yxwvu"))
    assert list(selection.transform(frame).columns) == list("uvxy")
    with pytest.raises(ValueError, match="4 features"):
        selection.transform(values[..., :4])


def test_round_trips(tmp_path, rng):
    runs = [Selection(ideal_statistics(rng)[0], effects=rng.random((60, 3))) for _ in range(3)]
    for selection in (runs[0], Selection.combine(runs), Selection([-1.0])):
        assert Selection.load(selection.save(tmp_path / "s.json")) == selection
        assert pickle.loads(pickle.dumps(selection)) == selection
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


def test_a_stored_file_of_format_1_opens():
    selection = Selection.load(Path(__file__).parent / "stored" / "selection_v1.json")
    assert set(selection.names[:6]) == {f"x{j}" for j in range(6)}
    assert selection.effects.shape == (12, 3)
    assert selection.diagnostics.skill > 0.5
    assert selection.unit == "standard deviations of the target"
    for shown in (str(selection), selection.content(".html").decode()):
        assert "standard deviations of the target" in shown
        assert "not of importance" in shown
    assert Selection.load(selection.save("again.json")).unit == selection.unit


def test_a_linear_file_of_format_1_is_in_the_targets_unit():
    stored = Path(__file__).parent / "stored" / "release" / "linear_selected.json"
    assert Selection.load(stored).unit == "the target's unit"


def test_every_finding_survives_a_file_of_strict_json():
    selection = Selection(
        [3.0, 2.0, 0.0],
        fdr=0.5,
        impact=[2.0, 1.0, np.nan],
        scale="target",
        curves=[Curve("x0", "x0", 1, (0.0, 1.0), (-1.0, 1.0))],
        families=[Family(("x0", "x1"), impact=2.5)],
        untested=["x2"],
        holdout=Holdout("rmse", 20, 1.0, 1.1, None, 2.0, is_unseen=True),
        notes=["a", "b"],
        alerts=["b"],
        question={"unit": "kW"},
    )
    json.loads(selection.save("s.json").read_text(), parse_constant=pytest.fail)
    loaded = Selection.load("s.json")
    for field in ("curves", "families", "untested", "holdout", "alerts", "question"):
        assert getattr(loaded, field) == getattr(selection, field)
    np.testing.assert_array_equal(loaded.impact, [2, 1, np.nan])
    assert (loaded.unit, loaded.n_tested) == ("kW", 2)
    assert loaded.at(0.6).holdout.selected == 1.1
    assert loaded.at(0.1).holdout.selected is None


def test_runs_with_other_decoys_or_units_combine_on_their_own_terms():
    old = Selection([5.0, -1.0], effects=[[0.5], [0.0]])
    new = [
        Selection([s, 0], n_decoys=10, effects=[[s], [0]], impact=[s, gap], scale="target")
        for s, gap in ((4.0, np.nan), (6.0, 1.0))
    ]
    combined = Selection.combine([*new, old])
    np.testing.assert_allclose(combined.frequency, [2 / 3, 0])
    np.testing.assert_allclose(combined.impact, [5, 1])
    assert (combined.effects[0, 0], combined.scale) == (5, "target")


def test_transform_takes_the_first_of_several_tensors():
    selection = Selection([2.0, -1.0, 3.0], fdr=0.5, settings={"input_widths": [2, 1]})
    assert selection.transform(np.array([[7, 8]])).tolist() == [[7]]
    assert selection.transform(np.array([[7, 8, 9]])).tolist() == [[7, 9]]


def test_foreign_and_newer_files_are_refused(tmp_path):
    path = Selection(STATISTICS).save(tmp_path / "s.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        Selection.load(path)
    path.write_text("[1]")
    with pytest.raises(ValueError, match="not written by"):
        Selection.load(path)


@pytest.mark.parametrize("method", ["inclusion", "e_values"])
def test_combining_holds_the_fdr_and_nests(rng, method):
    results, truth = [], np.arange(60) < 15
    for _ in range(15):
        real = np.abs(rng.standard_normal(60)) + 3.5 * truth
        pairs = [np.column_stack([real, np.abs(rng.standard_normal(60))]) for _ in range(5)]
        runs = [Selection(winning_margin(pair), fdr=0.2) for pair in pairs]
        combined = Selection.combine(runs, method=method)
        assert set(combined.names) <= set(combined.at(0.3).names)
        np.testing.assert_allclose(combined.frequency, np.mean([run.mask for run in runs], axis=0))
        results.append((combined.mask, truth))
    assert_fdr_held(results, 0.2, 0.8)


def test_combining_refuses_repeats_and_other_features():
    with pytest.raises(ValueError, match="seed of its own"):
        Selection.combine([Selection(STATISTICS)] * 2)
    with pytest.raises(ValueError, match="same features"):
        Selection.combine([Selection(STATISTICS), Selection([1.0])])


def test_metrics_average_over_runs():
    truth = torch.tensor([1, 1, 0, 0])
    runs = torch.tensor([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]])
    proportion, power = FalseDiscoveryProportion(), Power()
    for metric in (proportion, power):
        metric.update(runs[:2], truth)
        metric.update(runs[2].numpy(), truth.numpy())
    assert proportion.compute() == pytest.approx(0.5 / 3)
    assert power.compute() == pytest.approx(1.5 / 3)


def literal_joint_selection(statistics, p_values, level, n_decoys):
    first = literal_selection(statistics, (1 - HELD_OUT_SHARE) * level, n_decoys)
    return multipletests(np.where(first, 0, p_values), HELD_OUT_SHARE * level, "fdr_bh")[0]


def test_joint_q_values_equal_the_literal_rule(rng, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # statsmodels calls it each time
    for _ in range(100):
        count, n_decoys = rng.integers(1, 30), rng.choice([1, 5, 12])
        statistics = np.round(rng.normal(0.5, 1.5, count), 1) * (rng.random(count) < 0.7)
        p_values = rng.random(count) ** 5
        # An untested feature must not count among the tests.
        selection = Selection(
            [*statistics, 0], p_values=[*p_values, 1], n_decoys=n_decoys, untested=[f"x{count}"]
        )
        for level in (0.051, 0.1, 0.31):
            expected = literal_joint_selection(statistics, p_values, level, n_decoys)
            assert selection.at(level).mask.tolist() == [*expected, False]


def test_the_joint_rule_holds_the_fdr_and_finds_what_either_evidence_sees(rng):
    results = []
    for _ in range(300):
        statistics, _ = ideal_statistics(rng, 12, n_true=3)
        p_values = np.where(np.isin(np.arange(60), [2, 3, 4]), 1e-5, rng.random(60))
        mask = Selection(statistics, p_values=p_values, n_decoys=12).mask
        results.append((mask, np.arange(60) < 5))
    assert_fdr_held(results, 0.1, 0.9)


@pytest.mark.parametrize(("level", "mirrored", "untouched"), [(0.1, 10, 12), (0.05, 20, 24)])
def test_automatic_decoys_allow_one_selection_beside_the_held_out_test(level, mirrored, untouched):
    assert (automatic_decoys(9, level), automatic_decoys(9, level, True)) == (mirrored, untouched)
    for n_decoys, names in ((untouched, ["x0"]), (untouched - 1, [])):
        assert Selection([3, 0], p_values=[1, 1], n_decoys=n_decoys, fdr=level).names == names
        assert (floor_warning(1, n_decoys, level, held_out=True) is None) == bool(names)


def untouched(seed=0, **more):
    statistics, p_values = [3 + seed, 2, 0, 0, 0], [1e-6, 0.4, 1e-4 * (1 + seed), 0.5, 0.9]
    options = {"n_decoys": 12, "feature_names": list("abcde"), "effects": np.zeros((5, 10))}
    return Selection(statistics, p_values=p_values, **options | more)


def test_what_only_the_model_found_survives_files_and_combining():
    found_by = {"a": ("scan", "model"), "b": ("scan",), "c": ("model",)}
    combined = [Selection.combine(map(untouched, range(3)), method=m) for m in COMBINERS]
    for selection in (untouched(), *combined):
        assert (selection.found_by, selection.threshold) == (found_by, 2)
        assert selection.frequency.tolist() == [1, 1, 1, 0, 0]
        assert pickle.loads(pickle.dumps(selection)) == selection
    assert untouched().at(0.01).found_by == {"a": ("model",), "c": ("model",)}
    alone = untouched(settings={"training": "untouched"}).replace(p_values=None)
    assert (alone.found_by, alone.q_values[0]) == ({"a": ("scan",), "b": ("scan",)}, 1 / 24)


def test_lags_and_families_are_claimed_only_from_their_level_up():
    selection = untouched(lags={"a": [(2, 3)]}, family_claims=[FamilyClaim(("d", "e"), 0.08)])
    assert selection.lags == {"a": ((2, 3),), "b": ((0, 9),), "c": ((0, 9),)}
    assert (selection.selected_families, len(selection.names)) == ((("d", "e"),), 3)
    assert selection.transform(np.arange(5)).tolist() == [0, 1, 2, 3, 4]
    assert Selection.load(selection.save("s.json")) == selection
    strict = selection.at(0.07)
    assert (strict.lags["a"], strict.selected_families) == (((0, 9),), ())
    assert strict.transform(np.arange(5)).tolist() == [0, 1, 2]
    assert strict.at(0.1) == selection
    assert untouched(selected_families=[("a", "b")]).selected_families == ()
    with pytest.raises(ValueError, match="from 0 to 9"):
        untouched(lags={"a": [(2, 10)]})


def test_combined_lags_and_families_need_most_runs():
    ranges = [[(2, 3), (8, 8)], [(3, 4)], [(0, 9)]]
    runs = [
        untouched(
            seed,
            lag_claims=[LagClaim("a", ranges[seed], 0.1), LagClaim("b", [(seed, seed)], 0.1)],
            family_claims=[FamilyClaim(("d", "e"), level)],
        )
        for seed, level in enumerate([0.01, 0.2, 0.5])
    ]
    combined = Selection.combine(runs)
    assert (combined.lags["a"], combined.lags["b"]) == (((2, 4),), ((0, 9),))
    assert (combined.selected_families, combined.at(0.2).selected_families) == ((), (("d", "e"),))


def test_check_fdr_counts_a_family_as_one_claim(rng, monkeypatch):
    """Whichever one of four inputs is planted, one family is right and the other wrong."""
    claims = Selection(np.zeros(4), selected_families=[("x0", "x1"), ("x2", "x3")])
    monkeypatch.setattr("lightning_mirror.calibrate.make_runner", lambda *_: lambda *_: claims)
    found = check_fdr(rng.standard_normal((100, 4)), model="linear", n_true=1, n_trials=3)
    assert (found.fdr, found.power) == (0.5, 1)
