import pandas as pd

from lightning_mirror import Selection

COLUMNS = ["y", "rain", "rain_lagged_by_7", "wind", "t_min", "t_max", "easter", "may", "shop"]
FEATURES = ["rain", "wind", "t_min", "t_max", "holidays", "shop"]


def selection(*selected):
    return Selection(
        [float(name in selected) for name in FEATURES],
        q_values=[0.01 if name in selected else 1 for name in FEATURES],
        feature_names=FEATURES,
        columns=COLUMNS,
        feature_of=[-1, 0, 0, 1, 2, 3, 4, 4, 5],
        selected_families=[("t_min", "t_max")],
    )


def test_each_kept_covariate_stays_in_its_role_with_controls_and_families():
    kept = selection("rain", "holidays").keep_covariates(
        unknown=["y", "wind", "rain"],
        known=("t_max", "t_min", "holidays", "never read"),
        static=["shop"],
        lags={"rain": [7], "wind": [1]},
        variable_groups={"holidays": ["easter", "may"]},
        max_encoder_length=4,
    )
    assert kept == {
        "unknown": ["y", "rain"],
        "known": ["t_max", "t_min", "holidays", "never read"],
        "static": [],
        "lags": {"rain": [7]},
        "variable_groups": {"holidays": ["easter", "may"]},
        "max_encoder_length": 4,
    }


def test_a_rejected_group_goes_whole_and_a_series_label_stays_in_the_frame():
    kept = selection("rain").keep_covariates(
        data=pd.DataFrame(columns=["day", "shop", "rain", "wind", "easter"]),
        group_ids=["shop"],
        categoricals=["holidays", "shop"],
        variable_groups={"holidays": ["easter", "may"]},
    )
    assert list(kept.pop("data")) == ["day", "shop", "rain"]
    assert kept == {"group_ids": ["shop"], "categoricals": [], "variable_groups": {}}
