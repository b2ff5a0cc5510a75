"""`diffoid train`: a forecaster trained through the layer, against the usual ways to plan."""

import argparse
import os
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from diffoid.cli import options, scorecard, train_plots, train_study
from diffoid.cli.output import format_table, save_figure, write_json
from diffoid.cli.train_study import CHECKPOINTS, Settings, Study
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.data.weights import PAPER_WEIGHTS, save_weights
from diffoid.dispatch.layer import OIDLayer
from diffoid.learning import ranks
from diffoid.learning.examples import LOADS, Examples
from diffoid.learning.forecasters import FORECASTERS, save_forecaster
from diffoid.learning.hours import score_all
from diffoid.learning.training import DEFAULT_EPOCHS, DEFAULT_SCENARIOS

FORMAT_VERSION = 1
_FILES = ("forecaster.pt", "weights.json", "report.json", "training.png")
_COLUMNS = {
    "cost": ("cost", ".3f"),
    "overvoltage_share": ("over limit", ".2%"),
    "curtailed_kwh_per_day": ("curtailed", ".2f"),
    "inverter_hours_per_day": ("called", ".1f"),
    "rmse_kw": ("RMSE", ".3f"),
    "crps_kw": ("CRPS", ".3f"),
}
_LEGEND = """\
The cost is that of a mean hour. Curtailment is in kWh a day, calls in
inverter-hours a day, and the forecast's errors in kW a house in daylight.
end_to_end saves {share:.1%} of the cost of two_stage_tuned (95% interval over the
test days: {low:.1%} to {high:.1%})."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "train",
        help="train a forecaster on the cost of the plans that it leads to",
        description="Fit an hour-ahead forecaster by likelihood, train it on through the dispatch "
        "and the simulation, and compare six ways to plan on held-out days. Run it again after an "
        f"interruption, and it goes on. Writes {', '.join(_FILES)}.",
    )
    parser.add_argument(
        "--history",
        type=Path,
        metavar="FILE",
        help=".csv or .xlsx with the columns timestamp, pv_<name> and load_<name>, in kW, and any "
        "further ones as features (default: a synthetic year)",
    )
    options.add_feeder_options(parser)
    group = parser.add_argument_group("training")
    group.add_argument(
        "--forecaster", choices=list(FORECASTERS), default="neural", help="(default: %(default)s)"
    )
    group.add_argument(
        "--epochs",
        type=options.count,
        default=DEFAULT_EPOCHS,
        metavar="N",
        help="the most on the decision cost (default: %(default)s)",
    )
    group.add_argument(
        "--scenarios",
        type=scorecard.scenario_count,
        default=DEFAULT_SCENARIOS,
        metavar="N",
        help="for each plan (default: %(default)s)",
    )
    group.add_argument(
        "--known-ahead",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a further column that is a forecast; others are read an hour late. May be repeated",
    )
    group.add_argument(
        "--loads",
        choices=LOADS,
        default=LOADS[0],
        help="plan for the loads that came, as the paper does, or for those of an hour before "
        "(default: %(default)s)",
    )
    scorecard.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    scorecard.protect_inputs(args, _FILES)
    with _joining_other_processes(options.load_device(args)) as device:
        leads = ranks.rank() == 0
        layer = OIDLayer(options.load_feeder(args), on_failure="mask")
        if args.history is None:
            history = synthetic_year(layer.feeder)
        else:
            history = options.load_history(args, args.history, layer.feeder)
        examples = Examples.from_history(
            history, layer.feeder, loads=args.loads, known_ahead=args.known_ahead
        ).to(device)
        parts = examples.split(seed=args.seed)
        prices, priced = scorecard.load_prices(args)
        settings = Settings(
            forecaster=args.forecaster,
            weights=PAPER_WEIGHTS | priced,
            prices=prices,
            scenarios=args.scenarios,
            epochs=args.epochs,
            seed=args.seed,
            out=options.load_out(args),
        )
        if leads:
            print(textwrap.fill(_describe(args, parts), 80), flush=True)
        study = train_study.run_stages(layer, parts[0], parts[1], settings)
    if leads:
        save_forecaster(settings.out / _FILES[0], study.trained)
        save_weights(settings.out / _FILES[1], study.decision.weights, layer.feeder)
        _report(args, layer, history, examples, study, settings)
        for name in CHECKPOINTS:  # the next run in this folder is a new one
            (settings.out / name).unlink(missing_ok=True)


@contextmanager
def _joining_other_processes(device: torch.device) -> Iterator[torch.device]:
    """Under torchrun, join its group, and yield this process's own device."""
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", (device.index or 0) + int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        with warnings.catch_warnings():
            if ranks.rank():
                warnings.simplefilter("ignore")  # the first process gives the same ones
            yield device
    finally:
        dist.destroy_process_group()


