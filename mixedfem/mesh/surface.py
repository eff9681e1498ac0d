"""A set of faces seen as flat facets: their normals, their neighbours, and where they fold."""

from functools import cached_property

import numpy as np

from mixedfem.mesh.topology import Topology, components
from mixedfem.tensors import Array, einsum

CREASE = np.radians(50)
"""Faces whose normals differ by more than this meet at an edge; by less, they are one curved wall."""


class Surface:
    """`faces` are rows (cell, side). Only their vertices count, so a curved face is taken for its chord."""

    def __init__(self, points: Array, topology: Topology, faces: Array) -> None:
        self.faces = faces
        vertices = topology.face_vertices(faces)
        self.is_triangle = vertices[:, 3] < 0
        self.vertices = np.where(vertices < 0, vertices[:, :1], vertices)
        """(faces, 4). A triangle ends with its first vertex again."""
        self.corners = points.real[self.vertices]
        areas = np.cross(self.corners[:, 2] - self.corners[:, 0], self.corners[:, 3] - self.corners[:, 1])
        self.normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)

    @cached_property
    def centres(self) -> Array:
        last = np.where(self.is_triangle, 0, 1)[:, None]
        return np.asarray((self.corners[:, :3].sum(axis=1) + last * self.corners[:, 3]) / (3 + last))

    @cached_property
    def smooth_neighbours(self) -> tuple[Array, Array]:
        """Pairs of faces that share an edge, and do not meet at a crease there."""
        start = self.vertices.ravel()
        end = np.roll(self.vertices, -1, axis=1).ravel()
        edges = np.flatnonzero(start != end)
        keys = (np.minimum(start, end) * (start.max(initial=0) + 1) + np.maximum(start, end))[edges]
        order = np.argsort(keys)
        owners = edges[order] // 4
        twice = np.flatnonzero(np.diff(keys[order]) == 0)
        one = owners[twice]
        other = owners[twice + 1]
        smooth = einsum("fi,fi->f", self.normals[one], self.normals[other]) > np.cos(CREASE)
        return one[smooth], other[smooth]

    @cached_property
    def walls(self) -> Array:
        """A label for each face, shared by those that no crease divides."""
        return components(*self.smooth_neighbours, len(self.faces))

    @cached_property
    def sagitta(self) -> Array:
        """How far each facet may lie from the curved wall that it stands for: zero where the wall is flat."""
        one, other = self.smooth_neighbours
        turn = np.linalg.norm(self.normals[one] - self.normals[other], axis=1)
        bent = turn > 1e-9
        one = one[bent]
        other = other[bent]
        turn = turn[bent]
        chord = np.linalg.norm(self.centres[one] - self.centres[other], axis=1)
        sagitta = np.zeros(len(self.faces))
        for faces in one, other:
            np.maximum.at(sagitta, faces, chord * turn / 8)
        return sagitta
