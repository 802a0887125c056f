"""Generalised linear models, by Newton steps that the one loop solves."""

from .solver import newton_path, newton_sketch
