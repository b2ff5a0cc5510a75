"""What a circuit must satisfy to become a feeder: its size, its limits and its ratings."""

import math

from diffoid import _checks as checks
from diffoid.grid.circuit import REGIONS, Circuit, FeederError

MAX_BUSES = 50_000
MAX_INVERTERS = 10_000


def check_circuit(circuit: Circuit) -> None:
    nodes = max(circuit.admittance.shape[0], len(circuit.buses))
    for what, count, limit in (
        ("buses", nodes, MAX_BUSES),
        ("inverters", len(circuit.inverters), MAX_INVERTERS),
    ):
        if count > limit:
            raise FeederError(
                f"the feeder has {count:,} {what}, and the limit is {limit:,}; "
                "split it at its transformers"
            )
    for bus in circuit.buses:
        if not 0 <= bus.v_min < bus.v_max:
            raise FeederError(
                f"bus {bus.name!r} has v_min={bus.v_min} and v_max={bus.v_max}; "
                "give limits in pu with 0 <= v_min < v_max"
            )
    for inverter in circuit.inverters:
        checks.require_choice(f"the region of inverter {inverter.name!r}", inverter.region, REGIONS)
        if not 0 < inverter.rating < math.inf:
            raise FeederError(
                f"inverter {inverter.name!r} has a rating of {inverter.rating} kVA; "
                "give it a positive one"
            )
        least, most = inverter.reactive_range
        if not (least <= most and inverter.max_output >= 0):
            raise FeederError(
                f"inverter {inverter.name!r} may give {least:g} to {most:g} kvar and up to "
                f"{inverter.max_output:g} kW, which leaves it nothing; check its limits"
            )
        if not 0 < inverter.min_power_factor <= 1:
            raise FeederError(
                f"min_power_factor of inverter {inverter.name!r} is {inverter.min_power_factor}, "
                "but must be in (0, 1]"
            )
