"""A network in process: the order of its readings, wrong clocks, nodes that join, and the field between them."""

import time
from itertools import chain

import numpy as np
import pytest

from sparsestream import Network, SparseStreamError
from sparsestream._network import views
from support import START, readings, rooms


def at(node, seconds, value=1.0):
    return {"node": node, "time": START + seconds, "values": {"level": value}}


def counts(answer):
    return answer["taken"], answer["duplicate"], answer["late"], [each["index"] for each in answer["refused"]]


def by_name(network, field="x"):
    return {node["name"]: node[field] for node in network.nodes()["nodes"]}


def running(nodes="ab", steps=10):
    network = Network(60)
    network.send(at(node, 60 * k, k % 3) for k in range(steps) for node in nodes)
    return network


def test_nodes_on_their_own_clocks_are_estimated_better_than_by_their_last_values():
    network, last, ours, plain = Network(60), {}, [], []
    for step, batch in enumerate(readings(200)):
        network.send(batch)
        last |= {each["node"]: each["values"]["temperature"] for each in batch}
        if step > 100:
            now = network.nodes()
            truth = rooms(now["time"])
            ours += [node["x"]["temperature"] - truth[int(node["name"][-1])] for node in now["nodes"]]
            plain += [value - truth[int(name[-1])] for name, value in last.items()]
    assert np.mean(np.square(ours)) < np.mean(np.square(plain)) / 2


def test_readings_that_come_late_twice_and_shuffled_give_the_same_estimates():
    batches, random = readings(60), np.random.default_rng(0)
    orderly, jumbled = Network(60), Network(60)
    jumbled.send(chain(*batches[:6]))  # so that the nodes join in the same order
    for batch in batches:
        orderly.send(batch)
    for first, second in zip(batches[6::2], batches[7::2], strict=True):
        for batch in second, first, second:
            assert counts(jumbled.send(random.permutation(batch).tolist()))[2:] == (0, [])
    assert by_name(jumbled) == by_name(orderly)


def test_each_reading_is_counted_for_what_it_is():
    network = running()
    both = at("a", 540) | {"values": {"level": 0, "voltage": 3}}
    assert counts(network.send([at("a", 540), at("a", 500), at("b", 100), both, at("a", 500)])) == (2, 2, 1, [])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (5, "reading: expected an object"),
        ({"node": "a", "value": 1}, "fields among"),
        (at("", 600), "node: expected a name"),
        (at("a\0", 600), "node: expected a name"),
        (at("a", 600, "warm"), "values.level: expected a finite number"),
        (at("a", 600, True), "values.level: expected a finite number"),
        (at("a", 600, 10**400), "values.level: expected a finite number"),
        (at("a", 600, None), "at least one number"),
        (at("a", 0) | {"time": "noon"}, "time: expected Unix seconds or ISO 8601"),
        (at("a", 0) | {"time": 1000 * START}, "clock and unit"),
        (at("a", 600) | {"position": [1]}, "position: expected"),
    ],
)
def test_a_malformed_reading_is_refused_by_its_index_and_the_rest_are_taken(bad, cause):
    answer = running().send([at("b", 600), bad, at("a", 601)])
    assert counts(answer) == (2, 0, 0, [1])
    assert cause in answer["refused"][0]["message"]


@pytest.mark.parametrize("wrong", [-START + 5, -86400, 86400, 3e7])
@pytest.mark.parametrize("place", [0, 1, 20])
def test_a_wrong_clock_does_not_keep_the_others_out(wrong, place):
    network, good = Network(60), [at(node, 60 * k) for k in range(20) for node in "ab"]
    answers = [counts(network.send([each])) for each in [*good[:place], at("c", wrong), *good[place:]]]
    assert answers[place + 1 :] == [(1, 0, 0, [])] * (40 - place)
    assert network.nodes()["time"] == START + 60 * 19


def test_a_live_node_that_is_an_hour_ahead_is_refused_again_and_again():
    network, now = Network(300), time.time() - START
    for k in range(5):
        answer = network.send([at("a", now + k), at("b", now + k), at("c", now + k), at("d", now + 3600 + k)])
        assert counts(answer) == (3, 0, 0, [3])


def test_a_real_gap_is_believed_once_a_second_node_bears_it_out():
    network = running()
    assert counts(network.send([at("a", 1e6), at("b", 1e6 + 9)])) == (2, 0, 0, [])
    assert [counts(network.send([at(node, 2e6)])) for node in "ab"] == [(0, 0, 0, [0]), (1, 0, 0, [])]
    assert [counts(network.send([at("a", 3e6 + k)]))[0] for k in range(3)] == [0, 0, 1]  # or it alone is left


def test_what_was_learnt_is_kept_when_a_node_and_a_quantity_join():
    batches, grown, steady = readings(120), Network(60), Network(60)
    for network in grown, steady:
        network.send(chain(*batches))
    grown.send([{"node": "new", "time": START + 7190, "values": {"temperature": 30, "humidity": 55}}])
    after, before = by_name(grown), by_name(steady)
    assert after.pop("new") == {"temperature": pytest.approx(30), "humidity": pytest.approx(55)}
    assert [each["temperature"] for each in after.values()] == pytest.approx(
        [each["temperature"] for each in before.values()], abs=0.05
    )
    assert max(each["temperature"] for each in list(by_name(grown, "std").values())[:-1]) < 0.2


def test_a_status_is_the_sensors_health_and_real_time_shows_too(monkeypatch):
    network = Network(60)
    for step, batch in enumerate(readings(160)):
        spoilt = [each | {"values": {"temperature": 85}} if each["node"] == "room 1" else each for each in batch]
        network.send(batch if step < 100 else [each for each in spoilt if each["node"] != "room 2"])
    assert {name: word for name, word in by_name(network, "status").items() if word != "ok"} == {
        "room 1": "stuck",
        "room 2": "silent",
    }
    assert by_name(network)["room 1"]["temperature"] == pytest.approx(rooms(network.nodes()["time"])[1], abs=1)
    monkeypatch.setattr(views, "_QUIET", 0)
    assert set(by_name(network, "status").values()) == {"silent"}


def test_the_field_and_a_node_not_yet_heard_come_from_the_neighbours():
    places = np.random.default_rng(0).uniform(0, 10, (30, 2))
    network = Network(60, nodes={"unheard": {"position": [2, 8]}})
    with pytest.raises(SparseStreamError, match="with a position"):
        network.field((1, 1))
    network.send(at(str(k), 0, x - y) | {"position": [x, y]} for k, (x, y) in enumerate(places))
    inside, outside = (network.field(place) for place in [(7, 3), (40, 40)])
    assert inside["x"]["level"] == pytest.approx(4, abs=min(2 * inside["std"]["level"], 1))
    assert outside["std"]["level"] > 2 * inside["std"]["level"]
    assert network.field(places[3].tolist())["x"]["level"] == pytest.approx(places[3] @ [1, -1])
    assert (by_name(network)["unheard"]["level"], by_name(network, "status")["unheard"]) == (
        pytest.approx(-6, abs=1),
        "silent",
    )
