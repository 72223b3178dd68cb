"""A volcanic plume rising through a crosswind: our own stand-in for codes such as Bent.

A steady top-hat model in the manner of Morton, Taylor and Turner (1956), Woods (1988) and Bursik
(2001). Steam and ash leave the vent denser than air, draw in air and heat it, turn buoyant, and
rise until the stratified atmosphere stops them. Fluxes of mass, momentum and energy are integrated
along the bent axis, while ash falls from the margins. It is not meant for hazard assessment.

Inputs
    vent_radius     m
    exit_speed      m/s
    gas_fraction    mass fraction of steam at the vent
    wind_speed      m/s at the tropopause and above; it falls linearly to calm at the vent

Outputs
    top_height      km above the vent at which the axis stops rising
    neutral_height  km above the vent at which the plume is again as dense as the air
    neutral_radius  km, the plume's radius there
    drift           km downwind of the vent at the top
    ash_flux        kilotonnes of ash a second that reach the neutral height
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

INPUTS = {
    "vent_radius": (5.0, 70.0),
    "exit_speed": (150.0, 300.0),
    "gas_fraction": (0.03, 0.07),
    "wind_speed": (2.0, 40.0),
}
OUTPUTS = ["top_height", "neutral_height", "neutral_radius", "drift", "ash_flux"]

GRAVITY = 9.81
AIR_CONSTANT, STEAM_CONSTANT = 287.0, 462.0  # J/(kg K)
AIR_HEAT, STEAM_HEAT, ASH_HEAT = 1005.0, 1860.0, 1100.0  # J/(kg K)
ASH_DENSITY = 2500.0  # kg/m³
VENT_TEMPERATURE, GROUND_TEMPERATURE = 1200.0, 288.0  # K
GROUND_PRESSURE = 101_325.0  # Pa
LAPSE_RATE = 0.0065  # K/m
TROPOPAUSE, TROPOPAUSE_DEPTH = 11_000.0, 700.0  # m
AXIAL_ENTRAINMENT, WIND_ENTRAINMENT = 0.1, 0.5
FALLOUT_SPEED = 0.7  # m/s: the ash's settling speed times its chance of leaving the margin


class Section(NamedTuple):
    """The state of the plume at a point of its axis, in SI units."""

    x: float
    z: float
    pressure: float
    air: float  # mass fluxes
    steam: float
    ash: float
    momentum_x: float
    momentum_z: float
    energy: float  # flux of enthalpy, kinetic and potential energy

    @property
    def mass(self) -> float:
        return self.air + self.steam + self.ash

    @property
    def speed(self) -> float:
        return math.hypot(self.momentum_x, self.momentum_z) / self.mass

    @property
    def mechanical_energy(self) -> float:
        """Kinetic and potential energy of a kilogram."""
        return self.speed**2 / 2 + GRAVITY * self.z

    @property
    def temperature(self) -> float:
        heat = self.air * AIR_HEAT + self.steam * STEAM_HEAT + self.ash * ASH_HEAT
        return (self.energy - self.mass * self.mechanical_energy) / heat

    @property
    def density(self) -> float:
        gas = self.air * AIR_CONSTANT + self.steam * STEAM_CONSTANT
        return self.mass / (gas * self.temperature / self.pressure + self.ash / ASH_DENSITY)

    @property
    def radius(self) -> float:
        return math.sqrt(abs(self.mass / (math.pi * self.density * self.speed)))


def simulate(frame: pd.DataFrame) -> pd.DataFrame:
    """The five outputs for each row of inputs."""
    rows = [_run(*row) for row in frame[list(INPUTS)].to_numpy(dtype=float).tolist()]
    return pd.DataFrame(rows, columns=OUTPUTS, index=frame.index)


def _run(radius: float, speed: float, gas_fraction: float, wind_speed: float) -> list[float]:
    # Travel time is the variable of integration: in height, the equations are singular at the top.
    solution = solve_ivp(
        _rates,
        (0, 3600),
        np.array(_vent(radius, speed, gas_fraction)),
        method="LSODA",
        events=[_stops_rising, _turns_heavy],
        args=(wind_speed,),
        rtol=1e-8,
    )
    if not all(len(found) for found in solution.y_events):
        raise ValueError(
            f"The column collapses with vent_radius={radius:g}, exit_speed={speed:g} and "
            f"gas_fraction={gas_fraction:g}. Keep to the ranges in INPUTS."
        )
    top, neutral = (Section(*found[0]) for found in solution.y_events)
    return [top.z / 1e3, neutral.z / 1e3, neutral.radius / 1e3, top.x / 1e3, neutral.ash / 1e6]


def _vent(radius: float, speed: float, gas_fraction: float) -> Section:
    steam_density = GROUND_PRESSURE / (STEAM_CONSTANT * VENT_TEMPERATURE)
    density = 1 / (gas_fraction / steam_density + (1 - gas_fraction) / ASH_DENSITY)
    mass = math.pi * radius**2 * density * speed
    steam, ash = mass * gas_fraction, mass * (1 - gas_fraction)
    energy = (steam * STEAM_HEAT + ash * ASH_HEAT) * VENT_TEMPERATURE + mass * speed**2 / 2
    return Section(0, 0, GROUND_PRESSURE, 0, steam, ash, 0, mass * speed, energy)


def _atmosphere(here: Section, wind_speed: float) -> tuple[float, float, float]:
    """The air's temperature, density and wind. A rounded tropopause keeps the outputs smooth."""
    excess = math.log1p(math.exp((here.z - TROPOPAUSE) / TROPOPAUSE_DEPTH))
    capped_height = here.z - TROPOPAUSE_DEPTH * excess
    temperature = GROUND_TEMPERATURE - LAPSE_RATE * capped_height
    density = here.pressure / (AIR_CONSTANT * temperature)
    return temperature, density, wind_speed * capped_height / TROPOPAUSE


def _rates(time: float, state: np.ndarray, wind_speed: float) -> Section:
    here = Section(*state.tolist())
    air_temperature, air_density, wind = _atmosphere(here, wind_speed)
    speed, radius = here.speed, here.radius
    u, w = here.momentum_x / here.mass, here.momentum_z / here.mass
    inflow_speed = math.hypot(
        AXIAL_ENTRAINMENT * (speed - wind * u / speed), WIND_ENTRAINMENT * wind * w / speed
    )
    entrained = 2 * math.pi * radius * air_density * inflow_speed * speed
    fallen = FALLOUT_SPEED * here.ash / radius
    return Section(
        x=u,
        z=w,
        pressure=-air_density * GRAVITY * w,
        air=entrained,
        steam=0,
        ash=-fallen,
        momentum_x=entrained * wind - fallen * u,
        momentum_z=GRAVITY * here.mass * (air_density / here.density - 1) - fallen * w,
        energy=entrained * (AIR_HEAT * air_temperature + wind**2 / 2 + GRAVITY * here.z)
        - fallen * (ASH_HEAT * here.temperature + here.mechanical_energy),
    )


def _stops_rising(time: float, state: np.ndarray, wind_speed: float) -> float:
    return Section(*state).momentum_z


def _turns_heavy(time: float, state: np.ndarray, wind_speed: float) -> float:
    here = Section(*state.tolist())
    _, air_density, _ = _atmosphere(here, wind_speed)
    return here.density - air_density


_stops_rising.terminal = True
_turns_heavy.direction = 1
