"""The inf-sup eigenproblem, on matrices that are not those of heat."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import mixedfem as mf
from infsup.eigenproblem import Eigenproblem
from tests.solvers.test_saddle_point import elastic_pair


def test_the_inf_sup_eigenproblem_leaves_out_the_rigid_motions_of_elasticity():
    """The space of HC8/27 holds the strains of a single trilinear cell, so γ is 1."""
    A, Bt, C = elastic_pair(mf.box((1, 1, 1)))
    points = Bt.trial.dofmap.centres
    rigid = np.column_stack(
        [motion.ravel() for axis in np.eye(3) for motion in (axis + 0 * points, np.cross(axis, points))]
    )
    problem = Eigenproblem(A.formed, Bt.formed.T, C, rigid)
    assert problem.dense(18)[0] == pytest.approx(np.ones(18))


def test_lanczos_and_the_dense_method_find_the_least_eigenvalue_of_any_matrices():
    diagonal = np.linspace(0.3, 1, 30)
    problem = Eigenproblem(csr_array(4 * np.eye(30)), csr_array(np.diag(diagonal)), csr_array(np.eye(30) / 2))
    assert [*problem.dense(1)[0], *problem.lanczos(1)[0]] == pytest.approx([0.3**2 / 2] * 2, rel=1e-4)
