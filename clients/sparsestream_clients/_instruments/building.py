"""A simulated building for the demo: named rooms on their own clocks, and one sensor that fails now and then."""

import numpy as np

from sparsestream_clients._client import Client

_ROOMS = {
    "reception": (2, 2),
    "kitchen": (9, 1),
    "workshop": (17, 2),
    "store": (24, 1),
    "library": (3, 8),
    "hall": (12, 7),
    "boiler room": (23, 7),
    "office": (2, 14),
    "seminar room": (10, 15),
    "laboratory": (18, 13),
    "server room": (25, 14),
}
_FAILING = "boiler room"
_START, _STEP = 1.7e9, 120.0  # seconds
_CYCLE, _FAILS_AT = 400, 150  # steps
_STUCK = 85.0  # what a DS18B20 thermometer reads when it has lost power


class Building:
    def __init__(self, client: Client) -> None:
        nodes = {name: {"position": place} for name, place in _ROOMS.items()}
        self.session = client.create_network(_STEP, nodes=nodes, name="A simulated building")
        self._random, self._places, self._steps = np.random.default_rng(0), np.array(list(_ROOMS.values()), float), 0
        self._phases = self._random.random(len(_ROOMS))

    def send_next(self) -> None:
        """One step's readings, of which a fifth are lost."""
        times, (east, north) = _START + _STEP * (self._steps + self._phases), self._places.T
        sun = np.sin(2 * np.pi * times / 86400 - east / 20)
        values = 20 + east / 12 + (3 - north / 8) * sun + 0.02 * self._random.standard_normal(len(times))
        if self._steps % _CYCLE >= _FAILS_AT:
            values[list(_ROOMS).index(_FAILING)] = _STUCK
        self.session.send(
            {"node": name, "time": time, "values": {"temperature": value}}
            for name, time, value in zip(_ROOMS, times.tolist(), values.tolist(), strict=True)
            if self._random.random() > 0.2
        )
        self._steps += 1
