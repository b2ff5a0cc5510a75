import json
from inspect import signature

import pytest
import torch

import diffoid
from diffoid._files import atomic_write

# As the first release wrote it. Every later release must open this; never edit it.
VERSION_1 = """{
  "format_version": 1,
  "c_R": 2.25,
  "beta": 0.9,
  "c_L": 1.0,
  "c_P": 0.5,
  "c_z": 0.75,
  "surplus_weights": {
    "H 2": 0.5,
    "Müller": 1.5
  }
}
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_version_1_still_opens(path, feeder, encoding):
    path.write_text(VERSION_1, encoding)
    weights = diffoid.load_weights(path, feeder)
    assert weights.pop("surplus_weights").tolist() == [1.5, 0.5]
    assert weights == {"c_R": 2.25, "beta": 0.9, "c_L": 1.0, "c_P": 0.5, "c_z": 0.75}


def test_what_is_saved_is_version_1(path, feeder):
    c_R = torch.tensor(2.25, requires_grad=True)
    weights = {"c_R": c_R, "beta": 0.9, "c_z": 0.75, "surplus_weights": torch.tensor([1.5, 0.5])}
    diffoid.save_weights(path, weights, feeder)
    assert json.loads(path.read_bytes()) == json.loads(VERSION_1)


def test_the_weights_are_the_layers_keywords(path, feeder):
    path.write_text(VERSION_1, "utf-8")
    inputs = [3.0, 4.0], [[3.5, 4.5], [2.0, 3.0]], feeder.load_p, feeder.load_q
    layer = diffoid.OIDLayer(feeder)
    found = layer(*inputs, **diffoid.load_weights(path, feeder))
    expected = layer(*inputs, c_R=2.25, beta=0.9, c_z=0.75, surplus_weights=[1.5, 0.5])
    assert found.objective == expected.objective


def test_a_weight_that_is_left_out_is_the_layers_default(path):
    path.write_text('{"format_version": 1, "c_R": 3}')
    weights, parameters = diffoid.load_weights(path), signature(diffoid.OIDLayer.forward).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    assert weights == {name: defaults[name] for name in ("beta", "c_L", "c_P", "c_z")} | {"c_R": 3}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (VERSION_1, "", "empty"),
        (VERSION_1, "[1]", "not a file of weights"),
        ("1.5\n", "1.5,\n", "not JSON .*line 11"),
        ('"format_version": 1,', "", "not a file of weights"),
        ('version": 1', 'version": 3', "upgrade diffoid"),
        ('version": 1', 'version": 2, "sigma": 30', "sigma is 30.0, but must be a share"),
        ('version": 1', 'version": 2, "risk": "low"', "risk is 'low'"),
        ('version": 1', 'version": "1"', "must be the number 1"),
        ('"c_R"', '"cR"', "no weight 'cR'"),
        ('"c_L"', '"c_R"', "'c_R' is given twice"),
        *(("2.25", value, "c_R is") for value in ("-1", "NaN", "null", "true", '"2"', "1e999")),
        ("0.9", "95", r"beta is 95.*\(0, 1\)"),
        ('"H 2"', '"H3"', "names 'H3', not on this feeder"),
        ('"H 2": 0.5,', "", "no value for 'H 2'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_says_what_is_wrong(path, feeder, old, new, message):
    path.write_text(VERSION_1.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=rf"weights\.json: .*{message}"):
        diffoid.load_weights(path, feeder)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"c_R": float("nan")}, "c_R is nan"),
        ({"beta": [0.9, 0.95]}, "one number"),
        ({"surplus_weights": [1.0, 2.0]}, "pass the feeder"),
    ],
)
def test_bad_weights_leave_the_old_file(path, weights, message):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        diffoid.save_weights(path, weights)
    assert path.read_text() == "old"


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(path):
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half of the n")
        raise KeyboardInterrupt
    assert [entry.read_text() for entry in path.parent.iterdir()] == ["old"]


def test_a_failed_write_names_the_users_path(path):
    path.mkdir()
    with pytest.raises(OSError) as caught:
        diffoid.save_weights(path, {})
    assert caught.value.filename == str(path)


def test_the_weights_of_envelopes_come_back_as_that_layers_keywords(path, feeder):
    each = torch.arange(1.0, 1 + len(feeder.inverter_names)).double()
    diffoid.save_weights(path, {"beta": 0.7, "weights": each}, feeder)
    expected = {"beta": 0.7, "min_export": 0.0, "weights": each}
    torch.testing.assert_close(diffoid.load_weights(path, feeder), expected)
    diffoid.save_weights(path, {"beta": 0.8}, control="envelopes")
    assert diffoid.load_weights(path) == {"beta": 0.8, "min_export": 0.0}
    with pytest.raises(ValueError, match="no weight 'c_R'"):
        diffoid.save_weights(path, {"c_R": 2.0}, control="envelopes")
