"""Facts about H: its determinant, and the forms vᴴH⁻¹v, each with its accuracy."""

from .posterior import Posterior, Sandwich
from .process import Process
from .sampler import Sampler
