"""An axis of dates shows the time of day where periods are shorter than a day."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from stjax.plot.schedules import time_axis


@pytest.mark.parametrize(("unit", "has_clock"), [("h", True), ("D", False)])
def test_ticks_show_hours_for_hourly_periods(unit, has_clock):
    ax = Figure().subplots()
    time_axis(ax, np.datetime64("2027-03-01T00:00") + np.arange(73) * np.timedelta64(1, unit))
    assert {":" in label.get_text() for label in ax.get_xticklabels()} == {has_clock}
