import os
import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks import baselines, plain, river_data, rivers

from .helpers import N_TRUE, easy_problem

EDGES = [("a", "b"), ("b", "c"), ("c", "t"), ("d", "t"), ("t", "e"), ("f", "e")]


def graph_pickle(successors):
    """What networkx writes for a DiGraph, with no need of networkx."""
    state = pickle.dumps({"_succ": successors}, protocol=2)[2:-1]
    return b"\x80\x02cnetworkx.classes.digraph\nDiGraph\n)\x81" + state + b"b."


def test_the_published_graph_matches_its_edge_list(real_data):
    edges = pd.read_csv(real_data / "flood/edges.csv", dtype=str)
    found = river_data.read_graph(real_data / "flood/rivers_flood.p")
    assert sorted(found) == sorted(edges.itertuples(index=False, name=None))


def test_a_graph_file_cannot_run_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "graph.p").write_bytes(graph_pickle({1: {2: MakesAFolder()}}))
    with pytest.raises(pickle.UnpicklingError, match="mkdir"):
        river_data.read_graph(tmp_path / "graph.p")
    assert not (tmp_path / "made").exists()


def test_gauges_get_their_roles_from_the_graph():
    roles = river_data.roles("t", EDGES, list("abcdefgt"))
    assert (roles.direct, roles.second, roles.null) == (["c", "d"], ["b"], ["f", "g"])


def test_a_long_region_is_prepared_as_in_the_paper(tmp_path, monkeypatch, rng):
    folder = tmp_path / "bavaria"
    folder.mkdir()
    times = pd.date_range("2020-12-30", periods=12 * 2500, freq="15min", name="datetime")
    levels = pd.DataFrame(rng.random((len(times), 11)), index=times).assign(still=1.0)
    levels.to_csv(folder / "rivers_ts_bavaria.csv")
    (folder / "rivers_bavaria.p").write_bytes(graph_pickle({up: {0: {}} for up in range(1, 6)}))
    monkeypatch.setenv("BENCHMARK_DATA", str(tmp_path))
    changes, _ = river_data.river("bavaria")
    assert changes.shape == (2400, 11)
    assert list(changes.index[:2]) == list(pd.to_datetime(["2021-01-01 00:00", "2021-01-01 03:00"]))
    scores = rivers.repetition("bavaria/synthetic/linear", 0)["robust F"]
    assert list(rivers.targets("bavaria")) == ["0"]
    assert scores["direct"] == 1
    assert scores["oracle"] == pytest.approx(1 / 3, abs=0.08)


def test_data_splitting_finds_plain_drivers():
    mask = baselines.data_splitting(*plain.tensors(*easy_problem()), "gru", 0)
    assert np.all(mask[:N_TRUE])
