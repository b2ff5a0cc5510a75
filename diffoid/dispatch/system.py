"""What a layer's problems have in common, worked out once for each device.

The variables of an instance are x = (d, p_c, q_c, ℓ), where ℓ holds the presumed active and then
reactive loads, and is empty unless they are uncertain. The network sees only the *powers*
(d - p_c, q_c, ℓ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid.dispatch.limits import Limit, VoltageLimit
from diffoid.grid.feeder import Feeder
from diffoid.grid.network import Network

LIMIT_TOLERANCE = 1e-6  # pu by which a solved plan may pass a limit
_SHARING = 1e-4  # in price scales for each mean rating


@dataclass(frozen=True, eq=False)
class System:
    feeder: Feeder
    network: Network  # reports every bus
    limits: tuple[Limit, ...]
    limit_network: Network  # reports the N phasors of all limits, one limit after another

    # The M of them that a plan can move; of those that move as one, only one.
    rows: Tensor  # (M,) indices
    row_network: Network  # reports those only
    rough_network: Network  # the same in single precision, for approximate derivatives
    row_scale: Tensor  # (M,) kW per pu at the inverter that moves the phasor most
    likely_rows: Tensor  # of those, the few at which a limit is usually met first

    inverters: int  # H
    rating: Tensor  # (H,)
    size: float  # the mean rating, to which tolerances in kW are relative
    idle: Tensor  # (H,) kVA: an inverter that is asked for less is not called on
    can_curtail: Tensor  # (H,) bool
    can_react: Tensor  # (H,) bool
    wedge: Tensor  # (2, H): wedge[0] (d - p_c) >= wedge[1] |q_c| is (14d) to (14f)
    sharing: Tensor | None  # (n, n), see `_sharing`

    uncertain_p: bool
    uncertain_q: bool
    load_host: Tensor  # (L,) the inverter that shares each load's connection, or -1
    directions: Tensor  # (V, Z, P), the injection of one unit of each power
    loss_hessian: Tensor  # (V, V), of the losses when nothing is connected

    @classmethod
    def of(
        cls,
        feeder: Feeder,
        device: torch.device,
        uncertain_p: bool,
        uncertain_q: bool,
        limits: Sequence[Limit] = (),
    ) -> "System":
        """`limits` are kept beside those of the voltage."""
        limits = (VoltageLimit.of(feeder, device), *limits)
        network, circuit = feeder._network(device), feeder._circuit
        inverters = circuit.inverters

        def vector(values: list, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        directions = _directions(network, uncertain_p, uncertain_q)
        currents = (directions.sum(1) / network.port_open).conj().resolve_conj()
        rating = feeder.rating.to(device)
        limit_network = _stacked([limit.network for limit in limits])
        slopes = (currents @ limit_network.bus_impedance).abs()
        reach, swing = slopes.amax(0), (rating @ slopes[: len(rating)]).max()
        movable, likely, first = [], [], 0
        for limit in limits:
            own = limit.distinct[
                reach[first + limit.distinct] * rating.sum() > LIMIT_TOLERANCE / 100
            ]
            movable.append(first + own)
            likely.append(first + limit.likely(_reporting(limit.network, own), own))
            first += len(limit.upper)
        rows = torch.cat(movable)
        row_network = _reporting(limit_network, rows)
        factors = [
            inverter.min_power_factor if inverter.region == "power_factor" else None
            for inverter in inverters
        ]
        hosts = {inverter.ports: h for h, inverter in enumerate(inverters) if inverter.ports}
        return cls(
            feeder=feeder,
            network=network,
            limits=limits,
            limit_network=limit_network,
            rows=rows,
            row_network=row_network,
            rough_network=_single_precision(row_network),
            row_scale=1 / reach[rows],
            likely_rows=torch.cat(likely),
            inverters=len(inverters),
            rating=rating,
            # Dropping every such trace at once must not take a voltage past its limit.
            idle=rating * (LIMIT_TOLERANCE / 2 / swing).clamp(max=1e-5),
            size=float(feeder.rating.mean()),
            can_curtail=vector(
                [bool(i.ports) and i.region != "reactive" for i in inverters], torch.bool
            ),
            can_react=vector(
                [
                    bool(inverter.ports) and inverter.region != "curtailment" and factor != 1
                    for inverter, factor in zip(inverters, factors, strict=True)
                ],
                torch.bool,
            ),
            wedge=vector(
                [(1.0, 0.0) if f in (None, 1) else (math.sqrt(1 - f * f), f) for f in factors]
            ).T.contiguous(),
            sharing=_sharing(feeder, len(directions) + len(inverters), device),
            uncertain_p=uncertain_p,
            uncertain_q=uncertain_q,
            load_host=vector([hosts.get(load.ports, -1) for load in circuit.loads], torch.long),
            directions=directions,
            loss_hessian=2 * (currents @ network.loss_matrix @ currents.mH).real.contiguous(),
        )

    def with_rows(self, rows: Tensor) -> "System":
        """The same with only some of its rows, in ascending order."""
        kept = torch.searchsorted(self.rows, rows)
        return replace(
            self,
            rows=rows,
            row_network=_reporting(self.row_network, kept),
            rough_network=_reporting(self.rough_network, kept),
            row_scale=self.row_scale[kept],
        )

    def by_limit(self, values: Tensor) -> dict[str, Tensor]:
        """`values` (..., N) by the name of their limit."""
        parts = values.split_with_sizes([len(limit.upper) for limit in self.limits], -1)
        return {limit.name: part for limit, part in zip(self.limits, parts, strict=True)}

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """d, p_c, q_c and ℓ."""
        size = self.inverters
        return tuple(x.split_with_sizes([size, size, size, x.shape[-1] - 3 * size], -1))

    def powers(self, x: Tensor) -> Tensor:
        """(B, V) for x (B, n). The map is linear."""
        size = self.inverters
        return torch.cat([x[:, :size] - x[:, size : 2 * size], x[:, 2 * size :]], 1)

    def lift(self, gradient: Tensor, dim: int = -1) -> Tensor:
        """The transpose of `powers`: a gradient in the powers as one in x, along `dim`."""
        size = self.inverters
        output, rest = gradient.split_with_sizes([size, gradient.shape[dim] - size], dim)
        return torch.cat([output, -output, rest], dim)


def _sharing(feeder: Feeder, variables: int, device: torch.device) -> Tensor | None:
    """The Hessian of a faint cost on unequal duties among inverters with one connection, if any.

    They could otherwise trade duties at no cost, and their shares would have no derivatives.
    """
    inverters = feeder._circuit.inverters
    numbers = {inverter.ports: h for h, inverter in enumerate(inverters)}
    if len(numbers) == len(inverters):
        return None
    group = torch.tensor([numbers[inverter.ports] for inverter in inverters], device=device)
    together, size = (group[:, None] == group).double(), len(group)
    spread = torch.eye(size, device=device) - together / together.sum(1)
    blocks = torch.block_diag(spread, spread) * (_SHARING / float(feeder.rating.mean()))
    return torch.nn.functional.pad(blocks, (size, variables - 3 * size) * 2)


def _reporting(network: Network, buses: Tensor) -> Network:
    return replace(
        network,
        bus_open=network.bus_open[buses],
        bus_impedance=network.bus_impedance[:, buses],
        supplied=network.supplied[buses],
    )


def _single_precision(network: Network) -> Network:
    tensors = vars(network).items()
    return Network(**{k: v.cfloat() if v.is_complex() else v.float() for k, v in tensors})


def _stacked(networks: Sequence[Network]) -> Network:
    """The first network, reporting the buses of all."""
    if len(networks) == 1:
        return networks[0]
    names = "bus_open", "bus_impedance", "supplied"
    return replace(networks[0], **{k: torch.cat([vars(n)[k] for n in networks], -1) for k in names})


def _directions(network: Network, uncertain_p: bool, uncertain_q: bool) -> Tensor:
    directions = [network.output_directions()]
    for uncertain, polynomial, unit in (
        (uncertain_p, network.load_p_polynomial, -1 + 0j),
        (uncertain_q, network.load_q_polynomial, -1j),
    ):
        if uncertain:
            directions.append(unit * polynomial.T[:, :, None] * network.load_share[:, None])
    if len(directions) > 1:
        terms = len(network.fixed_injection)
        directions[0] = torch.nn.functional.pad(directions[0], (0, 0, 0, terms - 1))
    return torch.cat(directions)
