import copy

import pandapower as pp
import pytest

from tests.grid.readers.pandapower.support import CABLE, TRAFO


@pytest.fixture(scope="module")
def template():
    """Slack 0, a transformer with a 150° shift to 1, and the lines 1-2-3 and 1-4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    pp.create_transformer(net, 0, 1, TRAFO)
    pp.create_lines(net, [1, 2, 1], [2, 3, 4], [0.2, 0.3, 0.25], CABLE)
    pp.create_loads(net, [2, 3, 4], [0.02, 0.03, 0.025], [0.005, 0.01, 0.004], name=list("abc"))
    pp.create_sgens(net, [3, 4], [0.012, 0.04], [-0.002, 0.003], sn_mva=[0.015, 0.05])
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)
