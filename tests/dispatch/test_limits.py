"""The limits on the network belong to each instance, on both back ends."""

from dataclasses import replace

import pytest
import torch

import diffoid
from diffoid.dispatch import layer as layer_module
from diffoid.dispatch.system import System
from diffoid.grid.feeder import internals
from tests.hours import decisions, small_feeder, sunny_hour

FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, sun=[0.85, 0.8])
OPTIONS = [{}, {"backend": "cvxpylayers"}, {"network": "socp"}]
WEIGHTS = {"c_L": 5.0}  # at which the relaxation is exact


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_margin_acts_as_a_lower_limit_and_has_a_gradient(monkeypatch, options):
    def with_lower_limit(row, margin):
        buses = tuple(
            replace(bus, v_max=bus.v_max - margin) for bus in internals(FEEDER).circuit.buses
        )
        feeder = diffoid.Feeder(replace(internals(FEEDER).circuit, buses=buses))
        return decisions(diffoid.OIDLayer(feeder)(**HOURS, **WEIGHTS))[row]

    sizes, step = (0.001, 0.004), 1e-6
    ends = [[with_lower_limit(row, m + s) for s in (-step, step)] for row, m in enumerate(sizes)]
    margins = torch.tensor(sizes, dtype=torch.float64, requires_grad=True)
    formulate = layer_module.formulate

    def with_margins(*arguments):
        problem, risk = formulate(*arguments)
        return replace(problem, limit_upper=problem.limit_upper - margins[:, None]), risk

    monkeypatch.setattr(layer_module, "formulate", with_margins)
    found = decisions(diffoid.OIDLayer(FEEDER, **options)(**HOURS, **WEIGHTS))
    slopes = torch.autograd.grad(found.sum(), margins)[0]
    for row, (below, above) in enumerate(ends):
        torch.testing.assert_close(found[row].detach(), (below + above) / 2, atol=1e-4, rtol=0)
        assert float(slopes[row]) == pytest.approx(
            float((above - below).sum()) / (2 * step), rel=1e-2
        )


def test_a_system_with_other_likely_rows_watches_those():
    system = System.of(diffoid.Feeder.fishbone(4), torch.device("cpu"), False, False)
    for rows in system.rows[:2], system.rows[1:4], system.rows[:2]:
        other = replace(system, likely_rows=rows)
        assert torch.equal(other.with_rows(other.likely_rows).rows, rows)
        assert torch.equal(other.on_host().likely_rows, rows)