def _count_days(parts: tuple[Examples, ...]) -> dict[str, int]:
    names = ("training", "validation", "test")
    return {name: len(part.day.unique()) for name, part in zip(names, parts, strict=True)}


def _describe(args: argparse.Namespace, parts: tuple[Examples, ...]) -> str:
    text = "Training on {training} days, stopping on {validation}, and testing on {test}."
    text = text.format(**_count_days(parts))
    if any((args.out / name).exists() for name in CHECKPOINTS):
        text += f" Going on from the checkpoints in {args.out}."
    return text if args.history else f"{SYNTHETIC_YEAR_NOTE} {text}"


def _report(
    args: argparse.Namespace,
    layer: OIDLayer,
    history: History,
    examples: Examples,
    study: Study,
    settings: Settings,
) -> None:
    parts = examples.split(seed=args.seed)
    test, days = parts[2], _count_days(parts)
    rows, daily = {}, {}
    for name, (hours, weights) in train_study.methods(layer, study, test, settings).items():
        scores = score_all(layer, hours, weights, settings.prices)
        rows[name] = scorecard.summarise(scores, len(test) / days["test"], history.step_hours)
        forecast = train_study.forecast_scores(layer, hours)
        rows[name] |= dict.fromkeys(forecast, torch.nan) if weights is None else forecast
        daily[name] = train_study.daily_cost(scores.cost, test.day, history.step_hours)
    saving = train_study.saving(daily["end_to_end"], daily["two_stage_tuned"])
    whole = train_study.methods(layer, study, examples, settings)["end_to_end"]
    failures = scorecard.list_failures(
        score_all(layer, *whole, settings.prices),
        lambda step: history.time[step].isoformat(" ", "minutes"),
    )
    flags = ("forecaster", "epochs", "scenarios", "loads", "known_ahead", "seed")
    report = {
        "format_version": FORMAT_VERSION,
        **scorecard.by_measure(rows),
        "saving": saving,
        "weights": {"two_stage_tuned": study.tuned, "end_to_end": study.decision.weights},
        "failures": failures,
        "days": days,
        "synthetic": None if args.history else SYNTHETIC_YEAR_NOTE,
        "settings": {name: getattr(args, name) for name in flags} | dict(settings.prices or {}),
        "validation": {
            "likelihood": study.likelihood.validation,
            "cost": study.decision.validation,
        },
        "test_daily_cost": daily,
    }
    write_json(settings.out / _FILES[2], report)
    save_figure(settings.out / _FILES[3], train_plots.draw(study.decision, rows))

    lines = [
        [name, *(format(row[key], spec).replace("nan", "") for key, (_, spec) in _COLUMNS.items())]
        for name, row in rows.items()
    ]
    table = format_table(["test days", *(title for title, _ in _COLUMNS.values())], lines)
    print(f"\n{table}\n\n{_LEGEND.format(**saving)}\n\nWrote {', '.join(_FILES)} to {settings.out}")
    scorecard.warn_of_failures(failures)
