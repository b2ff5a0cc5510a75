"""An instance that is screened out is one whose plan calls on nobody."""

import pytest
import torch

import diffoid
from tests.dispatch.margins.test_ratings import street
from tests.dispatch.margins.test_voltage_risk import joint_hour
from tests.grid.readers.opendss.support import BASES, FOUR_WIRES, quick_worker, read
from tests.hours import small_feeder

__all__ = ["quick_worker", "street"]

WEIGHTS = {"c_R": 20.0, "beta": 0.8, "c_L": 1.0, "c_P": 0.5, "c_z": 0.9}


@pytest.fixture(params=["voltage", "ratings", "four wires", "sparse"])
def limited(request, street, tmp_path, monkeypatch):
    if request.param == "ratings":
        return street, 1.0
    if request.param == "four wires":
        feeder = read(tmp_path, FOUR_WIRES + BASES, v_max=1.06)
        return feeder.with_inverters([8.0, 8.0, 24.0, 10.0]), None
    if request.param == "sparse":
        monkeypatch.setenv("DIFFOID_ALGEBRA", "sparse")
    return small_feeder(), None


@pytest.mark.parametrize("risk", ["surplus", "voltage"])
def test_screening_misses_no_plan_and_spares_most_others(limited, risk):
    feeder, max_loading = limited
    suns = torch.linspace(0, 0.75, 20).tolist()
    hours = [joint_hour(feeder, sun, sun / 6, count=24, seed=n) for n, sun in enumerate(suns)]
    given = {name: torch.stack([hour[name] for hour in hours]) for name in hours[0]}
    layer = diffoid.OIDLayer(feeder, risk=risk, max_loading=max_loading)
    acts = layer(**given, **WEIGHTS).selected.any(1)
    cautious = layer(**given, **WEIGHTS | {"beta": 0.999}).selected.any(1) | acts
    assert 0 < acts.sum() <= cautious.sum() < 20
    for beta, needed in (0.8, acts), (0.999, cautious):
        kept = layer._screen(**given, **WEIGHTS | {"beta": beta})
        assert kept[needed].all()
        assert kept.sum() - needed.sum() <= (1 if risk == "voltage" else 8)
