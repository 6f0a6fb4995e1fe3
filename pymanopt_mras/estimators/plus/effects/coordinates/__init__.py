"""Coordinates that a channel may have beyond direction and delay. They are not faults."""

from .motion import Motion
from .near_field import NearField
from .offset import CommonOffset

MOTION, NEAR_FIELD, OFFSET = Motion(), NearField(), CommonOffset()
