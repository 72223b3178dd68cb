"""A fitted field as seen at some sites."""

from functools import cached_property

import numpy as np

from emulith._arrays import Array
from emulith.structures._field.fitted import Field
from emulith.structures._field.sites import Sites


class View:
    """Its values are the user's transformed ones, less `centre` and over each site's `scale`.

    An error is the sum of three independent parts: that of the modes, times `width`; the leftover
    of kriging to a new site; and for a new run, white `noise`.
    """

    def __init__(self, field: Field, locations: Array, scale: Array) -> None:
        self._field, self._posterior = field, field.posterior
        self.sites, self.gain = Sites(field.posterior, locations), field.unit / scale

    @cached_property
    def centre(self) -> Array:
        field, known = self._field, self.sites.known
        centre = field.level + self.sites.interpolate(field.centre[:, None] - field.level)[:, 0]
        centre[known] = field.centre[self.sites.nearest[known]]
        return centre

    @cached_property
    def weights(self) -> Array:
        """On the posterior's features, (sites, features)."""
        weights = self.sites.interpolate(self._posterior.weights)
        weights *= self.gain[:, None]
        return weights

    @cached_property
    def width(self) -> Array:
        return self.gain * self.sites.local(self._field.width)

    @cached_property
    def noise(self) -> Array:
        return self.gain * self.sites.local(self._field.noise)

    @cached_property
    def _leftover_size(self) -> Array:
        if not len(self.sites.new):
            return np.zeros(len(self.sites))
        return self.gain * self.sites.local(self._field.leftover_size, power=0)

    @cached_property
    def leftover_variance(self) -> Array:
        return self._leftover_size**2 * (1 - self.sites.explained)

    @property
    def leftover(self) -> Array:
        """The covariance among the new sites."""
        size = self._leftover_size[self.sites.new]
        return self.sites.leftover * np.outer(size, size)

    @property
    def _mode_variances(self) -> Array:
        return self._posterior.at.variance * self._posterior.shares[:, None]

    def marginal(self, spread: Array) -> Array:
        """The modes' part of the variance (sites, points), from their spreads (modes, points)."""
        if len(spread) == 1:
            variance = self._posterior.at.variance * self.sites.explained[:, None] * spread
        else:
            variance = self.sites.diagonals(spread * self._mode_variances)
        return variance * self.width[:, None] ** 2

    def loadings(self, weights: Array) -> Array:
        """How `values @ weights` depends on modes of unit variance, (modes, k)."""
        return self.sites.to_modes(weights * self.width[:, None]) * np.sqrt(self._mode_variances)

    def combine(self, modes: Array) -> Array:
        """The values (sites, k) that columns of modes of unit variance give."""
        return self.sites.from_modes(modes * np.sqrt(self._mode_variances)) * self.width[:, None]
