"""`diffoid sensitivity`: Jacobians, a sweep of the risk weights, and the price of each limit."""

import argparse
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import diffoid
from diffoid.cli import options, risk_options
from diffoid.cli.output import format_table, save_figure, write_csv
from diffoid.cli.sensitivity_plots import jacobian_figure, limits_figure, sweep_figure
from diffoid.data.correlation import error_correlation
from diffoid.learning.sensitivity import INPUTS, OUTPUTS, labels

_ROWS_SHOWN = 8
_MAX_DERIVATIVES = 20_000_000
_MAX_SAMPLE_VALUES = 100_000_000


@dataclass
class _Case:
    steps: list[str]
    forecast: Tensor
    sigma: Tensor
    load_p: Tensor
    load_q: Tensor


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sensitivity",
        help="how plans, voltages and cost answer to the weights, forecasts and loads",
        description="For every step of a forecast: the Jacobian of the plan, the voltages and the "
        "simulated cost; a sweep of c_R and beta; and the marginal cost of each voltage limit. "
        "Writes jacobian, sweep and limits, each as .csv and .png.",
    )
    parser.add_argument(
        "forecast",
        type=Path,
        nargs="?",
        metavar="FORECAST",
        help="as for diffoid dispatch (default: the paper's day)",
    )
    options.add_feeder_options(parser)
    group = parser.add_argument_group("analysis")
    for flag, default, choices in (
        ("--outputs", OUTPUTS[:5], OUTPUTS),
        ("--inputs", INPUTS[:9], INPUTS),
    ):
        others = ", ".join(choices[len(default) :])
        group.add_argument(
            flag,
            type=_list_of(str),
            default=default,
            metavar="NAMES",
            help=f"of the Jacobian (default: {','.join(default)}; also {others})",
        )
    for flag, kind, values in (
        ("--c-r", options.non_negative, "0.25,0.5,0.75,1,1.25,1.5,2,3,5,10"),
        ("--beta", options.probability, "0.85,0.95,0.99"),
    ):
        group.add_argument(
            flag,
            type=_list_of(kind),
            default=values,
            metavar="VALUES",
            help="to sweep (default: %(default)s)",
        )
    risk_options.add_to(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    device, feeder = options.load_device(args), options.load_feeder(args)
    weights: dict[str, Any] = {
        name: torch.as_tensor(value, dtype=torch.float64, device=device)
        for name, value in risk_options.choose_weights(args, feeder).items()
    }
    case = _load_case(args, feeder, device)
    _check_size(args, feeder, len(case.steps))
    out = options.load_out(args)
    paths = {name: out / f"{name}.csv" for name in ("jacobian", "sweep", "limits")}
    if args.forecast and any(p.exists() and p.samefile(args.forecast) for p in paths.values()):
        raise ValueError(f"the results would overwrite {args.forecast}; choose another --out")

    layer, loads = diffoid.OIDLayer(feeder, on_failure="mask"), (case.load_p, case.load_q)
    correlation = error_correlation(feeder, args.correlation_length)

    def sampling() -> dict[str, Any]:
        generator = torch.Generator(device).manual_seed(args.seed)
        return {"correlation": correlation, "generator": generator}

    result = diffoid.sensitivities(
        layer,
        case.forecast,
        case.sigma,
        case.load_p,
        case.load_q,
        outputs=args.outputs,
        inputs=args.inputs,
        count=args.scenarios,
        draws=args.draws,
        **sampling(),
        **weights,
    )
    same_draws = sampling()
    scenarios, pv = (
        diffoid.sample_scenarios(case.forecast, case.sigma, count, **same_draws)
        for count in (args.scenarios, args.draws)
    )
    grid = {"c_R": sorted(set(args.c_r)), "beta": sorted(set(args.beta))}
    fixed = {name: value for name, value in weights.items() if name not in grid}
    swept = diffoid.sweep(layer, case.forecast, scenarios, *loads, pv, grid=grid, **fixed)

    jacobian = result.to_frame()
    jacobian.insert(0, "timestamp", pd.Categorical(case.steps)[jacobian.pop("instance").to_numpy()])
    tables = {"jacobian": jacobian, "sweep": swept, "limits": _limits(result, case.steps)}
    for name, table in tables.items():
        write_csv(paths[name], list(table), table.itertuples(index=False))
    save_figure(out / "jacobian.png", jacobian_figure(result, case.steps))
    save_figure(out / "sweep.png", sweep_figure(swept))
    save_figure(out / "limits.png", limits_figure(result, case.steps))

    shown = ["c_R", "beta", "cost", "overvoltage_rate", "curtailed_kw", "inverters_called"]
    frontier = swept[swept["on_frontier"]].sort_values("overvoltage_rate", ascending=False)
    is_shown = np.arange(len(frontier)) % math.ceil(len(frontier) / _ROWS_SHOWN) == 0
    frontier = frontier[is_shown | (frontier["cost"] == frontier["cost"].min())]
    print("Points on the frontier of cost against risk, as means over the steps:\n")
    print(format_table(shown, frontier[shown].itertuples(index=False)))
    print(f"\nWrote jacobian, sweep and limits, each as .csv and .png, to {out}", flush=True)
    failed = [
        f"{s} {why}"
        for s, why in zip(case.steps, result.plan.status, strict=True)
        if why != "solved"
    ]
    if failed:
        warnings.warn(
            f"{len(failed)} of {len(case.steps)} steps have no plan, and so no derivatives; "
            f"the first is {failed[0]}",
            stacklevel=1,
        )


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [kind(piece.strip()) for piece in text.split(",")]


def _load_case(args: argparse.Namespace, feeder: diffoid.Feeder, device: torch.device) -> _Case:
    if args.forecast is None:
        day = diffoid.paper_day(feeder)
        steps = [f"{hour - 1:02}:00" for hour in day.hours]
        sigma = (risk_options.PAPER_SIGMA if args.sigma is None else args.sigma) * day.forecast
        tensors = day.forecast, sigma, day.load_p, day.load_q
    else:
        history = options.load_history(args, args.forecast, feeder)
        steps = [time.isoformat(" ", "minutes") for time in history.time]
        sigma = risk_options.choose_sigma(history, args.sigma)[0]
        tensors = history.pv, sigma, history.load_p, history.load_q
    return _Case(steps, *(tensor.to(device) for tensor in tensors))


def _check_size(args: argparse.Namespace, feeder: diffoid.Feeder, steps: int) -> None:
    rows, columns = (
        sum(len(labels(feeder, n)) for n in names) for names in (args.outputs, args.inputs)
    )
    if steps * rows * columns > _MAX_DERIVATIVES:
        raise ValueError(
            f"that is {steps * rows * columns:,} derivatives, and the limit is "
            f"{_MAX_DERIVATIVES:,}; choose fewer steps, --outputs (such as cost) or --inputs"
        )
    most = _MAX_SAMPLE_VALUES // (steps * len(feeder.inverter_names))
    if max(args.scenarios, args.draws) > most:
        raise ValueError(f"{steps:,} steps on this feeder allow {most} --scenarios and --draws")


def _limits(result: diffoid.Sensitivities, steps: list[str]) -> pd.DataFrame:
    plan, names = result.plan, ["timestamp", "bus"]
    columns = {
        "voltage_pu": plan.voltage,
        "v_max_price": plan.v_max_price,
        "v_min_price": plan.v_min_price,
    }
    return pd.DataFrame(
        {
            name: torch.where(plan.solved[:, None], values, torch.nan)
            .flatten()
            .cpu()
            .numpy()
            .round(6)
            for name, values in columns.items()
        },
        pd.MultiIndex.from_product([steps, result.feeder.bus_names], names=names),
    ).reset_index()
