"""Recover a complex signal from a quarter of its Fourier coefficients."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from sketchprecond import adaptive_ihs

rng, d = np.random.default_rng(0), 256
t = np.linspace(-1, 1, d)
signal = np.exp(-8 * t**2 + 9j * t**2)

# Low frequencies are sampled in full, and the others at random.
kept = np.union1d(np.arange(-12, 13) % d, rng.choice(d, 44, replace=False))
A = np.fft.fft(np.eye(d), norm="ortho")[kept]
b = A @ signal + 0.1 * rng.standard_normal(2 * len(kept)).view(complex)

L = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(d - 2, d))
x = adaptive_ihs(A, b, nu=10, L=L).x
zero_filled = A.conj().T @ b
assert np.linalg.norm(x - signal) < 0.7 * np.linalg.norm(zero_filled - signal)

figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for ax, part in zip(axes, (np.real, np.imag), strict=True):
    ax.plot(t, part(zero_filled), color="0.75", label="zero-filled")
    ax.plot(t, part(signal), "k--", label="true")
    ax.plot(t, part(x), label="penalised")
    ax.set_title(f"{part.__name__} part")
axes[0].legend()
plt.show()
