"""Fill the gaps in a table of 12 thermometers, one of which is silent for a day, and forecast the next day."""

import matplotlib.pyplot as plt
import numpy as np

from sparsestream import Tracker

rng = np.random.default_rng(0)
hours = np.arange(0, 24 * 14, 0.5)
sun = np.sin(2 * np.pi * hours / 24)[:, None] * rng.uniform(1, 4, 12)
weather = 0.15 * rng.standard_normal((len(hours), 1)).cumsum(axis=0)
truth = rng.uniform(15, 22, 12) + sun + weather

# A row for each time and a column for each sensor. NaN marks a gap.
table = truth + 0.1 * rng.standard_normal(truth.shape)
table[rng.random(table.shape) < 0.5] = np.nan
outage = (hours > 24 * 11) & (hours < 24 * 12)
table[outage, 0] = np.nan

tracker = Tracker(12, "select")
filled = tracker.run(table)
forecast = np.array([tracker.forecast(steps).x for steps in range(1, 49)])

latest = np.maximum.accumulate(np.where(np.isnan(table[:, 0]), 0, np.arange(len(hours))))
for name, x in ("the last reading", table[latest, 0]), ("auto", filled.x[:, 0]):
    print(f"{name}: off by {np.abs(x - truth[:, 0])[outage].mean():.2f} °C in the outage")

days, x, std = hours / 24, filled.x[:, 0], filled.std[:, 0]
figure, axes = plt.subplots(figsize=(10, 3.4), layout="constrained")
axes.plot(days, truth[:, 0], color="black", linewidth=0.6, label="truth")
axes.plot(days, table[:, 0], ".", color="black", label="readings")
axes.plot(days, x, label="estimate")
axes.fill_between(days, x - 2 * std, x + 2 * std, alpha=0.25, label="two standard deviations")
axes.plot(days[-1] + np.arange(1, 49) / 48, forecast[:, 0], "--", label="forecast")
axes.set(xlim=(10, 15), xlabel="day", ylabel="first thermometer, °C")
figure.legend(loc="outside upper center", ncols=5)
figure.savefig("sensor_table.png")
