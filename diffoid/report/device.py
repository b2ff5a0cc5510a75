"""What `diffoid check-device` prints."""

from diffoid.report.text import describe_feeder, format_table, paragraph, sentences
from diffoid.studies.device import (
    COST_TOLERANCE,
    GRADIENT_TOLERANCE,
    OTHER_OPTIMA,
    SETPOINT_TOLERANCE,
    DeviceStudy,
)


def summary(study: DeviceStudy) -> str:
    table, device = study.table, str(study.device)
    header = ["layer", "controlled", "differ", "kW", "gradient", device, "cpu"]
    rows = [
        [
            *(name, row.controlled, row.differ, f"{row.setpoints_kw:.0e}", f"{row.gradients:.0e}"),
            *(f"{1e3 * seconds:,.0f} ms" for seconds in (row.device_seconds, row.cpu_seconds)),
        ]
        for name, row in table.iterrows()
    ]
    setting = (
        f"{study.batch:,} made-up sunny steps with {study.scenarios:,} scenarios each, on a feeder "
        f"of {describe_feeder(study.feeder)}."
    )
    legend = (
        "kW and gradient are the largest differences from the CPU, and the times are of one "
        "forward and backward pass. A step differs if a setpoint is off by "
        f"{SETPOINT_TOLERANCE:.2%} of the mean rating, or its gradient by "
        f"{GRADIENT_TOLERANCE:.0%}. At most "
        f"{OTHER_OPTIMA:.0%} of the steps may, and only if their cost is within "
        f"{COST_TOLERANCE:.0%}, as at another local optimum."
    )
    failed, idle = table.index[~table.passed], table.index[table.controlled == 0]
    verdict = sentences(
        f"FAILED: {device} does not agree with the CPU for {'; '.join(failed)}."
        if len(failed)
        else f"Passed: {device} agrees with the CPU.",
        f"No step needed control for {'; '.join(idle)}, so that says little: give a feeder that "
        "its PV takes past a limit." * bool(len(idle)),
    )
    parts = paragraph(setting), format_table(header, rows), paragraph(legend), paragraph(verdict)
    return "\n\n".join(parts)
