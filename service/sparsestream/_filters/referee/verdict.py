"""Turns a default filter's diagnosis of itself into warnings that name a likely cause, and what to try.

An error is measured against what varies in the signal, from entry to entry and over time. So 20 °C and 293 K get the
same verdict.
"""

import math
from typing import Any, NamedTuple

from sparsestream._compiled import shared
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._model.arrays import Array
from sparsestream._model.estimate import Notice, WarningCode

_MEMORY = 0.6  # so that one odd frame raises no alarm
_SIGNAL_MEMORY = 0.98  # so that a lull does not
_DEGRADED = 10.0  # times the usual squared error
_NOTICEABLE = 0.0125  # of what varies in the signal
_HABIT, _HABIT_IF_DEGRADED = 0.05, 0.002  # how fast the usual error follows
_FEW = 4.0  # times the error of a lone coefficient. A flat or empty signal may have that much
_MOST_SURPRISE = 6.0  # times the predicted energy of the innovation
_WORST_SURPRISE = 20.0  # the most that one frame counts for
_NAMED = 8  # rows in a message

_MEASURE_MORE = {
    "dense": "Take more measurements in each frame, or name a signal.basis in which the signal is sparse",
    "select": "Have more of the entries report, or report more often",
    "hadamard": "Show more patterns in each frame, with the coarse ones among them (see pattern_plan)",
    "sinusoid": "Show more patterns in each frame, with the coarse ones among them (see sinusoid_plan)",
    "fourier": "Take more of k-space in each frame, with its centre (see line_plan)",
}
_ABOUT_ROWS = {
    "readings_set_aside": (
        "The readings of {} disagree with the rest, and were set aside. "
        "If that keeps happening, check the channel or its trigger"
    ),
    "erratic_sensor": "The readings of {} leap about, and are not used. Check the sensor and its wiring",
    "stuck_sensor": "The readings of {} repeat one value while the others change, and are not used. Check the sensor",
    "stray_sensor": (
        "The readings of {} are steady, but far from their own past and from the others. "
        "They are shown as read, and move nothing else. Check whether the change is real"
    ),
    "silent_sensor": "No reading of {} has come for far longer than usual. Check the sensor's power and its link",
}


class Health(NamedTuple):
    """Running means over the last few frames."""

    error_share: float
    """The expected squared error, over that plus what varies in the signal."""
    log_surprise: float = 0.0
    level: complex | None = None
    variation: float = 0.0
    """The energy of the estimates about that level."""
    usual_error: float = 0.0
    """The expected error while all was well."""


def review(health: Health | None, diagnosis: Diagnosis, kind: str, doubt: str | None) -> tuple[Health, list[Notice]]:
    """`kind` is the operator's, and `doubt` its own about the frame."""
    before = health or Health(math.nan, variation=math.nan)
    if before.level is None:
        before = before._replace(level=diagnosis.level)
    _, error, level, spread, resolution, _, surprise, *_ = diagnosis
    health, share, growth, is_degraded = examined(before, error, level, spread, resolution, surprise)
    warnings = []
    if doubt := doubt or _doubt(health, share, diagnosis, kind):
        warnings.append(Notice(code="unreliable", message=doubt))
    warnings += [about_rows(code, rows) for code, rows in diagnosis.faults.items()]
    if is_degraded and not doubt:
        message = f"The expected error is {math.sqrt(growth):.0f} times what it was"
        warnings.append(Notice(code="degraded", message=f"{message}. Look for lost readings, or more noise"))
    return health, warnings


@shared
def examined(
    before: Any, expected: float, level: complex, spread: float, resolution: float, surprise: float
) -> tuple[Health, float, float, bool]:
    """The health after this diagnosis, the frame's own `error_share`, the error's growth, and whether that is too much.

    What is NaN in the health `before` is taken to have been as it is now.
    """
    variation = usual_variation = spread + abs(level - before.level) ** 2
    if not math.isnan(before.variation):
        usual_variation += _SIGNAL_MEMORY * (before.variation - variation)
    error = max(expected - _FEW * resolution, 0)
    share = error / (error + max(variation, usual_variation)) if error > 0 else 0.0
    last_share = share if math.isnan(before.error_share) else before.error_share
    surprise = math.log(min(max(surprise, 1), _WORST_SURPRISE))

    # The usual error falls quickly and rises slowly, and hardly at all once it is far exceeded.
    usual_error = min(before.usual_error or math.inf, _DEGRADED * expected)
    growth = expected / usual_error if usual_error else 1.0
    is_degraded = growth > _DEGRADED and max(share, last_share) > _NOTICEABLE
    health = Health(
        error_share=share + _MEMORY * (last_share - share),
        log_surprise=surprise + (1 + _MEMORY) / 2 * (before.log_surprise - surprise),
        level=level + _SIGNAL_MEMORY * (before.level - level),
        variation=usual_variation,
        usual_error=usual_error * growth ** (_HABIT_IF_DEGRADED if is_degraded else _HABIT),
    )
    return health, share, growth, is_degraded


@shared
def keeps_failing(health: Health) -> bool:
    return health.log_surprise > math.log(_MOST_SURPRISE)


@shared
def is_too_open(health: Health, share: float, most: float) -> bool:
    """`share` is the newest frame's own `error_share`, which decides at once if it is far from the limit."""
    return share > 2 * most or (health.error_share > most and share > most / 2)


def about_rows(code: WarningCode, rows: Array, names: list[str] | None = None) -> Notice:
    more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    numbered = f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED]))}"
    listed = ", ".join(names[:_NAMED]) if names else numbered
    return Notice(code=code, message=_ABOUT_ROWS[code].format(listed + more), rows=rows.tolist())


def _doubt(health: Health, share: float, diagnosis: Diagnosis, kind: str) -> str | None:
    check = "Check that the operator, its rows and the order of y are those that the instrument uses"
    if keeps_failing(health):
        return f"The predictions keep failing, by far more than the filter expects. {check}"
    if diagnosis.is_noise:
        return f"The frames look like noise. {check}. If they are, the signal is too faint: average for longer"
    if is_too_open(health, share, diagnosis.most_error):
        size = f"The expected error is {math.sqrt(max(share, health.error_share)):.0%} of what varies in the signal"
        return f"{size}, as the measurements so far leave much of it open. {_MEASURE_MORE[kind]}"
    return None
