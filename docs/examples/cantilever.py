"""A steel beam that is clamped at one end, and bends under its own weight."""

import matplotlib.pyplot as plt
import numpy as np
import pyamg
import skfem
from scipy.sparse.linalg import cg
from skfem.models.elasticity import lame_parameters, linear_elasticity

from sketchprecond import preconditioner

across = np.linspace(0, 1, 9)
mesh = skfem.MeshTet.init_tensor(np.linspace(0, 8, 65), across, across)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
stiffness = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis)
weight = skfem.LinearForm(lambda v, _: -9.81 * 7850 * v[2]).assemble(basis)
clamped = basis.get_dofs(lambda point: point[0] == 0)
H, g, _, free = skfem.condense(stiffness, weight, D=clamped)

# The rigid motions: a translation along each axis, and a rotation about it.
motions = np.zeros((basis.N, 6))
for k, axis in enumerate(np.eye(3)):
    motions[basis.nodal_dofs, k] = axis[:, None]
    motions[basis.nodal_dofs, 3 + k] = np.cross(axis, mesh.p, axis=0)
motions = motions[free]

preconditioners = {
    "diagonal": preconditioner(H, method="diagonal"),
    "incomplete Cholesky": preconditioner(H, method="incomplete_cholesky"),
    "multigrid": preconditioner(H, method="multigrid"),
    "multigrid with near_null": preconditioner(
        H, method="multigrid", near_null=motions
    ),
    "PyAMG with the same motions": pyamg.smoothed_aggregation_solver(
        H.tobsr((3, 3)), motions, max_coarse=300
    ).aspreconditioner(),
}


def residuals(M):
    """Solve Hx = g, and return the relative residual after each step."""
    history = []

    def record(x):
        history.append(np.linalg.norm(g - H @ x) / np.linalg.norm(g))

    _, info = cg(H, g, M=M, rtol=1e-8, callback=record)
    assert info == 0
    assert history[-1] < 2e-8
    return history


figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for name, M in preconditioners.items():
    history = residuals(M)
    steps, style = len(history), "--" if "PyAMG" in name else "-"
    ax.loglog(range(1, steps + 1), history, style, label=f"{name}: {steps} steps")
ax.set(xlabel="step of cg", ylabel="relative residual")
figure.legend(loc="outside upper center", ncols=2)
plt.show()
